"""The public `ParticleFilter`, which takes one observation at a time."""

from collections.abc import Callable

import jax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arguments import (
    check_key,
)
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_data_tree, describe
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import raise_if_failed
from jaxmc._core.types import Count, Numbers, Point, PRNGKey, Proposal, PyTree
from jaxmc._driver.driver import Driver, driven
from jaxmc._kernels.bits import raw_key
from jaxmc.sequential._filter_algorithm import Filter, key_of_steps
from jaxmc.sequential._filter_setup import checked_filter, log_likelihoods
from jaxmc.sequential._filter_state import FilterInfo, FilterState


class ParticleFilter(Record):
    """A particle filter that takes its observations one at a time.

    `particle_filter(key, ...)` is a scan of `step`, with that one key given to `init` and to every
    step. Each step mixes its key with the time and with the key of `init`, so both a fixed key and
    a fresh one at each step are right.

    Args:
        initial: the distribution of state 0, which observation 0 sees. An array is a known state.
        transition: `transition(x, t)` is the distribution of state t, given state t - 1.
        log_likelihood: `log_likelihood(x, y, t)` is the log-density of observation t.
        num_particles: how many particles.
        ess_threshold: as in `particle_filter`.
        method: as in `particle_filter`.
        proposal: as in `particle_filter`.
        log_priority: as in `particle_filter`.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: as in `particle_filter`.

    Raises:
        TypeError: if one of the functions is not callable.
        ValueError: if an option is out of its range.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> key, tracker = jax.random.key(0), mc.ParticleFilter(mc.Normal(), move, seen, 100_000)
        >>> state = tracker.init(key)
        >>> for y in [2.0, 1.0]:
        ...     state, info = tracker.step(key, state, y)
        >>> print(f"{state.weighted.expectation().value:.1f} {state.log_likelihood:.1f}")
        1.0 -3.6
    """

    _filter: Filter
    _mesh: Mesh | None = static()

    def __init__(
        self,
        initial: Proposal,
        transition: Callable[[Point, Array], Proposal],
        log_likelihood: Callable[[Point, PyTree, Array], ArrayLike],
        num_particles: Count,
        *,
        ess_threshold: Numbers = 0.5,
        method: str = "systematic",
        proposal: Callable[[Point, PyTree, Array], Proposal] | None = None,
        log_priority: Callable[[Point, PyTree, Array], ArrayLike] | None = None,
        throw: bool = True,
        mesh: Mesh | None = None,
    ) -> None:
        algorithm = checked_filter(
            (initial, transition, log_likelihood),
            num_particles,
            ess_threshold=ess_threshold,
            scheme=method,
            proposal=proposal,
            log_priority=log_priority,
            throw=throw,
        )
        self._set(_filter=algorithm, _mesh=check_mesh(mesh))

    def init(self, key: PRNGKey) -> FilterState:
        """Draw the particles of state 0, which the first step will weigh.

        Args:
            key: a JAX key.

        Returns:
            A `FilterState`.

        Raises:
            ValueError: if `transition` changes the shape of a state.

        Examples:
            >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
            >>> print(mc.ParticleFilter(mc.Normal(), move, seen, 1000).init(jax.random.key(0)).ess)
            1000.0
        """
        check_key(key)
        return raise_if_failed(_init(key, self._filter), self._filter.throw)

    def step(
        self, key: PRNGKey, state: FilterState, observation: PyTree
    ) -> tuple[FilterState, FilterInfo]:
        """Move the particles to the next time, and weigh them by its observation.

        In a Python loop, call `jax.jit(tracker.step)`. An eager call traces the model every time.

        Args:
            key: a JAX key.
            state: from `init` or from the last step. It may come from a filter with other
                parameters, but for a gradient, `init` and the first step need the same `initial`.
            observation: an array or a pytree. If it is `None` or NaN, the step is a forecast.

        Returns:
            The new `FilterState`, and a `FilterInfo` about this step.

        Raises:
            SamplingError: if every particle dies, or a weight or priority is NaN.
            ValueError: if the state is a batch, or has another number of particles.

        Examples:
            >>> move, seen = lambda x, t: mc.Normal(x + 5), lambda x, y, t: mc.Normal(x).log_prob(y)
            >>> key, tracker = jax.random.key(0), mc.ParticleFilter(mc.Normal(), move, seen, 10_000)
            >>> state, _ = tracker.step(key, tracker.init(key), 2.0)
            >>> print(f"{tracker.step(key, state, None)[1].mean:.0f}")
            6
        """
        check_key(key)
        if not isinstance(state, FilterState):
            raise TypeError(
                f"state must be a FilterState, from init or step; got {describe(state)}. The call "
                "is state, info = step(key, state, observation)."
            )
        if (shape := state.particles.log_weights.shape) != (count := self._filter.num_particles,):
            raise ValueError(
                f"state must have this filter's {count:,} particles; its weights have shape "
                f"{shape}. For a batch of states, use jax.vmap."
            )
        y = as_data_tree("observation", observation, may_miss=True)
        y = y if jax.tree.leaves(y) else None
        state, info = _step(key, self._filter, state, y, mesh=self._mesh, progress=False)
        raise_if_failed(state, self._filter.throw)
        return state, raise_or_warn(info, throw=False)

    def _shown(self) -> dict[str, str]:
        return {"num_particles": str(self._filter.num_particles)}


@cached_jit
def _init(key: PRNGKey, algorithm: Filter) -> FilterState:
    return algorithm.init(raw_key(key))


@cached_jit
@driven("ParticleFilter")
def _step(
    key: PRNGKey, algorithm: Filter, state: FilterState, y: PyTree, *, driver: Driver
) -> tuple[FilterState, FilterInfo]:
    prediction = algorithm.propose(key_of_steps(state.stream, raw_key(key)), state, y)
    return algorithm.update(state, prediction, log_likelihoods(driver, algorithm.model, prediction))
