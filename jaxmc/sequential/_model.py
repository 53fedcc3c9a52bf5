"""A state-space model: how the particles of one step are drawn and weighted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.gradients.jumps import Terms, guard_jumps
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, trace_log_density
from jaxmc._core.types import Point, Points, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.vmap_control import branch
from jaxmc._proposals.ratio import difference
from jaxmc.distributions._derivatives import at_own_draws, draw_for, scored
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl, Gradient, Route, Scored
from jaxmc.distributions._joint import Conditional, draw_each, steering
from jaxmc.distributions._overrun import overruns


class Observation(NamedTuple):
    # If it is missing, its NaNs are replaced, to keep them out of gradients. It is None if it is
    # known to be missing while tracing.
    y: PyTree
    t: Array
    is_missing: Array


class Model(NamedTuple):
    """The arguments of `particle_filter` that define the model.

    A method that draws also returns a log correction, to be added to the log weights. It holds the
    ratio of the transition to a guided proposal, and the score function where a gradient needs it.
    """

    initial: DistributionImpl
    transition: Partitioned
    log_likelihood: Partitioned
    proposal: Partitioned | None
    log_priority: Partitioned | None

    def observe(self, y: PyTree, t: Array, states: Points) -> Observation:
        """An observation is missing if it is all NaN, or has a NaN that spoils the likelihood."""
        if y is None:
            return Observation(y=None, t=t, is_missing=jnp.array(True))
        is_nan = jnp.concatenate([jnp.isnan(leaf).ravel() for leaf in jax.tree.leaves(y)])
        is_missing = jnp.all(is_nan)
        if is_nan.size > 1:
            x, as_given = jax.tree.map(lambda x: x[0], states), Observation(y, t, jnp.array(False))
            is_missing |= jnp.any(is_nan) & jnp.isnan(self.log_likelihood_at(x, as_given))
        y = jax.tree.map(lambda x: jnp.where(is_missing & jnp.isnan(x), 1, x).astype(x.dtype), y)
        return Observation(y=y, t=t, is_missing=is_missing)

    def log_likelihood_at(self, x: Point, observation: Observation) -> Array:
        return _unless_missing("log_likelihood", self.log_likelihood, x, observation)

    def log_priorities(self, states: Points, observation: Observation) -> Array:
        function = self.log_priority
        assert function is not None
        values = jax.vmap(lambda x: _unless_missing("log_priority", function, x, observation))(
            states
        )
        return lax.stop_gradient(values)

    def draw_initial(self, key: RawKey, count: int) -> Scored:
        """Draw the states at time 0, with scores that suit any function of them."""
        route = Route(from_uniforms=False, prefers="score")
        states, scores = scored(self.initial, route).draw_batch(subkey(key, 0), count)
        return _cast(states, self._state_type()), score_term(scores)

    def can_be_guided(self, states: Points) -> Array:
        """Whether there is no proposal, or else the transition has the density that it needs."""
        if self.proposal is None:
            return jnp.array(True)
        example = jax.tree.map(lambda x: x[0], states)
        return has_sound_density(self.transition, example, "a filter with proposal=")

    def revise_initial(
        self, key: RawKey, states: Points, old_scores: Array, observation: Observation
    ) -> tuple[Points, Array]:
        """Return the results of `draw_initial(key)` with the same values, but new derivatives.

        The best gradient estimator depends on the likelihood, which cannot be traced before there
        is an observation. So `draw_initial` takes the score function, which is always valid. Here
        the same draws are made again, by code that only a derivative runs. The states take their
        derivatives from those, and the log correction, which is zero, swaps in their scores.
        """
        state_type, count = one_row(states), len(jax.tree.leaves(states)[0])
        following = observation._replace(t=jnp.int32(1))
        is_rough = Terms(self._next_parameters(state_type, following)).has_steps_or_kinks

        def draw(prefers: Gradient) -> Scored:
            route = Route(from_uniforms=False, prefers="score" if is_rough else prefers)
            again, scores = scored(self.initial, route).draw_batch(subkey(key, 0), count)
            return _cast(again, state_type), scores

        def log_weight(x: Point) -> tuple[Array, tuple[()]]:
            return self.log_likelihood_at(x, observation), ()

        def with_derivative(x: Array, same: Array) -> Array:
            return lax.stop_gradient(x) + score_term(same) if is_float(x) else x

        again, scores = draw_for(
            Terms(Program.trace("log_likelihood", log_weight, state_type)), draw
        )
        correction = score_term(scores) - old_scores
        return jax.tree.map(with_derivative, states, again), correction

    def draw_next(self, key: RawKey, old: Points, observation: Observation) -> tuple[Points, Array]:
        """Draw each particle's next state, and return their log correction too."""
        transition, state_type = transition_at(self.transition, observation.t), one_row(old)
        parameters = Terms(self._next_parameters(state_type, observation))
        is_rough, guard = parameters.has_steps_or_kinks, guard_jumps(parameters, old)

        def draw_from(conditional: Conditional) -> tuple[Points, Array]:
            def log_ratio(x: Point, new: Point) -> Array:
                log_guide = at_own_draws(conditional(x).log_pdf(new))
                return difference(transition(x).log_pdf(new), log_guide)

            def log_weight(pair: tuple[Point, Point]) -> tuple[Array, tuple[()]]:
                value = self.log_likelihood_at(pair[1], observation)
                return value if conditional is transition else value + log_ratio(*pair), ()

            def draw(prefers: Gradient) -> Scored:
                route = Route(from_uniforms=False, prefers="score" if is_rough else prefers)
                new, scores = draw_each(key, lambda x: scored(conditional(x), route), old)
                return (old, _cast(new, state_type)), scores

            # The gradient estimator is chosen by how smooth the whole log weight is.
            terms = Program.trace("log_likelihood", log_weight, (state_type, state_type))
            (_, new), scores = draw_for(Terms(terms), draw)
            new = materialize(new)  # Or else the likelihood would draw them a second time.
            # The widest float suits both branches below, whatever the types in the model.
            correction = (scores + guard).astype(jnp.result_type(float))
            if conditional is not transition:
                correction += jax.vmap(log_ratio)(old, new)
            return new, correction

        if self.proposal is None or observation.y is None:
            return draw_from(transition)
        guide = self._guide(observation)
        return branch(
            observation.is_missing, lambda: draw_from(transition), lambda: draw_from(guide)
        )

    def _guide(self, observation: Observation) -> Conditional:
        assert self.proposal is not None
        return Conditional(self.proposal, "what proposal returns", (observation.y, observation.t))

    def _next_parameters(self, state_type: Shapes, observation: Observation) -> Program:
        """Trace the function from a state to the parameters of the next state's distribution."""
        is_guided = self.proposal is not None and observation.y is not None
        guides = [self._guide(observation)] if is_guided else []
        return steering([transition_at(self.transition, observation.t), *guides], state_type)

    def _state_type(self) -> Shapes:
        """Find a type that holds both the first state and later ones, since a scan must keep it."""
        first, transition = self.initial.point_type(), transition_at(self.transition, jnp.int32(1))
        later = one_row(jax.eval_shape(lambda x: transition(x).draw_batch(FIXED_KEY, 1), first))
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape), tree) for tree in (first, later)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"transition must keep the shape of a state, {shapes[0]}; got {shapes[1]}."
            )
        return jax.tree.map(
            lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.result_type(a, b)), first, later
        )


def transition_at(transition: Partitioned, t: Array) -> Conditional:
    """Return the function from state t - 1 to the distribution of state t."""
    return Conditional(transition, "what transition returns", (t,), needs_noise=False)


def has_sound_density(transition: Partitioned, x: Point, user: str) -> Array:
    """Whether the transition's density can be used at points that it did not draw.

    It raises an error instead where the answer is known while tracing. `user` names the call.
    """
    distribution = transition_at(transition, jnp.int32(1))(x)
    if not distribution.has_density:
        raise TypeError(
            f"{user} needs the density of the transition, but what transition returns has none. "
            "Give every part of the state some noise, and pass log_prob= to any Custom. Only the "
            "bootstrap filter, with no proposal=, works without that density."
        )
    return jnp.logical_not(overruns("what transition returns", distribution, "a proposal"))


def _unless_missing(name: str, function: Partitioned, x: Point, observation: Observation) -> Array:
    """Evaluate a log-density `function(x, y, t)`, which is 0 for a missing observation."""
    if observation.y is None:
        return jnp.zeros((), jnp.float32)
    program = trace_log_density(name, lambda x: function(x, observation.y, observation.t), x)
    return jnp.where(observation.is_missing, 0, program(x))


def _cast(points: Points, state_type: Shapes) -> Points:
    return jax.tree.map(lambda x, like: x.astype(like.dtype), points, state_type)
