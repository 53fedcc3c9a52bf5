"""The values of the nodes that depend on parameters alone, and bounds on all the others."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxmc._core.regularity import operations
from jaxmc._core.regularity.analysis import Analysis
from jaxmc._core.regularity.graph import PROPOSAL_DENSITY, Node

Interval = tuple[Array, Array]  # Closed, entry by entry. An open end is the next float inward.

_INCREASING = operations.REARRANGING | {
    *("add", "asinh", "atan", "cbrt", "clamp", "convert_element_type", "erf", "exp", "expm1"),
    *("log", "log1p", "logaddexp", "logistic", "max", "min", "ndtr", "reduce_max", "reduce_min"),
    *("sinh", "sqrt", "tanh"),
}
# The limits that a function approaches and never reaches.
_OPEN_ENDS = {
    "erf": (-1, 1),
    "exp": (0, jnp.inf),
    "expm1": (-1, jnp.inf),
    "logistic": (0, 1),
    "ndtr": (0, 1),
    "tanh": (-1, 1),
}
_MAX_DEPTH = 32  # Beyond this many operations back, a node counts as unbounded.


class Values:
    """What is known of each node of an analysis, given the parameters and a box for the point.

    Args:
        analysis: the analysis of the function.
        parameters: the values of its first inputs.
        box: for each leaf of the point, the open interval in which it lies, or None.
    """

    def __init__(
        self, analysis: Analysis, parameters: Sequence[Array], box: Sequence[Interval | None]
    ) -> None:
        self._analysis, inputs = analysis, analysis.graph.inputs
        self._values = {n: x for n, x in zip(inputs, parameters, strict=False) if not n.operands}
        self._known = set(self._values)
        for node in analysis.graph.nodes:
            if node.compute is not None and self._known.issuperset(node.used):
                self._known.add(node)
        leaves = zip(inputs[len(parameters) :], box, strict=True)
        self._ranges = {
            node: _inside(ends, node)
            for node, ends in leaves
            if ends is not None and node.is_float and not node.is_complex
        }

    def is_known(self, node: Node) -> bool:
        """Whether the node has the same value at every point, and that value can be computed."""
        return node in self._known

    def __getitem__(self, node: Node) -> Array:
        needed, pending = set(), [node]
        while pending:
            if (each := pending.pop()) not in self._values and each not in needed:
                needed.add(each)
                pending += each.used
        for each in sorted(needed, key=lambda n: n.index):
            assert each.compute is not None
            self._values[each] = each.compute(*(self._values[x] for x in each.used))
        return self._values[node]

    def range(self, node: Node, depth: int = 0) -> Interval:
        """Bound a real node over the whole box, in the node's shape."""
        if self.is_known(node):
            return self[node], self[node]
        if node not in self._ranges:
            is_real = node.is_float and not node.is_complex
            found = self._bounds(node, depth + 1) if is_real and depth < _MAX_DEPTH else None
            low, high = found or (-jnp.inf, jnp.inf)
            dtype = node.aval.dtype if is_real else jnp.float32
            self._ranges[node] = (
                jnp.full(node.aval.shape, jnp.where(jnp.isnan(low), -jnp.inf, low), dtype),
                jnp.full(node.aval.shape, jnp.where(jnp.isnan(high), jnp.inf, high), dtype),
            )
        return self._ranges[node]

    def is_always_a_number(self, node: Node) -> Array:
        """Whether every operation that leads to the node stays strictly inside its domain."""
        holds, seen, pending = jnp.array(True), set(), [node]
        while pending:
            if (each := pending.pop()) in seen or not self._analysis[each].may_be_nan:
                continue
            seen.add(each)
            pending += each.operands
            if each.op in operations.DOMAINS:
                position, lower, upper = operations.DOMAINS[each.op]
                low, high = self.range(each.operands[position])
                holds &= jnp.all(low > lower) & (upper == jnp.inf or jnp.all(high < upper))
            elif each.op == "cholesky" or not any(
                self._analysis[x].may_be_nan for x in each.operands
            ):
                return jnp.array(False)
        return holds

    def _bounds(self, node: Node, depth: int) -> Interval | None:
        op, operands = node.op, node.operands
        if op in ("rule", "stop_gradient", PROPOSAL_DENSITY):
            return self.range(operands[0], depth)
        if op == "select_n" and not self.is_known(operands[0]):
            lows, highs = zip(*(self.range(case, depth) for case in operands[1:]), strict=True)
            return jnp.min(jnp.stack(lows), 0), jnp.max(jnp.stack(highs), 0)
        if op in ("sin", "cos"):
            return jnp.array(-1.0), jnp.array(1.0)
        is_real = [self.is_known(x) or (x.is_float and not x.is_complex) for x in operands]
        if node.compute is None or not all(is_real):
            return None
        if op in _INCREASING:
            lows, highs = zip(*(self.range(x, depth) for x in operands), strict=True)
            low, high = node.compute(*lows), node.compute(*highs)
            if op == "logaddexp":  # It exceeds both of its operands.
                low = jnp.maximum(low, _inside((jnp.maximum(*lows), high), node)[0])
            if op in _OPEN_ENDS:
                limits = _inside(_OPEN_ENDS[op], node)
                low, high = jnp.clip(low, *limits), jnp.clip(high, *limits)
            return low, high
        if op not in ("abs", "div", "integer_pow", "mul", "neg", "pow", "square", "sub"):
            return None
        a, b = self.range(operands[0], depth), self.range(operands[-1], depth)
        if op in ("neg", "sub"):
            return (-a[1], -a[0]) if op == "neg" else (a[0] - b[1], a[1] - b[0])
        return _bounds_of_product(node, a, b)


def _bounds_of_product(node: Node, a: Interval, b: Interval) -> Interval:
    """Bound a product, ratio, power or absolute value. Each is monotone on either side of 0."""
    assert node.compute is not None
    if len(set(node.operands)) == 1 and node.op != "pow":
        corners = [node.compute(*[x] * len(node.operands)) for x in (*a, jnp.clip(0, *a))]
    else:
        corners = [node.compute(x, y) for x in a for y in b]
    # A NaN here is 0 x inf or inf / inf, which the other corners bound.
    low, high = jnp.nanmin(jnp.stack(corners), 0), jnp.nanmax(jnp.stack(corners), 0)
    has_pole = node.op == "div" or node.params.get("y", 0) < 0
    is_valid = a[0] >= 0 if node.op == "pow" else excludes_zero(b) | (not has_pole)
    # A product of factors that are not zero is not zero either, though it may underflow.
    is_nonzero = excludes_zero(a) & (excludes_zero(b) | (node.op == "pow"))
    tiny = jnp.finfo(low.dtype).tiny
    low = jnp.where(is_nonzero & (low == 0) & (high > 0), tiny, low)
    high = jnp.where(is_nonzero & (high == 0) & (low < 0), -tiny, high)
    return jnp.where(is_valid, low, -jnp.inf), jnp.where(is_valid, high, jnp.inf)


def excludes_zero(interval: Interval) -> Array:
    return (interval[0] > 0) | (interval[1] < 0)


def _inside(ends: tuple[Array | float, Array | float], node: Node) -> Interval:
    """Return the floats just inside the ends of an open interval, in the node's shape and type."""
    low, high = (jnp.full(node.aval.shape, end, node.aval.dtype) for end in ends)
    tiny = jnp.finfo(low.dtype).tiny  # The floats between it and zero are flushed to zero.
    low = jnp.where(jnp.isinf(low), low, jnp.where(low == 0, tiny, jnp.nextafter(low, jnp.inf)))
    high = jnp.where(
        high == 0, -tiny, jnp.where(jnp.isinf(high), high, jnp.nextafter(high, -jnp.inf))
    )
    return low, high
