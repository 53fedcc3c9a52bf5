"""How the annotations that `stages.py` makes appear in a jaxpr."""

from jax.extend.core import JaxprEqn

from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import MaybeClosed

# A stage is a `jit` whose name has one of these prefixes.
STAGE, OPTIMIZED_STAGE, UNOPTIMIZED_STAGE = "stage:", "stage:optimized:", "stage:unoptimized:"
# An annotated loop or branch has one of these as its innermost named scope.
STEPWISE, FUSED, ADAPTIVE = "jaxmc_stepwise", "jaxmc_fused", "jaxmc_adaptive"


def annotation_of(equation: JaxprEqn) -> str | None:
    """Return an equation's annotation, or None if it has none that an eager call can act on."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        prefixes = OPTIMIZED_STAGE, UNOPTIMIZED_STAGE, STAGE
        return next((p for p in prefixes if params["name"].startswith(p)), None)
    is_forward_scan = name == "scan" and params["length"] and not params["reverse"]
    can_run_from_host = (
        name == "cond"
        or (name == "while" and jaxprs.is_plain_while(equation))
        or (is_forward_scan and jaxprs.scan_layout(equation))
    )
    scope = str(equation.source_info.name_stack).rpartition("/")[2] if can_run_from_host else None
    return scope if scope in (STEPWISE, FUSED, ADAPTIVE) else None


@jaxprs.cached_per_program
def has_annotations(program: MaybeClosed) -> bool:
    """Whether a program or one that it calls is annotated. Plain loops and branches hide theirs."""
    return any(
        annotation_of(e)
        or ((inner := jaxprs.called_program(e)) is not None and has_annotations(inner))
        for e in jaxprs.parts_of(program)[0].eqns
    )
