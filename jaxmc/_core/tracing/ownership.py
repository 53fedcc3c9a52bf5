"""Whether a traced program still refers to code of the user's, in a rule or in a callback.

Such code cannot be compared by its content, and a cache must not keep it alive. So a program that
holds any is compiled afresh for each call.
"""

import os

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.cache_safety import is_safe_to_cache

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
_LIBRARIES = (jaxprs.JAX_FOLDER, jaxprs.OWN_FOLDER)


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
    if name == "reduce" and jaxprs.source_file(params["jaxpr"]).startswith(_LIBRARIES):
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

    return any(
        holds_users_code(tuple(e.params.values()))  # This rule is ours, but may hold programs.
        if e.primitive.name == "with_rule"
        else has_users_rule(e) or in_parameter(tuple(compared_parameters(e).values()))
        for e in jaxpr.eqns
    )


def is_key_implementation(value: object) -> bool:
    """Whether a value is a PRNG implementation: a tuple of functions that is safe to compare."""
    return type(value).__name__ == "PRNGImpl"
