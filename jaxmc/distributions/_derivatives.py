"""The choice between the score-function and the pathwise estimator of a derivative.

The score function holds a draw still, and gives it a score that the caller adds to its log weight.
That is right at every order for any function of the point, unless the support moves. The pathwise
estimator lets the draw move with its parameters. It has less variance, and is used where the draw
is smooth in them and what is done with it has been established to be continuous. Where neither is
known to hold, the derivative is refused.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.tree_util import PyTreeDef

from jaxmc._core.arguments import check_option
from jaxmc._core.gradients.jumps import Domain, Terms, guard_jumps, may_jump
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.gradients.rules import instantiate_zeros, is_float, moves, with_rule
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.record import static
from jaxmc._core.regularity.analysis import Reach
from jaxmc._core.regularity.graph import PROPOSAL_DENSITY
from jaxmc._core.tracing.guards import Proxy, is_partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree, RawKey, Shapes
from jaxmc.distributions._impl import FIXED_KEY, RAW_KEY, DistributionImpl, Scored
from jaxmc.distributions._joint import Conditional, Joint
from jaxmc.distributions._mixture import Mixture
from jaxmc.distributions._product import Product
from jaxmc.distributions._support import analysis_of_sampler
from jaxmc.distributions._transformed import Transformed

Gradient: TypeAlias = Literal["auto", "pathwise", "score"]

_PILOT = 256
_NO_SCORE = (
    "gradient='score' holds the points still, but the differentiated parameter moves them: it sets "
    "an edge of the support, or is part of a Transformed map or of a sampler with no density. Use "
    "gradient='auto', or gradient='pathwise' if the function is continuous."
)
_NO_PROMISED_PATH = (
    "gradient='pathwise' needs draws that are smooth in the differentiated parameter, but these "
    "involve a discrete choice or are not known to be smooth. Use gradient='auto'."
)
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
    """How to differentiate through draws.

    Attributes:
        from_uniforms: the draws come from the quantile function, and not from the sampler.
        prefers: "score" holds the draws wherever that is possible, and "pathwise" moves them.
            "auto" moves those that are known to be smooth in their parameters.
        is_bare: the draws go straight to the caller, so nothing is known of what follows them.
    """

    from_uniforms: bool
    prefers: Gradient = "auto"
    is_bare: bool = False


def check_gradient(gradient: Gradient) -> None:
    check_option("gradient", gradient, get_args(Gradient))


def draw_bare(
    distribution: DistributionImpl,
    draw: Callable[[DistributionImpl], Scored],
    *,
    from_uniforms: bool,
) -> Points:
    """`draw(distribution)`, refusing any derivative that would need a score."""
    points, scores = draw(scored(distribution, Route(from_uniforms, "pathwise", is_bare=True)))
    return refuse_gradient(points, scores, _NO_PATH)


def terms_under(dist: DistributionImpl, program: Program, gradient: Gradient = "auto") -> Terms:
    """A function of the distribution's points, with their support if it could matter."""
    terms = Terms(program, None, is_promised=gradient == "pathwise")
    return terms if terms.is_smooth else terms._replace(domain=domain_of(dist))


def domain_of(dist: DistributionImpl) -> Domain | None:
    if not dist.has_density:  # It may have an atom on an edge of its support.
        return None
    lower, upper, discrete = map(jax.tree.leaves, dist.support_set()[:3])
    return Domain(lower, upper, tuple(map(bool, discrete)))


def at_own_draws(log_density: Array) -> Array:
    """Mark a log-density as that of the points' own distribution, whose edges they never cross."""
    return checkpoint_name(log_density, PROPOSAL_DENSITY)


def draw_for(
    terms: Terms, draw: Callable[[Gradient], Scored], gradient: Gradient = "auto"
) -> Scored:
    """Points at which to evaluate `terms`, and their scores, by the estimator that was asked for.

    `draw` takes the `prefers` of a `Route`.
    """
    if gradient == "auto" and terms.is_smooth:
        return draw("auto")
    points, scores = draw("score" if gradient == "auto" else gradient)
    if gradient == "score":
        scores = refuse_gradient(scores, points, _NO_SCORE)
    elif gradient == "pathwise":
        scores = refuse_gradient(lax.stop_gradient(scores), scores, _NO_PROMISED_PATH)
    # What moves even when the points are held needs the guard, whichever estimator is chosen.
    guard = guard_jumps(terms, points).astype(scores.dtype)
    if gradient == "auto":
        points, scores = _by_continuity(terms, (points, scores), draw("auto"))
    return points, scores + guard


def steering(conditionals: list[Conditional], point: Shapes) -> Program:
    """From x to no log weight, and values that jump wherever a conditional distribution does."""

    def parameters(given: Conditional, x: Point) -> PyTree:
        dist = given(x)
        has_closures = any(
            isinstance(x, Proxy) for x in jax.tree.leaves(dist, is_leaf=is_partitioned)
        )
        return given.read(_parameters, x) if has_closures else _parameters(dist)

    return Program.trace(
        "conditional", lambda x: (None, [parameters(given, x) for given in conditionals]), point
    )


def _parameters(dist: DistributionImpl) -> PyTree:
    if not dist.has_density:
        return _constants_in(_sampler(dist, False), -1)
    density = Program.trace("log_prob", dist.log_pdf, dist.point_type())
    if dist.is_pathwise or dist.static_support().is_known:
        return _constants_in(density, -1)
    # A function that closes over x may do its own comparing.
    return density(jax.tree.map(lambda y: jnp.ones(y.shape, y.dtype), dist.point_type()))


def scored(dist: DistributionImpl, route: Route) -> DistributionImpl:
    """The same draws, each paired with its score."""
    if isinstance(dist, Product):
        factors = tuple(scored(factor, route) for factor in dist.factors)
        flat = Product(factors, jax.tree.structure([0] * len(factors)))
        return _Mapped(flat, (), _Gather(dist._structure))  # type: ignore[arg-type]
    if isinstance(dist, Mixture):
        # Each component carries the score of its own choice: the one that was really made.
        shares = zip(dist.components, jax.nn.log_softmax(dist.logits), strict=True)
        parts = tuple(_Mapped(scored(part, route), share, _chosen) for part, share in shares)
        return dist._replace(logits=lax.stop_gradient(dist.logits), components=parts)
    if isinstance(dist, Transformed):
        forward = Program.trace(
            "forward", lambda x: (None, dist.forward(x)), dist.base.point_type()
        )
        return _Mapped(_scored_before(forward, dist.base, route), dist, _transformed)
    if isinstance(dist, Joint):
        then = None if route.is_bare else steering([dist._given], dist.marginal.point_type())
        marginal = _scored_before(then, dist.marginal, route)
        return _Mapped(Joint(marginal, lambda x: scored(dist._given(x[0]), route)), (), _paired)
    return _scored_leaf(dist, route)


def _scored_before(then: Program | None, dist: DistributionImpl, route: Route) -> DistributionImpl:
    """For draws that go on through `then`, perhaps one at a time. A step there holds them."""
    if then is None or route.is_bare or (terms := terms_under(dist, then, route.prefers)).is_smooth:
        return scored(dist, route)
    is_held = terms.has_steps_or_kinks and not terms.is_promised
    drawn = scored(dist, route._replace(prefers="score") if is_held else route)
    return _Mapped(drawn, guard_jumps(terms, drawn.draw_batch(FIXED_KEY, _PILOT)[0]), _guarded)


def _scored_leaf(dist: DistributionImpl, route: Route) -> DistributionImpl:
    is_held = route.prefers == "score"
    if dist.is_pathwise and not (is_held and dist.has_density):
        return _Mapped(dist, (), _follow)
    sampler = _sampler(dist, route.from_uniforms)
    analysis, discrete = (
        analysis_of_sampler(sampler),
        jax.tree.leaves(dist.static_support().discrete),
    )
    total = Reach() if dist.is_pathwise else analysis.total
    # A table of whole numbers may stand for a parameter, which then seems not to matter at all.
    by_step = analysis.moving_a_jump(total.sites)
    has_leaps = bool((by_step | total.at_all & ~total.smoothly) & ~analysis.varying)
    leaps = _constants_in(sampler, by_step | ~total.smoothly) if has_leaps else []
    vouched = _constants_in(sampler, analysis.moving_a_jump(total.searched) | total.stopped)
    if not dist.has_density:
        return _Mapped(dist, (leaps, vouched), _follow_warily)
    if not (has_leaps or vouched or is_held):
        return _Mapped(dist, (), _follow)
    may_follow = not has_leaps or (dist.states_pathwise and not any(discrete))
    if may_follow and route.prefers == "pathwise":
        return _Mapped(dist, ([], leaps + vouched), _follow_warily)

    pairs = zip(analysis.outputs, discrete, strict=True)
    atoms = Reach.union(reach for reach, is_atomic in pairs if is_atomic)
    edges = _constants_in(sampler, atoms.smoothly) + ([] if all(discrete) else edges_of(dist))
    if may_follow and edges:
        return _Mapped(dist, (dist, edges, leaps + vouched), _follow_if_edges_move)
    return _Mapped(dist, (dist, edges), _hold, is_frozen=True)


def _constants_in(program: Program, mask: int) -> list[Array]:
    """The floating constants in the set, which are those that could be differentiated."""
    return [x for i, x in enumerate(program.constants) if mask >> i & 1 and is_float(x)]


def _sampler(dist: DistributionImpl, from_uniforms: bool) -> Program:
    if from_uniforms:
        u = jax.ShapeDtypeStruct((dist.uniform_dim,), jnp.result_type(float))
        return Program.trace("the quantile function", dist.point_from_uniform, u)
    return Program.trace("sample", lambda key: dist.draw_batch(key, 1), RAW_KEY)


def edges_of(dist: DistributionImpl) -> list[Array]:
    """The parameters that may move a jump of the density."""
    if isinstance(dist, Product | Mixture):
        parts = dist.factors if isinstance(dist, Product) else dist.components
        return [edge for part in parts for edge in edges_of(part)]
    if dist.is_pathwise and dist.static_support().is_known:
        return jax.tree.leaves(dist.support_set()[:2])
    density = Program.trace("log_prob", dist.log_pdf, dist.point_type())
    analysis = density.analysis(discrete=[False] * len(density.arguments))
    return _constants_in(density, analysis.moving_a_jump(analysis.total.sites))


class _Mapped(DistributionImpl):
    """The points of `base` as `function(context, point)`, from the same random stream."""

    base: DistributionImpl
    context: PyTree
    function: Callable[[PyTree, Point], Scored] = static()
    is_frozen: bool = static(default=False)  # The sampler itself may have no derivative.

    @property
    def uniform_dim(self) -> int:
        return self.base.uniform_dim

    @property
    def can_stack(self) -> bool:  # type: ignore[override]
        return self.base.can_stack and self.function is not _transformed

    def _run(self, sampler: Callable[[Array], Points], noise: Array) -> Points:
        if not self.is_frozen:
            return sampler(noise)
        return lax.stop_gradient(Program.trace("sample", sampler, noise))(lax.stop_gradient(noise))

    def _each(self, points: Points) -> Scored:
        return jax.vmap(functools.partial(self.function, self.context))(points)

    def draw_batch(self, key: RawKey, count: int) -> Scored:
        return self._each(self._run(lambda key: self.base.draw_batch(key, count), key))

    def draw_stacked(self, key: RawKey) -> Scored:
        return jax.vmap(self.function)(self.context, self._run(self.base.draw_stacked, key))

    def point_from_uniform(self, u: Array) -> Scored:
        return self.function(self.context, self._run(self.base.point_from_uniform, u))

    def batch_from_uniforms(self, u: Array) -> Scored:
        return self._each(self._run(self.base.batch_from_uniforms, u))


def _no_score() -> Array:
    return jnp.zeros((), jnp.result_type(float))


def _follow(_: object, x: Point) -> Scored:
    return x, _no_score()


def _follow_warily(context: tuple[list[Array], list[Array]], x: Point) -> Scored:
    leaps, vouched = context
    x = _first_order_only(x, vouched) if vouched else x
    return refuse_gradient((x, _no_score()), leaps, _NO_DENSITY)


def _hold(context: tuple[DistributionImpl, list[Array]], x: Point) -> Scored:
    (dist, edges), x = context, lax.stop_gradient(x)
    score = score_term(dist.log_pdf(x)).astype(_no_score().dtype)
    if not (dist.is_pathwise and dist.static_support().is_known):
        # A second derivative also needs the density to have no kink that moves, as Laplace's has.
        density = Program.trace("log_prob", lambda y: (dist.log_pdf(y), ()), x)
        terms = Terms(density, only_kinks=True)
        terms = terms if terms.is_smooth else terms._replace(domain=domain_of(dist))
        score += guard_jumps(terms, jax.tree.map(lambda leaf: leaf[None], x))
    return x, refuse_gradient(score, edges, _MOVING_SUPPORT)


def _follow_if_edges_move(
    context: tuple[DistributionImpl, list[Array], list[Array]], x: Point
) -> Scored:
    dist, edges, vouched = context
    return _by_movement(edges, _follow_warily(([], vouched), x), _hold((dist, edges), x))


def _chosen(log_share: Array, part: Scored) -> Scored:
    return part[0], part[1] + score_term(log_share).astype(part[1].dtype)


def _transformed(dist: Transformed, part: Scored) -> Scored:
    return dist._image(part[0]), part[1]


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
def _by_continuity(terms: Terms, held: Scored, followed: Scored) -> Scored:
    """The two routes give the same points and scores, and differ only in their derivatives."""
    return followed


def _by_continuity_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    terms, held, followed = primals
    moving = sum(1 << i for i, t in enumerate(jax.tree.leaves(tangents[2][0])) if moves(t))
    # If no point moves in either route, the two are the same.
    if not moving or (is_held := may_jump(terms, followed[0], moving)) is True:
        return held, tangents[1]

    def choose(held: PyTree, followed: PyTree) -> PyTree:
        if not (moves(held) or moves(followed)):
            return held
        return jnp.where(is_held, *instantiate_zeros((held, followed)))

    chosen = jax.tree.map(functools.partial(jnp.where, is_held), held, followed)
    return chosen, jax.tree.map(choose, *tangents[1:])


@with_rule
def _first_order_only(x: Point, parameters: list[Array]) -> Point:
    return x


def _first_order_only_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    if not moves(tangents[1]):
        return _first_order_only(*primals), tangents[0]
    one = refuse_gradient(jnp.float32(1), primals[1], _FIRST_ORDER_ONLY)
    scaled = jax.tree.map(lambda t: t * one if moves(t) else t, tangents[0])
    return primals[0], scaled


_by_movement.defjvp(_by_movement_jvp, symbolic_zeros=True)
_by_continuity.defjvp(_by_continuity_jvp, symbolic_zeros=True)
_first_order_only.defjvp(_first_order_only_jvp, symbolic_zeros=True)
