"""What `particle_filter` and `ParticleFilter` share: their arguments, and their `evaluate`."""

import functools
from collections.abc import Callable

import jax
from jax import Array

from jaxmc._core.arguments import as_count, as_scalar, check_callable, check_option, require
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, Numbers, Proposal, PyTree
from jaxmc._driver.driver import Driver
from jaxmc._kernels.offspring import SCHEMES
from jaxmc.distributions._product import with_point_masses
from jaxmc.sequential._filter_algorithm import Filter, Prediction
from jaxmc.sequential._model import Model

_Function = Callable[..., PyTree]


def checked_filter(
    model: tuple[Proposal, _Function, _Function],
    num_particles: Count,
    *,
    ess_threshold: Numbers,
    scheme: str,
    proposal: _Function | None,
    log_priority: _Function | None,
    throw: bool,
) -> Filter:
    """Check a filter's arguments. `model` holds `initial`, `transition` and `log_likelihood`."""

    def wrapped(name: str, function: _Function) -> Partitioned:
        check_callable(name, function)
        return Partitioned(function, name)

    initial, transition, log_likelihood = model
    check_option("method", scheme, SCHEMES)
    fraction = as_scalar("ess_threshold", ess_threshold)
    fraction = require("ess_threshold", "from 0 to 1", lambda x: (x >= 0) & (x <= 1), fraction)
    return Filter(
        model=Model(
            transition=wrapped("transition", transition),
            log_likelihood=wrapped("log_likelihood", log_likelihood),
            proposal=None if proposal is None else wrapped("proposal", proposal),
            log_priority=None if log_priority is None else wrapped("log_priority", log_priority),
            initial=with_point_masses("initial", initial),
        ),
        ess_threshold=fraction,
        num_particles=as_count("num_particles", num_particles),
        scheme=scheme,
        throw=bool(throw),
    )


def log_likelihoods(driver: Driver, model: Model, prediction: Prediction) -> Array:
    """Evaluate the likelihood of the observation at each of the predicted particles."""
    at_one = functools.partial(model.log_likelihood_at, observation=prediction.observation)
    return driver.spread(jax.vmap(at_one), prediction.particles.states)
