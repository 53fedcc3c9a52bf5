"""The choice between the score-function and the pathwise estimator of a derivative.

The score-function estimator keeps a draw fixed, and gives it a score that the caller adds to its
log weight. That is right at every order for any function of the point, unless the support moves.
The pathwise estimator lets the draw move with its parameters. It has less variance, and is used
where the draw is smooth in them and what is done with it has been established to be continuous.
Where neither is known to be right, the derivative is refused.
"""

import functools
from collections.abc import Callable
from typing import get_args

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxmc._core.arguments import check_option
from jaxmc._core.gradients.jumps import Domain, Terms, guard_jumps, may_jump
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.gradients.rules import instantiate_zeros, is_float, moves, with_rule
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.record import static
from jaxmc._core.regularity.analysis import Reach
from jaxmc._core.regularity.graph import PROPOSAL_DENSITY
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree, RawKey
from jaxmc.distributions._impl import FIXED_KEY, RAW_KEY, DistributionImpl, Gradient, Route, Scored
from jaxmc.distributions._support import analysis_of_sampler

_NUM_PILOT_DRAWS = 256
_NO_SCORE = (
    "gradient='score' keeps the points fixed, but the differentiated parameter moves them: it sets "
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


def check_gradient(gradient: Gradient) -> None:
    check_option("gradient", gradient, get_args(Gradient))


def draw_bare(
    distribution: DistributionImpl,
    draw: Callable[[DistributionImpl], Scored],
    *,
    from_uniforms: bool,
) -> Points:
    """Return `draw(distribution)`, and refuse any derivative that would need a score."""
    points, scores = draw(scored(distribution, Route(from_uniforms, "pathwise", is_bare=True)))
    return refuse_gradient(points, scores, _NO_PATH)


def terms_under(dist: DistributionImpl, program: Program, gradient: Gradient = "auto") -> Terms:
    """Describe a function of the distribution's points, with their support if it could matter."""
    terms = Terms(program, None, is_promised=gradient == "pathwise")
    return terms if terms.is_smooth else terms._replace(domain=domain_of(dist))


def domain_of(dist: DistributionImpl) -> Domain | None:
    if not dist.has_density:  # It may have an atom on an edge of its support.
        return None
    support = dist.support_set()
    discrete = tuple(map(bool, jax.tree.leaves(support.discrete)))
    return Domain(jax.tree.leaves(support.lower), jax.tree.leaves(support.upper), discrete)


def at_own_draws(log_density: Array) -> Array:
    """Mark a log-density as that of the points' own distribution, whose edges they never cross."""
    return checkpoint_name(log_density, PROPOSAL_DENSITY)


def draw_for(
    terms: Terms, draw: Callable[[Gradient], Scored], gradient: Gradient = "auto"
) -> Scored:
    """Draw points at which to evaluate `terms`, and their scores, for the chosen estimator.

    `draw` takes the `prefers` of a `Route`.
    """
    if gradient == "auto" and terms.is_smooth:
        return draw("auto")
    points, scores = draw("score" if gradient == "auto" else gradient)
    if gradient == "score":
        scores = refuse_gradient(scores, points, _NO_SCORE)
    elif gradient == "pathwise":
        scores = refuse_gradient(lax.stop_gradient(scores), scores, _NO_PROMISED_PATH)
    # Some points move even under the score function, so both estimators need the guard.
    guard = guard_jumps(terms, points).astype(scores.dtype)
    if gradient == "auto":
        points, scores = _by_continuity(terms, (points, scores), draw("auto"))
    return points, scores + guard


def scored(dist: DistributionImpl, route: Route) -> DistributionImpl:
    """Return a distribution with the same draws, each paired with its score."""
    return dist.scored_from_parts(route) or _scored_whole(dist, route)


def scored_before(then: Program | None, dist: DistributionImpl, route: Route) -> DistributionImpl:
    """Score draws that go on through `then`. If that has a step, the score function is used."""
    if then is None or route.is_bare or (terms := terms_under(dist, then, route.prefers)).is_smooth:
        return scored(dist, route)
    needs_score = terms.has_steps_or_kinks and not terms.is_promised
    drawn = scored(dist, route._replace(prefers="score") if needs_score else route)
    guard = guard_jumps(terms, drawn.draw_batch(FIXED_KEY, _NUM_PILOT_DRAWS)[0])
    return MappedDraws(drawn, guard, add_to_score)


def _scored_whole(dist: DistributionImpl, route: Route) -> DistributionImpl:
    """Choose the estimator for a distribution that has no parts, from its sampler's operations."""
    wants_score = route.prefers == "score"
    if dist.is_pathwise and not (wants_score and dist.has_density):
        return MappedDraws(dist, (), _pathwise)
    discrete = jax.tree.leaves(dist.static_support().discrete)
    if dist.is_pathwise and not any(discrete):  # There is nothing to learn from its sampler.
        if edges := edges_of(dist):
            return MappedDraws(dist, (dist, edges, []), _pathwise_if_edges_move)
        return MappedDraws(dist, (dist, edges), _score_function, is_frozen=True)
    sampler = _sampler(dist, route.from_uniforms)
    analysis = analysis_of_sampler(sampler)
    total = Reach() if dist.is_pathwise else analysis.total
    # A table of whole numbers may stand for a parameter, which then seems not to matter at all.
    by_step = analysis.moving_a_jump(total.sites)
    has_jumps = bool((by_step | total.at_all & ~total.smoothly) & ~analysis.varying)
    # The parameters that make a draw jump, and those whose first derivative alone can be trusted.
    jumping = _constants_in(sampler, by_step | ~total.smoothly) if has_jumps else []
    first_order = _constants_in(sampler, analysis.moving_a_jump(total.searched) | total.stopped)
    if not dist.has_density:
        return MappedDraws(dist, (jumping, first_order), _pathwise_with_limits)
    if not (has_jumps or first_order or wants_score):
        return MappedDraws(dist, (), _pathwise)
    allows_pathwise = not has_jumps or (dist.library_claims_pathwise and not any(discrete))
    if allows_pathwise and route.prefers == "pathwise":
        return MappedDraws(dist, ([], jumping + first_order), _pathwise_with_limits)

    pairs = zip(analysis.outputs, discrete, strict=True)
    atoms = Reach.union(reach for reach, is_atomic in pairs if is_atomic)
    edges = _constants_in(sampler, atoms.smoothly) + ([] if all(discrete) else edges_of(dist))
    if allows_pathwise and edges:
        return MappedDraws(dist, (dist, edges, jumping + first_order), _pathwise_if_edges_move)
    return MappedDraws(dist, (dist, edges), _score_function, is_frozen=True)


def _constants_in(program: Program, mask: int = -1) -> list[Array]:
    """Return the floating constants whose bits are set in `mask`. Only they have derivatives."""
    return [x for i, x in enumerate(program.constants) if mask >> i & 1 and is_float(x)]


def _sampler(dist: DistributionImpl, from_uniforms: bool) -> Program:
    if from_uniforms:
        u = jax.ShapeDtypeStruct((dist.uniform_dim,), jnp.result_type(float))
        return Program.trace("the quantile function", dist.point_from_uniform, u)
    return Program.trace("sample", lambda key: dist.draw_batch(key, 1), RAW_KEY)


def edges_of(dist: DistributionImpl) -> list[Array]:
    """Return the parameters that may move a jump of the density."""
    if (edges := dist.edges_from_parts()) is not None:
        return edges
    if dist.is_pathwise and dist.static_support().is_known:
        return jax.tree.leaves(dist.support_set().ends)
    density = Program.trace("log_prob", dist.log_pdf, dist.point_type())
    analysis = density.analysis(discrete=[False] * len(density.arguments))
    return _constants_in(density, analysis.moving_a_jump(analysis.total.sites))


def parameters_of(dist: DistributionImpl) -> PyTree:
    """Return values that jump whenever the distribution does, as what it depends on changes."""
    if not dist.has_density:
        constants = _sampler(dist, False).constants
        return [x for x in constants if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
    density = Program.trace("log_prob", dist.log_pdf, dist.point_type())
    if dist.is_pathwise or dist.static_support().is_known:
        return _constants_in(density)
    # A user's density may itself compare the values that it closes over, so evaluate it.
    return density(jax.tree.map(lambda y: jnp.ones(y.shape, y.dtype), dist.point_type()))


class MappedDraws(DistributionImpl):
    """The values `function(context, x)` at the draws x of `base`, from the same random stream."""

    base: DistributionImpl
    context: PyTree
    function: Callable[[PyTree, Point], Scored] = static()
    is_frozen: bool = static(default=False)  # Stop gradients, since the sampler may have none.
    may_stack: bool = static(default=True)

    @property
    def uniform_dim(self) -> int:
        return self.base.uniform_dim

    @property
    def can_stack(self) -> bool:  # type: ignore[override]
        return self.base.can_stack and self.may_stack

    def _run(self, sampler: Callable[[Array], Points], noise: Array) -> Points:
        if not self.is_frozen:
            return sampler(noise)
        return lax.stop_gradient(Program.trace("sample", sampler, noise))(lax.stop_gradient(noise))

    def draw_batch(self, key: RawKey, count: int) -> Scored:
        points = self._run(lambda key: self.base.draw_batch(key, count), key)
        return jax.vmap(functools.partial(self.function, self.context))(points)

    def draw_stacked(self, key: RawKey) -> Scored:
        return jax.vmap(self.function)(self.context, self._run(self.base.draw_stacked, key))

    def point_from_uniform(self, u: Array) -> Scored:
        return self.function(self.context, self._run(self.base.point_from_uniform, u))

    def batch_from_uniforms(self, u: Array) -> Scored:
        points = self._run(self.base.batch_from_uniforms, u)
        return jax.vmap(functools.partial(self.function, self.context))(points)


def add_to_score(term: Array, draw: Scored) -> Scored:
    x, score = draw
    return x, score + term.astype(score.dtype)


def _pathwise(_: object, x: Point) -> Scored:
    return x, jnp.zeros((), jnp.result_type(float))


def _pathwise_with_limits(context: tuple[list[Array], list[Array]], x: Point) -> Scored:
    jumping, first_order = context
    x = _first_order_only(x, first_order) if first_order else x
    return refuse_gradient(_pathwise((), x), jumping, _NO_DENSITY)


def _score_function(context: tuple[DistributionImpl, list[Array]], x: Point) -> Scored:
    (dist, edges), x = context, lax.stop_gradient(x)
    score = score_term(dist.log_pdf(x)).astype(jnp.result_type(float))
    if not (dist.is_pathwise and dist.static_support().is_known):
        # A second derivative also needs the density to have no kink that moves, as Laplace's has.
        density = Program.trace("log_prob", lambda y: (dist.log_pdf(y), ()), x)
        terms = Terms(density, only_kinks=True)
        terms = terms if terms.is_smooth else terms._replace(domain=domain_of(dist))
        score += guard_jumps(terms, jax.tree.map(lambda leaf: leaf[None], x))
    return x, refuse_gradient(score, edges, _MOVING_SUPPORT)


def _pathwise_if_edges_move(
    context: tuple[DistributionImpl, list[Array], list[Array]], x: Point
) -> Scored:
    dist, edges, first_order = context
    pathwise = _pathwise_with_limits(([], first_order), x)
    return _by_movement(edges, pathwise, _score_function((dist, edges), x))


@with_rule
def _by_movement(edges: list[Array], pathwise: Scored, by_score: Scored) -> Scored:
    """Be pathwise if an edge is being differentiated, which only a derivative rule can know."""
    return pathwise


@functools.partial(_by_movement.defjvp, symbolic_zeros=True)
def _by_movement_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    chosen = 1 if moves(tangents[0]) else 2
    return primals[chosen], tangents[chosen]


@with_rule
def _by_continuity(terms: Terms, by_score: Scored, pathwise: Scored) -> Scored:
    """Be pathwise unless `terms` may jump. The two choices differ only in their derivatives."""
    return pathwise


@functools.partial(_by_continuity.defjvp, symbolic_zeros=True)
def _by_continuity_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    terms, by_score, pathwise = primals
    moving = sum(1 << i for i, t in enumerate(jax.tree.leaves(tangents[2][0])) if moves(t))
    # If no point moves, the two estimators are the same.
    if not moving or (needs_score := may_jump(terms, pathwise[0], moving)) is True:
        return by_score, tangents[1]

    def choose(by_score: PyTree, pathwise: PyTree) -> PyTree:
        if not (moves(by_score) or moves(pathwise)):
            return by_score
        return jnp.where(needs_score, *instantiate_zeros((by_score, pathwise)))

    chosen = jax.tree.map(functools.partial(jnp.where, needs_score), by_score, pathwise)
    return chosen, jax.tree.map(choose, *tangents[1:])


@with_rule
def _first_order_only(x: Point, parameters: list[Array]) -> Point:
    return x


@functools.partial(_first_order_only.defjvp, symbolic_zeros=True)
def _first_order_only_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    if not moves(tangents[1]):
        return _first_order_only(*primals), tangents[0]
    one = refuse_gradient(jnp.float32(1), primals[1], _FIRST_ORDER_ONLY)
    scaled = jax.tree.map(lambda t: t * one if moves(t) else t, tangents[0])
    return primals[0], scaled
