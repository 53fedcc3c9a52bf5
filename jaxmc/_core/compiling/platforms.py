"""Code that is lowered differently for a CPU, and a barrier against XLA's fusion there."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.types import PyTree

T = TypeVar("T")


def by_platform(*args: PyTree, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """Choose a branch when the program is lowered. `on_cpu` instead chooses when it is traced."""
    return lax.platform_dependent(*args, cpu=cpu, default=other)


def materialize(tree: T) -> T:
    """Return `tree`, computed once into memory.

    XLA's CPU compiler otherwise repeats a cheap-looking producer inside each consumer.
    """
    return by_platform(tree, cpu=_through_idle_loop, other=lambda x: x)


def _through_idle_loop(tree: T) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _idle.bind(*map(jnp.asarray, leaves)) if leaves else ())


def _idle_loop(*leaves: Array) -> list[Array]:
    # Nothing is fused across a loop, and its state is not copied. The barrier hides from the
    # compiler that this one never runs.
    never = lax.optimization_barrier(jnp.array(False))
    return lax.while_loop(lambda s: s[0], lax.optimization_barrier, (never, list(leaves)))[1]


# A primitive, because a `jax.custom_jvp` may lose its rule before a second derivative; see `rules`.
_idle = Primitive("materialize")
_idle.multiple_results = True
_idle.def_impl(lambda *leaves: list(leaves))
_idle.def_abstract_eval(lambda *leaves: list(leaves))
mlir.register_lowering(_idle, mlir.lower_fun(_idle_loop))
ad.primitive_jvps[_idle] = lambda primals, tangents: (_idle.bind(*primals), list(tangents))
batching.primitive_batchers[_idle] = lambda leaves, axes: (_idle.bind(*leaves), list(axes))
