"""Whether an object holds only libraries' code, which no variable of the user's can change."""

import enum
import inspect
import numbers
import sys
import types
from collections.abc import Iterable

import jax
import numpy as np

_LIBRARIES = frozenset(
    [
        "builtins",
        "collections",
        "distrax",
        "equinox",
        "flowjax",
        "jax",
        "jaxlib",
        "jaxmc",
        "numpy",
        "numpyro",
        "paramax",
        "tensorflow_probability",
    ]
)
_VALUES = (types.NoneType, types.EllipsisType, numbers.Number, str, bytes, np.dtype, enum.Enum)
_MAX_DEPTH = 32


def is_safe_to_cache(value: object, depth: int = 0) -> bool:
    if isinstance(value, _VALUES) or type(value) is object:
        return True
    parts = _parts(value) if depth < _MAX_DEPTH else None
    return parts is not None and all(is_safe_to_cache(part, depth + 1) for part in parts)


def _parts(value: object) -> Iterable[object] | None:
    """Return what a value refers to, or None if it is the user's or cannot be inspected."""
    if isinstance(value, type):
        return () if _is_library(value.__module__) else None
    if inspect.isfunction(value):
        # A docstring's example runs in a copy of its module's variables.
        is_own = getattr(inspect.getmodule(value), "__dict__", None) is value.__globals__
        return () if is_own and _is_library(value.__module__) and not value.__closure__ else None
    if not _is_library(type(value).__module__):
        return None
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), *value.children()
    if isinstance(value, tuple | list | set | frozenset):
        return value
    if isinstance(value, dict):
        return value.items()
    if hasattr(value, "__wrapped__") and not isinstance(value, jax.custom_jvp | jax.custom_vjp):
        module, name = sys.modules.get(value.__module__), getattr(value, "__name__", "")
        return (inspect.unwrap(value),) if getattr(module, name, None) is value else None  # type: ignore[arg-type]
    if inspect.ismodule(value) or isinstance(value, np.ndarray | jax.Array | jax.Ref):
        return None
    # An object that equals only itself could be found again only by its identity.
    is_comparable = type(value).__eq__ is not object.__eq__ and not inspect.ismethod(value)
    return vars(value).values() if is_comparable and hasattr(value, "__dict__") else None


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
