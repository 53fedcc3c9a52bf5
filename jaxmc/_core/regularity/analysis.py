"""Where a traced function may fail to be smooth, as far as its operations alone show.

The inputs of a function are its parameters and then the leaves of a point. Each place at which an
operation that is not known to be smooth acts on the point is a `Site`. The analysis follows the
inputs and the sites through the graph to the outputs. Sets of either are held as bit masks.
"""

import enum
import functools
import math
import operator
from collections.abc import Iterable
from typing import NamedTuple, Self

from jax.extend.core import Jaxpr

from jaxmc._core.regularity import operations
from jaxmc._core.regularity.graph import PROPOSAL_DENSITY, Graph, Node, is_added_to
from jaxmc._core.tracing.jaxprs import cached_per_program


class Roughness(enum.IntEnum):
    """What a function could be hiding between the points at which it was evaluated."""

    CONSTANT = 0
    SMOOTH = 1
    UNDERFLOWS = 2  # It may round to zero over a wide region.
    FLAT = 3  # It may be constant over a region.
    JUMPS = 4


class Kind(enum.Enum):
    SWITCH = "a comparison, which jumps unless what it chooses between agrees at its threshold"
    KINK = "a jump in the derivative"
    NAN_TEST = "a test for NaN or infinity, which jumps where its operand stops being a number"
    POLE = "a denominator that may vanish, in a ratio that may stay finite"
    TABLE = "linear interpolation, which jumps where two knots coincide"
    OTHER = "an operation that is not known to be continuous"


class Site(NamedTuple):
    """A place at which a function may fail to be smooth."""

    node: Node
    kind: Kind
    moved_by: int  # The inputs whose derivatives reach it.


class Reach(NamedTuple):
    """The inputs and the sites that a node depends on.

    In `floor(x) + y + floor(t)`, for a point (x, y) and a parameter t, all three are in `at_all`
    and only y is in `smoothly`. `live` has x and y, since a small change of t changes nothing.

    Attributes:
        at_all: the inputs on which it depends.
        smoothly: those that reach it by some path without a step.
        live: those whose small changes may change it.
        stopped: the parameters that reach it through a `stop_gradient`.
        sites: the sites that lie before it.
        searched: the sites before it that are left to a numerical search, unless they are shown to
            be harmless. They are poles, or lie inside a solver with its own derivative rule, a
            `stop_gradient` or the proposal's own density.
        poles: the poles before it, including those that are known to stay infinite.
        roughness: the most that it may do as the point varies.
        may_be_nan: whether it may stop being a number as the point varies.
    """

    at_all: int = 0
    smoothly: int = 0
    live: int = 0
    stopped: int = 0
    sites: int = 0
    searched: int = 0
    poles: int = 0
    roughness: Roughness = Roughness.CONSTANT
    may_be_nan: bool = False

    @classmethod
    def union(cls, reaches: Iterable["Reach"]) -> Self:
        *masks, roughness, may_be_nan = zip(cls(), *reaches, strict=True)
        merged = [functools.reduce(operator.or_, each) for each in masks]
        return cls(*merged, max(roughness), any(may_be_nan))  # type: ignore[call-arg]


class Analysis:
    """The sites of a function, and what reaches each of its nodes.

    `outputs` has what reaches each output, `total` their union, and `counted` the sites in that.

    Args:
        jaxpr: a function of its parameters and then of a point.
        num_parameters: how many of its inputs are parameters.
        varying: the inputs that vary continuously from one point to the next.
    """

    def __init__(self, jaxpr: Jaxpr, num_parameters: int, varying: int) -> None:
        self.graph, self.num_parameters, self.varying = Graph(jaxpr), num_parameters, varying
        self._sites: dict[tuple[Node, Kind], tuple[int, int]] = {}  # Its bit, and what moves it.
        self._edges = _edges_of_the_proposal(self.graph)
        self._dimension = sum(x.aval.size for x in self.graph.inputs if 1 << x.index & varying)
        self._shifts = _shifts_of_softmaxes(self.graph)
        self._reaches = [Reach()] * len(self.graph.nodes)
        has_cycles = any(x.index > n.index for n in self.graph.nodes for x in n.operands)
        previous = None
        while self._reaches != previous and (previous is None or has_cycles):
            previous = list(self._reaches)
            for node in self.graph.nodes:
                self._reaches[node.index] = self._reach(node)
        self.outputs = [self[node] for node in self.graph.outputs]
        self.total = Reach.union(self.outputs)
        self.counted = self.sites(self.total.sites | self.total.searched)

    def __getitem__(self, node: Node) -> Reach:
        return self._reaches[node.index]

    def sites(self, mask: int) -> list[Site]:
        return [
            Site(node, kind, moved_by)
            for (node, kind), (bit, moved_by) in self._sites.items()
            if bit & mask
        ]

    def moving_a_jump(self, mask: int) -> int:
        """Return the inputs that move any of the sites in `mask`, other than kinks and poles."""
        jumps = [site for site in self.sites(mask) if site.kind not in (Kind.KINK, Kind.POLE)]
        return functools.reduce(operator.or_, (site.moved_by for site in jumps), 0)

    def is_piecewise_linear(self, inputs: int) -> bool:
        """Whether autodiff would find no second derivative at all in those inputs."""

        def is_linear(node: Node) -> bool:
            moving = [bool(self[operand].smoothly & inputs) for operand in node.operands]
            if node.op in ("mul", "div", "dot_general"):
                return not (all(moving) or (node.op == "div" and moving[1]))
            return not any(moving) or node.op in operations.PIECEWISE_LINEAR | {"loop", "rule"}

        return all(map(is_linear, self.graph.users))

    def _reach(self, node: Node) -> Reach:
        """Work out what reaches a node: all that reaches its operands, except in the cases here."""
        operands = [self[operand] for operand in node.operands]
        total, op = Reach.union(operands), node.op
        if op == "input":
            bit, is_point = 1 << node.index, node.index >= self.num_parameters
            level = Roughness.SMOOTH if bit & self.varying else Roughness.JUMPS
            level = level if is_point else Roughness.CONSTANT
            return Reach.union([total, Reach(at_all=bit, smoothly=bit, live=bit, roughness=level)])
        if op == "number" or not total.at_all:  # A number in the function's text is no parameter.
            return Reach()
        if op == "loop":
            return total
        if op == "rule":  # The rule may use a parameter that the value ignores.
            own, fixed = operands[0], ~self.varying
            at_all, smoothly = own.at_all | total.at_all & fixed, total.smoothly & fixed
            return own._replace(at_all=at_all, smoothly=own.smoothly | smoothly)
        if op == PROPOSAL_DENSITY:  # The sampler is analysed too, and shows what moves its jumps.
            return total._replace(sites=0, searched=total.searched | total.sites)
        if op == "stop_gradient":
            return self._without_gradient(node, total)
        if op == "mul" and any(operand.params.get("scalar") == 0 for operand in node.operands):
            return Reach(at_all=total.at_all, smoothly=total.smoothly)
        if node in self._edges:
            return self[self._edges[node]]

        takes_floats = any(operand.is_float for operand in node.operands)
        if not total.smoothly:  # Any function of a step function jumps only where that does.
            return total._replace(may_be_nan=total.may_be_nan or op in operations.DOMAINS)
        if op in operations.CHOOSING:
            del operands[operations.CHOOSING[op]]
            total = total._replace(smoothly=Reach.union(operands).smoothly)
        elif op in operations.STEPS or (not node.is_float and (takes_floats or op == "rem")):
            is_moved = total.at_all & self.varying
            total = total._replace(smoothly=0, live=total.live if is_moved else 0)
        if not (takes_floats and total.at_all & self.varying):
            return total
        return self._with_own_site(node, total)

    def _with_own_site(self, node: Node, total: Reach) -> Reach:
        """Add the site that an operation on the point makes, if any, and the roughness it adds."""
        kind, roughness = self._classify(node, total)
        may_be_nan = node.op in operations.DOMAINS or node.op == "cholesky" or kind == Kind.OTHER
        total = total._replace(
            roughness=max(total.roughness, roughness), may_be_nan=total.may_be_nan or may_be_nan
        )
        if kind is not None:
            bit = self._site(node, kind, total.live)
            # In two or more dimensions a norm's kink is a single point, which does no harm.
            is_mild = kind == Kind.KINK and is_norm(node) and self._dimension > 1
            field = "searched" if node.has_trusted_rule or is_mild else "sites"
            total = total._replace(**{field: getattr(total, field) | bit})  # type: ignore[arg-type]
        return self._with_poles(node, total)

    def _with_poles(self, node: Node, total: Reach) -> Reach:
        """Add the node's own pole, and count as sites any earlier poles that may become jumps.

        A pole is harmless only while it is known to stay infinite, as 1 / x is. It may not if the
        numerator vanishes too, as in |x| / x, or if a function such as arctan follows.
        """
        varying = [self[x].at_all & self.varying for x in node.operands]
        is_shared = len(set(node.operands)) == 2 and bool(varying[0] & varying[1])
        keeps = node.op in operations.KEEPS_POLES or node.params.get("y", 0) > 0
        if node.op == "div" and not varying[1]:
            keeps = True
        exposed = total.poles if not keeps or (node.op == "mul" and is_shared) else 0
        own = 0
        if node.op in ("tan", "tanpi"):
            own = self._site(node, Kind.OTHER, total.live)
        elif (divisor := denominator(node)) is not None and (varying[-1] or node.op == "pow"):
            own = self._site(
                node, Kind.POLE, total.live if node.op == "pow" else self[divisor].live
            )
            exposed |= own if is_shared or (node.op == "pow" and varying[1]) else 0
        return total._replace(poles=total.poles | own, searched=total.searched | exposed)

    def _classify(self, node: Node, total: Reach) -> tuple[Kind | None, Roughness]:
        """Return the kind of site that an operation on the point makes, and its roughness."""
        op, is_complex = node.op, any(x.is_complex for x in (node, *node.operands))
        if is_nan_test(node):
            is_site = total.may_be_nan
            return (Kind.NAN_TEST, Roughness.JUMPS) if is_site else (None, Roughness.SMOOTH)
        if op in operations.EQUALITIES and total.roughness < Roughness.FLAT:
            return None, Roughness.SMOOTH  # It holds only at isolated points.
        if op == "interp":
            return Kind.TABLE, Roughness.FLAT
        if not is_complex and op in operations.ORDERINGS | operations.EQUALITIES | {"sign"}:
            return Kind.SWITCH, Roughness.JUMPS
        if is_norm(node) and not is_complex:
            return Kind.KINK, Roughness.FLAT
        smooth = operations.SMOOTH_IF_COMPLEX if is_complex else operations.SMOOTH
        if node.is_float and op in smooth and (op, node.position) != ("slogdet", 0):
            saturates = op in operations.SATURATING
            return None, Roughness.UNDERFLOWS if saturates else Roughness.SMOOTH
        if node.is_float and _is_continuous(node) and (op == "abs" or not is_complex):
            return Kind.KINK, Roughness.FLAT
        return Kind.OTHER, Roughness.JUMPS

    def _without_gradient(self, node: Node, total: Reach) -> Reach:
        """Handle a `stop_gradient`, past which a moving point has no valid pathwise derivative."""
        smoothly = total.smoothly & self.varying
        if node in self._shifts:
            return Reach(
                at_all=total.at_all, smoothly=smoothly, live=total.live, roughness=Roughness.SMOOTH
            )
        moved_by = total.live & self.varying
        bit = self._site(node, Kind.OTHER, moved_by) if moved_by else 0
        stopped = total.stopped | total.smoothly & ~self.varying
        return total._replace(
            smoothly=smoothly, live=0, stopped=stopped, searched=total.searched | bit
        )

    def _site(self, node: Node, kind: Kind, moved_by: int) -> int:
        bit, before = self._sites.get((node, kind), (1 << len(self._sites), 0))
        self._sites[node, kind] = bit, before | moved_by
        return bit


@cached_per_program
def analyse(jaxpr: Jaxpr, num_parameters: int, varying: int) -> Analysis:
    return Analysis(jaxpr, num_parameters, varying)


def is_elementwise(analysis: Analysis) -> bool:
    """Whether each entry of the one result is known to depend on that entry of the point alone."""
    graph = analysis.graph
    ends = [*graph.inputs[analysis.num_parameters :], *graph.outputs]
    shape = ends[0].aval.shape
    if len(ends) != 2 or len(graph.outputs) != 1 or ends[1].aval.shape != shape:
        return False
    return math.prod(shape) == 1 or all(
        node.aval.shape == shape and node.op in operations.ELEMENTWISE | {"input", "loop", "rule"}
        for node in graph.nodes
        if analysis[node].at_all >> analysis.num_parameters
    )


def is_nan_test(node: Node) -> bool:
    if node.op not in operations.EQUALITIES:
        return node.op == "is_finite"
    first, second = node.operands
    return first is second or _is_non_finite(first) or _is_non_finite(second)


def denominator(node: Node) -> Node | None:
    """Return the operand whose zeros may be the operation's poles, if there is one."""
    if node.op == "pow":
        return node.operands[0]
    is_reciprocal = node.op == "rsqrt" or (node.op == "integer_pow" and node.params["y"] < 0)
    return node.operands[-1] if node.op == "div" or is_reciprocal else None


def _is_continuous(node: Node) -> bool:
    """Whether a node is one of the results that `operations.KINKED` says are continuous."""
    position = {"eigh": 1, "sort": 0, "svd": 0}.get(node.op, node.position)
    return node.op in operations.KINKED and node.position == position


def _is_non_finite(node: Node) -> bool:
    while node.op in ("broadcast_in_dim", "convert_element_type", "neg"):
        node = node.operands[0]
    scalar = node.params.get("scalar")
    return isinstance(scalar, float) and not math.isfinite(scalar)


def _shifts_of_softmaxes(graph: Graph) -> set[Node]:
    """Find each `stop_gradient(max(x))` that is taken from x before an `exp`, and so cancels."""
    shifts = set()
    for node in graph.nodes:
        if node.op == "exp" and node.operands[0].op == "sub":
            shift = node.operands[0].operands[1]
            while shift.op in ("broadcast_in_dim", "convert_element_type", "reshape"):
                shift = shift.operands[0]
            if shift.op == "stop_gradient" and _is_maximum(shift.operands[0]):
                shifts.add(shift)
    return shifts


def is_norm(node: Node) -> bool:
    """Whether a node is the root of a sum of squares, which has a kink where all vanish."""

    def is_squares(inner: Node, depth: int) -> bool:
        if inner.op in ("mul", "square", "integer_pow") and len(set(inner.operands)) == 1:
            return True
        combines = inner.op in ("add", "div", "mul", "reduce_sum", "reshape", "select_n", "squeeze")
        return combines and depth < 6 and any(is_squares(x, depth + 1) for x in inner.operands)

    return node.op in ("sqrt", "pow") and is_squares(node.operands[0], 0)


def _is_maximum(node: Node) -> bool:
    wrappers = ("broadcast_in_dim", "convert_element_type", "max", "reshape", "select_n")
    return node.op == "reduce_max" or (node.op in wrappers and any(map(_is_maximum, node.operands)))


def _edges_of_the_proposal(graph: Graph) -> dict[Node, Node]:
    """Map each `where(outside, -inf, value)` in a proposal's density to its `value`.

    The proposal's own draws never cross an edge of its support.
    """
    edges, seen = {}, set()
    pending = [node.operands[0] for node in graph.nodes if node.op == PROPOSAL_DENSITY]
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        terms = [x for x in node.operands if is_added_to(x, node) and not _is_non_finite(x)]
        pending += terms
        if node.op == "select_n" and len(terms) == 1:
            edges[node] = terms[0]
    return edges
