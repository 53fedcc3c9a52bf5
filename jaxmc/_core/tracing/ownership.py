"""Whether an object, or a rule or callback in a traced program, holds code of the user's.

Such code cannot be compared by its content, and a cache must not keep it alive. So a program that
holds any is compiled afresh for each call.
"""

import enum
import inspect
import numbers
import os
import sys
import types
from collections.abc import Iterable

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc._core.tracing import jaxprs

# For each primitive with a custom rule, the parameter that says where the rule was written.
RULE_OF = {
    "custom_jvp_call": "jvp_jaxpr_fun",
    "custom_vjp_call": "bwd",
    "custom_vmap_call": "call",
}
# The parameters that hold a rule which JAX has not traced yet.
UNTRACED: tuple[str, ...] = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule")

# A rule in one of these belongs to a mathematical function, and is given none of the user's.
_IN_JAX = ("nn", "numpy", "scipy", "third_party", "lax/erf", "lax/other", "lax/special")
_IN_OURS = (
    "_kernels",
    "_numerics",
    "distributions",
    "random",
    "_core/arguments",
    "_core/gradients",
)
_MATHEMATICS = (
    *(os.path.normpath(f"{jaxprs.JAX_FOLDER}_src/{part}") for part in _IN_JAX),
    *(os.path.normpath(jaxprs.OWN_FOLDER + part) for part in _IN_OURS),
    os.path.normpath(jaxprs.OWN_FOLDER + "_core/tracing/custom_rules"),  # The copies.
)
_LIBRARY_FOLDERS = (jaxprs.JAX_FOLDER, jaxprs.OWN_FOLDER)
_LIBRARIES = {"builtins", "collections", "jax", "jaxlib", "jaxmc", "numpy"}
_LIBRARIES |= {"distrax", "equinox", "flowjax", "numpyro", "paramax", "tensorflow_probability"}
_VALUES = (types.NoneType, types.EllipsisType, numbers.Number, str, bytes, np.dtype, enum.Enum)
_MAX_DEPTH = 32


class UsersCode:
    """Stands in a cache key for code that cannot be compared. It equals nothing but itself."""


def has_users_rule(equation: JaxprEqn) -> bool:
    rule = equation.params.get(RULE_OF.get(equation.primitive.name, ""))
    # JAX does not say where a batching rule was written. Only we attach one to a function of ours.
    trusted = jaxprs.OWN_FOLDER if equation.primitive.name == "custom_vmap_call" else _MATHEMATICS
    return rule is not None and not jaxprs.source_file(rule).startswith(trusted)


def compared_parameters(equation: JaxprEqn) -> dict[str, object]:
    """Return the parameters of an equation that belong in its fingerprint.

    That leaves out a custom rule, and a library's function that is also there as a jaxpr.
    """
    name, params = equation.primitive.name, equation.params
    skipped = UNTRACED if name in RULE_OF else ()
    if name == "reduce" and jaxprs.source_file(params["jaxpr"]).startswith(_LIBRARY_FOLDERS):
        skipped = ("computation",)
    return {key: value for key, value in params.items() if key not in skipped}


def is_users_callable(value: object) -> bool:
    """Whether an equation's parameter, other than a program, tuple or rule, is the user's."""
    if callable(value) and not isinstance(value, type | jax.sharding.Mesh):
        return not is_safe_to_cache(value)
    package = type(value).__module__.partition(".")[0]
    is_foreign = package not in ("builtins", "jax", "jaxlib", "jaxmc", "numpy")
    return is_foreign and not is_safe_to_cache(value)


def holds_users_code(value: object) -> bool:
    """Whether a cache key (tuples, programs and pytree structures) holds the user's code."""
    if isinstance(value, (tuple, list)):
        return any(map(holds_users_code, value))
    if jaxprs.is_program(value):
        return _refers_to_user(jaxprs.parts_of(value)[0])
    if isinstance(value, jax.tree_util.PyTreeDef):
        return holds_users_code((value.node_data(), *value.children()))
    return isinstance(value, UsersCode) or getattr(value, "holds_users_code", False) is True


@jaxprs.cached_per_program
def _refers_to_user(jaxpr: Jaxpr) -> bool:
    def in_parameter(value: object) -> bool:
        if jaxprs.is_program(value) or is_key_implementation(value):
            return holds_users_code(value)
        if isinstance(value, tuple | list):
            return any(map(in_parameter, value))
        return is_users_callable(value)

    def in_equation(e: JaxprEqn) -> bool:
        if e.primitive.name == "with_rule":  # The rule is ours, but its arguments may be programs.
            return holds_users_code(tuple(e.params.values()))
        return has_users_rule(e) or in_parameter(tuple(compared_parameters(e).values()))

    return any(map(in_equation, jaxpr.eqns))


def is_key_implementation(value: object) -> bool:
    """Whether a value is a PRNG implementation: a tuple of functions that is safe to compare."""
    return type(value).__name__ == "PRNGImpl"


def is_safe_to_cache(value: object, depth: int = 0) -> bool:
    """Whether an object holds only libraries' code, which no variable of the user's changes."""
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
