"""Quick measures of a batch of importance weights, which steer the adaptation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._kernels.reductions import top_values
from jaxmc._numerics.weights import effective_size, log_mean, scale_weights

_FEWEST_EFFECTIVE = 100  # Capped weights have at least this ESS, if so many are positive.


class Quality(NamedTuple):
    """How even some weights are."""

    efficiency: Array  # The effective sample size for each draw.
    # sum(w^4) / sum(w^2)^2, which is 1 over the ESS of the squared weights. It is 1 / n for equal
    # weights, and stays large if their tail is heavy, since a few then make up most of the
    # variance.
    instability: Array


def quality_of(log_weights: Array) -> Quality:
    scaled = scale_weights(log_weights)
    efficiency = effective_size(scaled.weights) / len(log_weights)
    efficiency = jnp.where(jnp.isfinite(scaled.log_scale), efficiency, 0)
    return Quality(efficiency, instability=1 / effective_size(scaled.weights**2))


def mass_in(is_counted: Array, log_weights: Array, log_normalizer: Array) -> Array:
    """Estimate the mass at some points of an importance sample, over the normaliser.

    The largest term is left out, since one lucky draw proves little.
    """
    terms = jnp.exp(jnp.minimum(log_weights - log_normalizer, 40)) / len(log_weights)
    terms = jnp.where(is_counted, terms, 0)
    return jnp.sum(terms.at[jnp.argmax(terms)].set(0))


class Capped(NamedTuple):
    """Weights with the largest cut down, so that no few points decide a fit."""

    weights: Array  # They sum to 1.
    ess: Array  # It is 0 if no weight is positive.
    log_mean: Array  # Of the capped weights. It errs below the log normaliser.


def capped(log_weights: Array) -> Capped:
    """Cap at the hundredth largest weight, or at 1% of the total under that cap if it is more."""
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    top = top_values(log_weights, min(_FEWEST_EFFECTIVE, len(log_weights)))
    lowest = jnp.min(jnp.where(top > -jnp.inf, top, top[0]))
    total = jnp.sum(scale_weights(jnp.minimum(log_weights, lowest)).weights)
    cap = lowest + jnp.log(jnp.maximum(total / _FEWEST_EFFECTIVE, 1))
    scaled = scale_weights(jnp.minimum(log_weights, cap))
    weights = scaled.weights
    ess = jnp.where(top[0] > -jnp.inf, effective_size(weights), 0)
    return Capped(weights / jnp.sum(weights), ess, log_mean(scaled))
