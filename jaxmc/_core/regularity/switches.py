"""Establish that a function is continuous, or smoother, across a comparison or a kink.

The compared quantity is set to its threshold and to the floats on either side of it, and the
operations that follow are evaluated entry by entry. No draw has to cross the threshold.

Anything else that varies with the point is replaced by arbitrary numbers. Only analytic operations
may act on those, so two sides that agree for them agree for all values. That is what proves
`where(x < m, (x - m) / a, (x - m) / b)` continuous, whatever m, a and b are.
"""

import functools
import heapq
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.regularity import operations
from jaxmc._core.regularity.analysis import denominator
from jaxmc._core.regularity.graph import Graph, Node
from jaxmc._core.regularity.values import Values

# The probes lie this many steps from the threshold, and a step is a few floats long.
_OFFSETS = (-4, -1, 0, 1, 4)
_FLOATS_IN_A_STEP = 4
_STEP_AT_ZERO = 1e-18  # Its square is still a normal float32.
# A gap that is no jump shrinks as the probes close in: to 1/4 on a slope, and 1/2 beside a root.
_SHRINKAGE = 0.8
# Two formulas for one function differ by rounding, and a gap that small biases nothing.
_ROUNDING = 8 * float(np.finfo(np.float32).eps)
# A sum that cancels a jump of one of its terms must leave less than this fraction of it.
_CANCELLED = 0.01
# The arbitrary numbers take both signs, and extreme sizes so that no term is lost in rounding.
_SCALES = (1.0, -1.0, 2.0**20, 2.0**-20)
# Limits on the size of the check: the operations after the site, beside it, and before it. A site
# that needs more counts as a jump.
_MAX_FOLLOWING, _MAX_DEPTH, _MAX_UNDONE = 128, 12, 6

_ANALYTIC = (operations.SMOOTH_ELEMENTWISE - operations.SATURATING) | {"rule"}
_RESHAPING = ("broadcast_in_dim", "reshape", "squeeze")
_INVERSES: dict[str, Callable[[Array], Array]] = {
    "abs": lambda y: y,
    "convert_element_type": lambda y: y,
    "exp": jnp.log,
    "log": jnp.exp,
    "logistic": jax.scipy.special.logit,
    "rule": lambda y: y,
    "sqrt": jnp.square,
    "square": jnp.sqrt,
    "tanh": jnp.arctanh,
}


class _Value(NamedTuple):
    """The value of a node at one probe."""

    value: Array
    size: Array  # The size of the terms that went into it, which sets its rounding error.
    is_fixed: bool  # Whether it follows from the threshold and the parameters alone.


def is_smooth_across(
    site: Node, graph: Graph, values: Values, order: int, log_terms: set[Node]
) -> Array | None:
    """Whether what follows the site has `order` - 1 continuous derivatives there.

    A node in `log_terms` is a term of a log weight, so it may also fall steadily to -inf.
    None means that the site's result is used in a way that cannot be examined.
    """
    run = _Probe(site, graph, values)

    def at(offset: Array, scale: Array, root: Array) -> list[dict[int, tuple[Array, Array]]]:
        def derivatives(shift: Array, count: int) -> list[dict[int, tuple[Array, Array]]]:
            if count == 1:
                return [run(offset, scale, root, shift)]
            lower, higher = jax.jvp(lambda t: derivatives(t, count - 1), (shift,), (1 + 0 * shift,))
            return [*lower, {i: (t, abs(t)) for i, (t, _) in higher[-1].items()}]

        return derivatives(jnp.zeros_like(offset), order)

    dtype = site.operands[0].aval.dtype
    grid = np.meshgrid(_OFFSETS, _SCALES, (1, -1), indexing="ij")
    try:
        probes = jax.vmap(jax.vmap(jax.vmap(at)))(*(jnp.asarray(x, dtype) for x in grid))
    except (NotImplementedError, TypeError):  # Some operation has no forward derivative.
        return None

    holds: dict[Node, Array | None] = {}
    for node in run.following:
        before = [holds[x] for x in node.operands if x in holds]
        inherited = _all(before) if node is not site else None
        agrees = _agrees(node, probes, run.following) if node.is_float else None
        vanishes = (
            _vanishes(probes[0][node.index][0])
            if order == 1 and node in log_terms and node.is_float
            else None
        )
        holds[node] = _any([inherited, agrees, vanishes])
    return _all([holds.get(node) for node in run.ends])


def passes_nan_on(site: Node, graph: Graph, values: Values) -> Array:
    """Whether what follows the site is NaN if the compared quantity is.

    Otherwise the comparison hides the edge of that quantity's domain, where it may then jump.
    """
    run, one = _Probe(site, graph, values), jnp.ones((), site.operands[0].aval.dtype)
    found = run(0 * one, one, one, jnp.nan * one)
    flags = [jnp.all(jnp.isnan(found[n.index][0])) if n.index in found else None for n in run.ends]
    return jnp.array(False) if (holds := _all(flags)) is None else holds


class _Probe:
    """Evaluates what follows a site, with the compared quantity at or beside its threshold.

    The attributes are filled in by a call. They are the same whatever its arguments are.

    Attributes:
        following: the nodes that the site's result reaches entry by entry, in order.
        ends: those of them that are outputs, or are used by an operation that was not evaluated.
    """

    def __init__(self, site: Node, graph: Graph, values: Values) -> None:
        self._site, self._graph, self._values = site, graph, values
        self.following: list[Node] = []
        self.ends: set[Node] = set()

    def __call__(
        self, offset: Array, scale: Array, root: Array, shift: Array
    ) -> dict[int, tuple[Array, Array]]:
        """Return the value and size of each floating node that follows the site, by its index.

        Args:
            offset: how many steps to move from the threshold.
            scale: the scale of the arbitrary numbers.
            root: 1 or -1, which chooses the solution if an absolute value or a square is compared.
            shift: a number to add to the threshold. Derivatives are taken in it, at zero.
        """
        self._at: dict[Node, _Value] = {}
        self._scale, self.following, self.ends = scale, [], set()
        self._set_compared(offset, root, shift)
        pending, seen = [self._site.index], {self._site}
        while pending:
            node = self._graph.nodes[heapq.heappop(pending)]
            found = self._evaluated(node, 0) if len(self.following) < _MAX_FOLLOWING else None
            if found is None:
                self.ends.update(x for x in node.operands if x in self.following)
                self.ends.update([node] if node is self._site else [])
                continue
            self._at[node] = found
            self.following.append(node)
            users = self._graph.users[node]
            if node in self._graph.outputs or any(user.index < node.index for user in users):
                self.ends.add(node)
            for user in set(users) - seen:
                seen.add(user)
                heapq.heappush(pending, user.index)
        return {
            n.index: (self._at[n].value, self._at[n].size) for n in self.following if n.is_float
        }

    def _set_compared(self, offset: Array, root: Array, shift: Array) -> None:
        """Set the compared quantity, and then what it was computed from, by undoing each step."""
        divisor = denominator(self._site)  # For a pole, that is compared with zero.
        node, other = (divisor, None) if divisor else self._unknown_and_other(self._site)
        threshold = _Value(0 * offset, 0 * offset, True) if other is None else self._get(other, 0)
        value, is_fixed = threshold.value + shift + offset * _STEP_AT_ZERO, threshold.is_fixed
        direction, has_branched = offset, False
        for _ in range(_MAX_UNDONE):
            if node in self._at or not node.is_float or node.is_complex:
                return
            step = _FLOATS_IN_A_STEP * jnp.finfo(node.aval.dtype).eps
            value = value + direction * step * jnp.abs(jax.lax.stop_gradient(value))
            self._at[node] = _Value(value.astype(node.aval.dtype), abs(value), is_fixed)
            op = "square" if node.op == "integer_pow" and node.params["y"] == 2 else node.op
            if op in ("abs", "square") and has_branched:
                return
            if op in _INVERSES or _only_reshapes_a_scalar(node):
                sign = root if op in ("abs", "square") else 1
                value = sign * _INVERSES.get(op, lambda y: y)(value)
                has_branched |= op in ("abs", "square")
                node, direction = node.operands[0], direction * sign
            elif op == "neg":
                node, value, direction = node.operands[0], -value, -direction
            elif op in ("add", "sub", "mul", "div"):
                inner, other = self._unknown_and_other(node)
                is_first = inner is node.operands[0]
                # A product or ratio of two unknowns also changes sign where the other one does.
                if other is None or (op in ("mul", "div") and not self._values.is_known(other)):
                    return
                if op == "div" and not is_first:
                    return
                c = self._get(other, 0)
                value, slope = _solve_for_operand(op, is_first, value, c.value)
                node, direction, is_fixed = inner, direction * slope, is_fixed and c.is_fixed
            else:
                return

    def _unknown_and_other(self, node: Node) -> tuple[Node, Node | None]:
        """Return the operand to solve for, and the other, which was not computed from it."""
        first, second = node.operands[0], node.operands[-1]
        if first is second:
            return first, None
        is_known = self._values.is_known
        is_first = is_known(second) or (not is_known(first) and first.index > second.index)
        return (first, second) if is_first else (second, first)

    def _get(self, node: Node, depth: int) -> _Value:
        if node not in self._at:
            self._at[node] = self._evaluated(node, depth) or self._arbitrary(node)
        return self._at[node]

    def _evaluated(self, node: Node, depth: int) -> _Value | None:
        """Evaluate a node at the probe, or return None if arbitrary numbers would prove nothing."""
        if _only_reshapes_a_scalar(node):
            return self._get(node.operands[0], depth)
        if self._values.is_known(node):
            value = self._values[node]
            return _Value(value, _size_of(value), True)
        if node.compute is None or depth > _MAX_DEPTH or node.is_complex:
            return None
        if node.op not in operations.ELEMENTWISE and node.op != "rule":
            return None
        used = node.used
        operands = [self._get(x, depth + 1) for x in used]
        is_fixed = all(x.is_fixed for x in operands)
        # The site, and any other comparison of the same two quantities, comes out the same way
        # whatever the arbitrary numbers are. So does a choice that it makes.
        is_decided = set(used) == set(self._site.operands) and node.op not in operations.SATURATING
        is_choice = node.op == "select_n" and operands[0].is_fixed
        if not (is_fixed or is_decided or is_choice or (node.op in _ANALYTIC and node.is_float)):
            return None
        arguments = jnp.broadcast_arrays(*(x.value for x in operands))
        value = node.compute(*arguments)
        if not node.is_float:
            return _Value(value, _size_of(value), is_fixed or is_decided)
        size = abs(value)
        if node.op in ("add", "sub"):
            size = operands[0].size + operands[1].size
        elif node.op == "select_n":
            size = node.compute(arguments[0], *(x.size.astype(value.dtype) for x in operands[1:]))
        if not is_fixed and not set(used) & {self._site, *self.following} and not is_decided:
            # The arbitrary numbers may lie outside its domain, and it then becomes one itself.
            value = jnp.where(jnp.isnan(value), self._arbitrary(node).value, value)
        return _Value(value, size, is_fixed)

    def _arbitrary(self, node: Node) -> _Value:
        number = 0.2 + 0.6 * (node.index * 0.6180339887 % 1)  # Each node gets a different one.
        value = jnp.asarray(self._scale * number, node.aval.dtype if node.is_float else None)
        return _Value(value, abs(value), False)


def _only_reshapes_a_scalar(node: Node) -> bool:
    """Whether a node only reshapes a scalar, which changes nothing when entries broadcast."""
    return node.op in _RESHAPING and node.operands[0].aval.size == 1


def _solve_for_operand(op: str, is_first: bool, y: Array, c: Array) -> tuple[Array, Array | int]:
    """Return the x for which `op` of x and c is y, and the sign of its slope."""
    if op in ("mul", "div"):
        return (y / c if op == "mul" else y * c), jnp.sign(c)
    if op == "sub" and not is_first:
        return c - y, -1
    return (y - c if op == "add" else y + c), 1


def _size_of(value: Array) -> Array:
    return abs(value) if jnp.issubdtype(value.dtype, jnp.inexact) else jnp.zeros(value.shape)


def _agrees(
    node: Node, probes: list[dict[int, tuple[Array, Array]]], following: list[Node]
) -> Array:
    """Whether the node's value and derivatives show no gap, at any entry.

    `probes` has an item for each order of derivative. The axes of its arrays are the offset, the
    scale, the root, and then those of the node's entries.
    """
    holds = jnp.array(True)
    for order, found in enumerate(probes):
        value, size = found[node.index]
        near, far = _gaps(value, through_threshold=order == 0)
        rounding = _ROUNDING * jnp.maximum(size[1], size[3])
        if node.op in ("add", "sub"):  # A large term must not hide the jump of a small one.
            changed = [found[x.index][0] for x in node.operands if x in following]
            largest = sum(jnp.max(_gaps(x, order == 0)[0], axis=_entries(x)) for x in changed)
            rounding = jnp.minimum(rounding, _CANCELLED * jnp.expand_dims(largest, _entries(value)))
        is_closed = (near <= jnp.maximum(_SHRINKAGE * far, rounding)) & jnp.isfinite(far + rounding)
        is_closed |= jnp.all(value == value[:1], axis=0)  # It may be infinite on both sides.
        # At any scale but the first, an overflow or a NaN says nothing either way.
        holds &= jnp.all(is_closed[0]) & jnp.all(is_closed[1:] | ~jnp.isfinite(far[1:]))
    return holds


def _vanishes(logs: Array) -> Array:
    """Whether the exponential goes to zero from both sides, as a gamma density does at its edge."""
    peak = jnp.max(logs, axis=0, keepdims=True)
    weights = jnp.exp(logs - jnp.where(peak == -jnp.inf, 0, peak))
    inner, outer = jnp.max(weights[1:4], axis=0), jnp.maximum(weights[0], weights[4])
    return jnp.all(inner <= _SHRINKAGE * outer)


def _entries(value: Array) -> tuple[int, ...]:
    """Return the axes of a gap that run over a node's entries, after the scale and the root."""
    return tuple(range(2, value.ndim - 1))


def _gaps(value: Array, through_threshold: bool) -> tuple[Array, Array]:
    """Return how far apart the values at the inner probes are, and those at the outer ones.

    The value at the threshold counts too, since a quantity such as `relu(x)` may rest there.
    """

    def gap(left: Array, right: Array) -> Array:
        if through_threshold:
            return abs(left - value[2]) + abs(right - value[2])
        return abs(right - left)

    return gap(value[1], value[3]), gap(value[0], value[4])


def _all(flags: list[Array | None]) -> Array | None:
    """Whether all the flags hold. None stands for a flag that is false whatever the numbers are."""
    present = [flag for flag in flags if flag is not None]
    if len(present) < len(flags):
        return None
    return functools.reduce(jnp.logical_and, present, jnp.array(True))


def _any(flags: list[Array | None]) -> Array | None:
    """Whether any flag holds, with None as in `_all`."""
    present = [flag for flag in flags if flag is not None]
    return functools.reduce(jnp.logical_or, present) if present else None
