"""Show that a function's sites are harmless: no point reaches them, or nothing jumps there.

The results are traced booleans, since the numbers in a function are data of its compiled program.
They depend on the parameters and never on the draws, so choosing an estimator by them adds no bias.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.regularity import operations
from jaxmc._core.regularity.analysis import Analysis, Kind, Site, denominator, is_norm
from jaxmc._core.regularity.graph import Node
from jaxmc._core.regularity.switches import is_smooth_across, passes_nan_on
from jaxmc._core.regularity.values import Interval, Values, excludes_zero


class Continuity:
    """Examines the sites of one function.

    Args:
        analysis: the analysis of the function.
        parameters: the values of its first inputs.
        box: for each leaf of the point, the open interval in which it lies, or None.
        is_weighted: whether its first output is a log weight, whose exponential is what must be
            continuous.
    """

    def __init__(
        self,
        analysis: Analysis,
        parameters: Sequence[Array],
        box: Sequence[Interval | None],
        is_weighted: bool,
    ) -> None:
        self._log_terms = analysis.graph.terms_of_first_output() if is_weighted else set()
        self._analysis, self._graph = analysis, analysis.graph
        self._values = Values(analysis, parameters, box)

    def is_harmless(self, site: Site, order: int) -> Array | None:
        """Whether `order` derivatives may be taken through the site; None if they never may.

        A derivative passes under an expectation if the function before it is continuous. So the
        first needs the function to be continuous, and the second needs its gradient to be as well.
        """
        node, values = site.node, self._values
        with jax.numpy_rank_promotion("allow"):
            if site.kind == Kind.POLE:
                return self._is_harmless_pole(node, order)
            if site.kind == Kind.KINK and is_norm(node):
                holds = jnp.all(values.range(node.operands[0])[0] > 0)
                if node.op == "pow":  # A power above 1/2 of a square has a continuous derivative.
                    holds |= jnp.all(values.range(node.operands[1])[0] > 0.5)
                return holds
            if site.kind == Kind.NAN_TEST:
                return values.is_always_a_number(node)
            if site.kind == Kind.TABLE:
                knots = node.operands[1]
                is_examined = order == 1 and values.is_known(knots)
                return jnp.all(jnp.diff(values[knots]) > 0) if is_examined else None
            has_one_threshold = site.kind != Kind.OTHER and node.op in _WITH_ONE_THRESHOLD
            if not has_one_threshold or node.operands[0].is_complex:
                return None
            is_smooth = is_smooth_across(node, self._graph, values, order, self._log_terms)
            holds = self._is_never_crossed(node) | (False if is_smooth is None else is_smooth)
            if site.kind == Kind.SWITCH and self._analysis[node].may_be_nan:
                holds &= values.is_always_a_number(node) | passes_nan_on(node, self._graph, values)
            return holds

    def _is_harmless_pole(self, node: Node, order: int) -> Array:
        """Whether the denominator is never zero, or a `where` chooses something else when it is."""
        divisor = denominator(node)
        assert divisor is not None
        holds = jnp.all(excludes_zero(self._values.range(divisor)))
        if node.op == "pow":
            holds |= jnp.all(self._values.range(node.operands[1])[0] > 0)
        if divisor.is_float and not divisor.is_complex and not self._values.is_known(divisor):
            is_smooth = is_smooth_across(node, self._graph, self._values, order, set())
            holds |= False if is_smooth is None else is_smooth
        return holds

    def _is_never_crossed(self, node: Node) -> Array:
        ranges = [self._values.range(operand) for operand in node.operands]
        (low, high), (other_low, other_high) = ranges if len(ranges) == 2 else (ranges[0], (0, 0))
        if node.op in operations.ORDERINGS and node.compute is not None:
            return jnp.all(node.compute(low, other_high) == node.compute(high, other_low))
        if node.op in operations.KINKED:
            return jnp.all((low >= other_high) | (high <= other_low))
        return jnp.all((low > other_high) | (high < other_low))


_WITH_ONE_THRESHOLD = operations.ORDERINGS | operations.EQUALITIES | {"abs", "max", "min", "sign"}


def matters(site: Site, order: int) -> bool:
    """Whether the site could make a derivative of this order wrong."""
    return order >= (2 if site.kind == Kind.KINK else 1)
