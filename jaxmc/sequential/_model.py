"""A state-space model: how its particles are drawn and weighed at one step."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.gradients.jumps import Terms, guard_jumps
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, trace_log_density
from jaxmc._core.types import Point, Points, PyTree, RawKey, Shapes
from jaxmc._kernels.vmap_control import branch
from jaxmc._proposals.ratio import difference
from jaxmc.distributions._derivatives import at_own_draws, draw_for, scored
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl, Gradient, Route, Scored
from jaxmc.distributions._joint import Conditional, draw_each, steering
from jaxmc.distributions._overrun import overruns

Observation: TypeAlias = PyTree  # Of one step.


class Model(NamedTuple):
    initial: DistributionImpl
    transition: Partitioned
    log_likelihood: Partitioned
    proposal: Partitioned | None
    log_priority: Partitioned | None


def begin(key: RawKey, model: Model, y: Observation, size: int) -> tuple[Points, Array, Array]:
    """The first particles, their log weights, and whether the observation was skipped."""
    state, t = _state_type(model), jnp.int32(0)
    some = _as_states(model.initial.draw_batch(key, 1), state)
    y, skip = prepare(model, some, y, t)
    is_rough = Terms(_steering(model, state, y, t + 1)).has_steps_or_kinks

    def draw(prefers: Gradient) -> Scored:
        x, scores = scored(
            model.initial, Route(False, "score" if is_rough else prefers)
        ).draw_batch(key, size)
        return _as_states(x, state), scores

    terms = Program.trace("log_likelihood", lambda x: (_one(model, x, y, t, skip), ()), state)
    particles, scores = draw_for(Terms(terms), draw)
    log_weights = jax.vmap(terms)(particles)[0] + scores
    if model.proposal is not None:  # The transition's density is then used at another law's draws.
        prior = _given("transition", model.transition, t + 1)(jax.tree.map(lambda x: x[0], some))
        failed = overruns("what transition returns", prior, "a proposal")
        log_weights = jnp.where(failed, jnp.nan, log_weights)
    return particles, log_weights, skip


def prepare(model: Model, particles: Points, y: Observation, t: Array) -> tuple[Observation, Array]:
    """Whether the observation is missing, and then a stand-in that keeps NaN out of gradients."""
    gaps = jnp.concatenate([jnp.isnan(leaf).ravel() for leaf in jax.tree.leaves(y)])
    skip = jnp.all(gaps)
    if gaps.size > 1:
        one = jax.tree.map(lambda leaf: leaf[0], particles)
        skip |= jnp.any(gaps) & jnp.isnan(_one(model, one, y, t, jnp.array(False)))
    return jax.tree.map(
        lambda leaf: jnp.where(skip & jnp.isnan(leaf), 1, leaf).astype(leaf.dtype), y
    ), skip


def each(
    name: str, function: Partitioned, particles: Points, y: Observation, t: Array, skip: Array
) -> Array:
    def one(x: Point) -> Array:
        return trace_log_density(name, lambda x: function(x, y, t), x)(x)

    return jnp.where(skip, 0, jax.vmap(one)(particles))


def advance(
    key: RawKey, model: Model, old: Points, y: Observation, t: Array, skip: Array
) -> tuple[Points, Array]:
    """The next states, and what they add to the log weights."""
    prior, state = _given("transition", model.transition, t), one_row(old)
    steers = Terms(_steering(model, state, y, t))
    is_rough, guard = steers.has_steps_or_kinks, guard_jumps(steers, old)

    def draw_from(given: Callable[[Point], DistributionImpl]) -> tuple[Points, Array]:
        def gain(pair: tuple[Point, Point]) -> tuple[Array, tuple[()]]:
            x, new = pair
            log_weight = _one(model, new, y, t, skip)
            if given is not prior:
                log_guide = at_own_draws(given(x).log_pdf(new))
                log_weight += difference(prior(x).log_pdf(new), log_guide)
            return log_weight, ()

        def draw(prefers: Gradient) -> Scored:
            route = Route(False, "score" if is_rough else prefers)
            new, scores = draw_each(key, lambda x: scored(given(x), route), old)
            return (old, _as_states(new, state)), scores

        terms = Program.trace("log_likelihood", gain, (state, state))
        (_, new), scores = draw_for(Terms(terms), draw)
        new = materialize(new)  # Or else the likelihood would draw them a second time.
        return new, jax.vmap(terms)((old, new))[0] + (scores + guard)

    if model.proposal is None:
        return draw_from(prior)
    guided = _given("proposal", model.proposal, y, t)
    return branch(skip, lambda: draw_from(prior), lambda: draw_from(guided))


def _one(model: Model, x: Point, y: Observation, t: Array, skip: Array) -> Array:
    program = trace_log_density("log_likelihood", lambda x: model.log_likelihood(x, y, t), x)
    return jnp.where(skip, 0, program(x))


def _given(name: str, function: Partitioned, *arguments: PyTree) -> Conditional:
    return Conditional(function, f"what {name} returns", arguments)


def _steering(model: Model, state: PyTree, y: Observation, t: Array) -> Program:
    dists = [_given("transition", model.transition, t)]
    if model.proposal is not None:
        dists.append(_given("proposal", model.proposal, y, t))
    return steering(dists, state)


def _state_type(model: Model) -> Shapes:
    """Wide enough for the first state and for what the transition gives, as a scan must keep it."""
    first, given = model.initial.point_type(), _given("transition", model.transition, jnp.int32(1))
    later = one_row(jax.eval_shape(lambda x: given(x).draw_batch(FIXED_KEY, 1), first))
    shapes = [jax.tree.map(lambda leaf: str(leaf.shape), tree) for tree in (first, later)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"transition must keep the shape of a state, {shapes[0]}; got {shapes[1]}."
        )
    return jax.tree.map(
        lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.result_type(a, b)), first, later
    )


def _as_states(points: Points, state: PyTree) -> Points:
    return jax.tree.map(lambda x, like: x.astype(like.dtype), points, state)
