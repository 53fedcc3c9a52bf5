"""The rule for differentiating through draws.

A draw is either *held* still, while its log-density joins a score that the caller adds to its log
weight, or it *follows* its parameters along a path. Holding is right at every order for any
function of the point, unless the support moves, so it is the default. Following has less variance,
and is used where the draw is smooth in its parameters and what is done with it does not jump.
Where neither is known to hold, the derivative is refused.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxmc._core.gradients.jumps import guard_jumps, has_jump
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.gradients.rules import materialised, moves, with_rule, zero_tangent
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.record import static
from jaxmc._core.tracing.dependence import (
    Reach,
    Smoothness,
    argument_mask,
    constants_in,
    reach,
    smoothness,
)
from jaxmc._core.tracing.program import Program
from jaxmc._core.tracing.questions import Sealed, is_box
from jaxmc._core.types import Point, Points, PyTree, RawKey, Shapes
from jaxmc.distributions._joint import Conditional, Joint
from jaxmc.distributions._law import FIXED_KEY, RAW_KEY, Law, Scored
from jaxmc.distributions._mixture import Mixture
from jaxmc.distributions._product import Product
from jaxmc.distributions._transformed import Transformed

_MIN_PROBED = 32  # Fewer points cannot be relied on to straddle a jump.
_PILOT = 256
_NO_PATH = (
    "these draws involve a discrete choice, or are not known to be smooth in their parameters, so "
    "they have no pathwise gradient. Differentiate jaxmc.expectation or jaxmc.importance_sample, "
    "which add the score-function term, or wrap the parameters in jax.lax.stop_gradient. If "
    "those of a Custom are continuous in its parameters after all, pass pathwise=True."
)
_NO_DENSITY = (
    "these draws jump as their parameters change, so a derivative needs the score function: pass "
    "log_prob= to Custom. If they are continuous in the parameters after all, pass pathwise=True."
)
_MOVING_SUPPORT = (
    "the differentiated parameter moves an edge or an atom of a distribution whose draws are not "
    "known to be smooth in it, so neither the score function nor a pathwise derivative holds. "
    "Write it as jaxmc.Transformed of a fixed distribution, or pass pathwise=True to Custom."
)
_FIRST_ORDER_ONLY = (
    "the library of this distribution vouches only for the first derivative of its draws. For "
    "higher ones, use jaxmc's own distributions, or jaxmc.Transformed of a fixed one."
)


class Route(NamedTuple):
    from_uniforms: bool
    hold: bool = False  # Wherever that is possible, because a function of the points jumps.
    is_bare: bool = False  # The caller has no use for a score, so follow wherever that is possible.


def draw_bare(distribution: Law, draw: Callable[[Law], Scored], **route: bool) -> Points:
    """`draw(distribution)`, refusing any derivative that would need a score."""
    points, scores = draw(scored(distribution, Route(is_bare=True, **route)))
    return refuse_gradient(points, scores, _NO_PATH)


def draw_for(terms: Program, draw: Callable[[bool], Scored]) -> Scored:
    """Points to evaluate `terms` at, from `draw(hold)`. It returns a log weight and values."""
    level = smoothness(terms)
    if level == Smoothness.SMOOTH:
        return draw(False)
    points, scores = draw(True)
    held = points, scores + guard_jumps(terms, points)
    if level == Smoothness.STEPPED and len(scores) < _MIN_PROBED:
        return held
    guard = guard_jumps(terms, lax.stop_gradient(points))
    points, scores = draw(False)
    return _by_jumps(terms, held, (points, scores + guard), may_jump=level == Smoothness.STEPPED)


def steering(conditionals: list[Conditional], point: Shapes) -> Program:
    """From x to no log weight, and values that jump wherever a conditional distribution does."""

    def parameters(given: Conditional, x: Point) -> PyTree:
        law = given(x)
        has_closures = any(isinstance(x, Sealed) for x in jax.tree.leaves(law, is_leaf=is_box))
        return given.read(_parameters, x) if has_closures else _parameters(law)

    return Program.trace(
        "conditional", lambda x: (None, [parameters(given, x) for given in conditionals]), point
    )


def _parameters(law: Law) -> PyTree:
    if not law._has_density:
        return constants_in(_sampler(law, False), -1)
    density = Program.trace("log_prob", law._log_prob, law._point())
    if law._is_pathwise or law._facts().is_known:
        return constants_in(density, -1)
    # A function that closes over x may do its own comparing.
    return density(jax.tree.map(lambda y: jnp.ones(y.shape, y.dtype), law._point()))


def scored(law: Law, route: Route) -> Law:
    """The same draws, each paired with its score."""
    if isinstance(law, Product):
        factors = tuple(scored(factor, route) for factor in law.factors)
        flat = Product(factors, jax.tree.structure([0] * len(factors)))
        return _Mapped(flat, (), _Gather(law._structure))  # type: ignore[arg-type]
    if isinstance(law, Mixture):
        # Each component carries the score of its own choice: the one that was really made.
        shares = zip(law.components, jax.nn.log_softmax(law.logits), strict=True)
        parts = tuple(_Mapped(scored(part, route), share, _chosen) for part, share in shares)
        return law._replace(logits=lax.stop_gradient(law.logits), components=parts)
    if isinstance(law, Transformed):
        forward = Program.trace("forward", lambda x: (None, law.forward(x)), law.base._point())
        return _Mapped(_scored_before(forward, law.base, route), law, _transformed)
    if isinstance(law, Joint):
        then = None if route.is_bare else steering([law._given], law.marginal._point())
        marginal = _scored_before(then, law.marginal, route)
        return _Mapped(Joint(marginal, lambda x: scored(law._given(x[0]), route)), (), _paired)
    return _scored_leaf(law, route)


def _scored_before(then: Program | None, law: Law, route: Route) -> Law:
    """For draws that go on through `then`. They may come one at a time, so none are searched."""
    if then is None or route.is_bare or smoothness(then) == Smoothness.SMOOTH:
        return scored(law, route)
    held = scored(law, route._replace(hold=True))
    return _Mapped(held, guard_jumps(then, held._draw(FIXED_KEY, _PILOT)[0]), _guarded)


def _scored_leaf(law: Law, route: Route) -> Law:
    if law._is_pathwise and not (route.hold and law._has_density):
        return _Mapped(law, (), _follow)
    sampler = _sampler(law, route.from_uniforms)
    reaches, discrete = reach(sampler), jax.tree.leaves(law._facts().discrete)
    total = Reach() if law._is_pathwise else Reach.union(reaches)
    # A table of whole numbers may stand for a parameter, which then seems not to matter at all.
    has_leaps = bool((total.by_step | total.at_all & ~total.smoothly) & ~argument_mask(sampler))
    leaps = constants_in(sampler, total.by_step | ~total.smoothly) if has_leaps else []
    vouched = constants_in(sampler, total.by_rule)
    if not law._has_density:
        return _Mapped(law, (leaps, vouched), _follow_warily)
    if not (has_leaps or vouched or route.hold):
        return _Mapped(law, (), _follow)
    may_follow = not has_leaps or (law._states_pathwise and not any(discrete))
    if may_follow and route.is_bare:
        return _Mapped(law, ([], leaps + vouched), _follow_warily)

    atoms = Reach.union(
        [Reach(), *(r for r, is_atomic in zip(reaches, discrete, strict=True) if is_atomic)]
    )
    edges = constants_in(sampler, atoms.smoothly) + ([] if all(discrete) else edges_of(law))
    if may_follow and edges:
        return _Mapped(law, (law, edges, leaps + vouched), _follow_if_edges_move)
    return _Mapped(law, (law, edges), _hold, is_frozen=True)


def _sampler(law: Law, from_uniforms: bool) -> Program:
    if from_uniforms:
        u = jax.ShapeDtypeStruct((law.uniform_dim,), jnp.result_type(float))
        return Program.trace("the quantile function", law._from_uniform, u)
    return Program.trace("sample", lambda key: law._draw(key, 1), RAW_KEY)


def edges_of(law: Law) -> list[Array]:
    """The parameters that may move a jump of the density."""
    if isinstance(law, Product | Mixture):
        parts = law.factors if isinstance(law, Product) else law.components
        return [edge for part in parts for edge in edges_of(part)]
    if law._is_pathwise and law._facts().is_known:
        return jax.tree.leaves(law._support()[:2])
    density = Program.trace("log_prob", law._log_prob, law._point())
    return constants_in(density, reach(density)[0].by_step)


class _Mapped(Law):
    """The points of `base` as `function(context, point)`, from the same random stream."""

    base: Law
    context: PyTree
    function: Callable[[PyTree, Point], Scored] = static()
    is_frozen: bool = static(default=False)  # The sampler itself may have no derivative.

    @property
    def uniform_dim(self) -> int:
        return self.base.uniform_dim

    @property
    def _stacks(self) -> bool:  # type: ignore[override]
        return self.base._stacks and self.function is not _transformed

    def _run(self, sampler: Callable[[Array], Points], noise: Array) -> Points:
        if not self.is_frozen:
            return sampler(noise)
        return lax.stop_gradient(Program.trace("sample", sampler, noise))(lax.stop_gradient(noise))

    def _each(self, points: Points) -> Scored:
        return jax.vmap(functools.partial(self.function, self.context))(points)

    def _draw(self, key: RawKey, count: int) -> Scored:
        return self._each(self._run(lambda key: self.base._draw(key, count), key))

    def _draw_stacked(self, key: RawKey) -> Scored:
        return jax.vmap(self.function)(self.context, self._run(self.base._draw_stacked, key))

    def _from_uniform(self, u: Array) -> Scored:
        return self.function(self.context, self._run(self.base._from_uniform, u))

    def _from_uniforms(self, u: Array) -> Scored:
        return self._each(self._run(self.base._from_uniforms, u))


def _no_score() -> Array:
    return jnp.zeros((), jnp.result_type(float))


def _follow(_: object, x: Point) -> Scored:
    return x, _no_score()


def _follow_warily(context: tuple[list[Array], list[Array]], x: Point) -> Scored:
    leaps, vouched = context
    x = _first_order_only(x, vouched) if vouched else x
    return refuse_gradient((x, _no_score()), leaps, _NO_DENSITY)


def _hold(context: tuple[Law, list[Array]], x: Point) -> Scored:
    (law, edges), x = context, lax.stop_gradient(x)
    score = score_term(law._log_prob(x)).astype(_no_score().dtype)
    return x, refuse_gradient(score, edges, _MOVING_SUPPORT)


def _follow_if_edges_move(context: tuple[Law, list[Array], list[Array]], x: Point) -> Scored:
    law, edges, vouched = context
    return _by_movement(edges, _follow_warily(([], vouched), x), _hold((law, edges), x))


def _chosen(log_share: Array, part: Scored) -> Scored:
    return part[0], part[1] + score_term(log_share).astype(part[1].dtype)


def _transformed(law: Transformed, part: Scored) -> Scored:
    return law._image(part[0]), part[1]


def _guarded(guard: Array, part: Scored) -> Scored:
    return part[0], part[1] + guard.astype(part[1].dtype)


def _paired(_: object, parts: tuple[Scored, Scored]) -> Scored:
    return (parts[0][0], parts[1][0]), parts[0][1] + parts[1][1]


class _Gather(NamedTuple):
    structure: PyTreeDef

    def __call__(self, _: object, parts: Sequence[Scored], /) -> Scored:
        points, scores = zip(*parts, strict=True)
        return jax.tree.unflatten(self.structure, points), jnp.asarray(sum(scores))


@with_rule
def _by_movement(edges: list[Array], followed: Scored, held: Scored) -> Scored:
    """Only a derivative rule knows which parameters are being differentiated."""
    return followed


def _by_movement_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    chosen = 1 if moves(tangents[0]) else 2
    return primals[chosen], tangents[chosen]


@with_rule
def _by_jumps(terms: Program, held: Scored, followed: Scored, *, may_jump: bool) -> Scored:
    """The search for a jump is in the derivative rule, so that a plain call does not pay for it."""
    return followed


def _by_jumps_jvp(primals: PyTree, tangents: PyTree, *, may_jump: bool) -> PyTree:
    if not moves(tangents[2][0]):  # No point moves in either route, so they are the same.
        return primals[1], tangents[1]
    # A kink is a jump of the derivative, so a second derivative holds the points in both passes.
    jumps = _is_differentiated((primals[0], primals[2][0]))
    jumps |= may_jump and has_jump(primals[0], primals[1][0])

    def choose(held: Array, followed: Array) -> Array:
        return held if held.dtype == jax.dtypes.float0 else jnp.where(jumps, held, followed)

    return tuple(jax.tree.map(choose, *each[1:]) for each in (primals, materialised(tangents)))


@with_rule
def _first_order_only(x: Point, parameters: list[Array]) -> Point:
    return x


def _first_order_only_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    if not moves(tangents[1]):
        return _first_order_only(*primals), tangents[0]
    one = refuse_gradient(jnp.float32(1), primals[1], _FIRST_ORDER_ONLY)
    scaled = jax.tree.map(lambda t: t * one if moves(t) else t, tangents[0])
    return primals[0], scaled


@with_rule
def _is_differentiated(tree: PyTree) -> Array:
    return jnp.array(False)


_is_differentiated.defjvp(lambda *_: (jnp.array(True), zero_tangent(jnp.array(True))), True)
_by_movement.defjvp(_by_movement_jvp, symbolic_zeros=True)
_by_jumps.defjvp(_by_jumps_jvp, symbolic_zeros=True)
_first_order_only.defjvp(_first_order_only_jvp, symbolic_zeros=True)
