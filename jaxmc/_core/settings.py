"""The settings of JAX that a trace depends on."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

# Of JAX's settings, those that can change what our own code traces or compiles to.
_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "numpy_rank_promotion",
    "threefry_partitionable",
    "debug_key_reuse",
)


def setting(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}")


def settings() -> tuple[Hashable, ...]:
    return jax.sharding.get_abstract_mesh(), jax.default_backend(), *map(setting, _SETTINGS)


def on_cpu() -> bool:
    """Whether to trace for a CPU. The program may run elsewhere, so it must be right there too."""
    return jax.default_backend() == "cpu"


def with_own_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Trace a function, or a derivative rule (which JAX traces later), under our own settings.

    Our formulas mix types, whatever the caller's setting. And once batched, a user's products
    would by default keep only 10 bits on a GPU, which is enough to break a valid bound.
    """

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        precision = setting("default_matmul_precision") or "highest"
        with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision(precision):
            return function(*args, **options)

    return call
