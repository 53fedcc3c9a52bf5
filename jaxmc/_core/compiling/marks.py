"""How the marks of `stages` show in a jaxpr."""

import weakref
from collections.abc import MutableMapping

from jax.extend.core import JaxprEqn

from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import MaybeClosed

STAGE, LIGHT_STAGE = "stage:", "stage:light:"  # The start of a `jit`'s name.
# The innermost scope of a loop or a branch.
ON_HOST, WHOLE, EITHER_WAY = "jaxmc_on_host", "jaxmc_whole", "jaxmc_either_way"

# Primitives that only call a program, as far as a call that is not transformed can tell.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "with_rule": "body",
}
_marked: MutableMapping[MaybeClosed, bool] = weakref.WeakKeyDictionary()


def called_program(equation: JaxprEqn) -> MaybeClosed | None:
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def mark_of(equation: JaxprEqn) -> str | None:
    name = equation.primitive.name
    if name == "jit":
        return next(
            (m for m in (LIGHT_STAGE, STAGE) if equation.params["name"].startswith(m)), None
        )
    is_forward_scan = (
        name == "scan" and equation.params["length"] and not equation.params["reverse"]
    )
    is_steerable = (
        name == "cond"
        or (name == "while" and jaxprs.is_plain_while(equation))
        or (is_forward_scan and jaxprs.scan_layout(equation))
    )
    scope = str(equation.source_info.name_stack).rpartition("/")[2] if is_steerable else None
    return scope if scope in (ON_HOST, WHOLE, EITHER_WAY) else None


def has_marks(program: MaybeClosed) -> bool:
    """Other than inside a loop or a branch with no mark of its own."""
    if program not in _marked:
        _marked[program] = any(
            mark_of(e) or ((inner := called_program(e)) is not None and has_marks(inner))
            for e in jaxprs.parts_of(program)[0].eqns
        )
    return _marked[program]
