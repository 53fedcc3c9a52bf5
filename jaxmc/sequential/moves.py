"""The self-tuning Markov move of tempered SMC. Points here are flat vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxmc._core.bits import subkey
from jaxmc._core.status import per_row
from jaxmc._core.variates import normals, uniforms
from jaxmc._core.weights import effective_size

QUARTER_TURN = 1.5707963267948966
_MAX_LEAPS = 12
_TARGET_ACCEPTANCE = 0.65
_GEOMETRIC_MEAN_OF_NORMAL = 0.5298  # exp(E log |Z|).


class Frame(NamedTuple):
    """A Gaussian fitted to the particles: x = centre + factor z."""

    centre: Array
    factor: Array

    def whiten(self, x: Array) -> Array:
        return linalg.solve_triangular(self.factor, (x - self.centre[None]).T, lower=True).T


class Evaluation(NamedTuple):
    """The two ends of the tempering path at each particle, with their gradients."""

    log_proposal: Array
    log_ratio: Array
    proposal_slope: Array
    ratio_slope: Array

    def log_density(self, beta: Array) -> Array:
        value = self.log_proposal + beta * self.log_ratio
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def slope(self, beta: Array) -> Array:
        return jnp.nan_to_num(self.proposal_slope + beta * self.ratio_slope, posinf=0, neginf=0)


def robust_scores(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Standardised columns clipped to +-5, with their centre and scale: heavy tails do no harm."""
    w = (weights / jnp.sum(weights))[:, None]
    values = jnp.where(w > 0, values, 0)

    def improve(_: int, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps = values - fit[0][None]
        counted = w * (gaps != 0)
        logs = jnp.sum(counted * jnp.log(jnp.where(gaps != 0, jnp.abs(gaps), 1)), axis=0)
        scale = (
            jnp.exp(logs / jnp.maximum(jnp.sum(counted, axis=0), 1e-30)) / _GEOMETRIC_MEAN_OF_NORMAL
        )
        return fit[0] + scale * jnp.sum(w * jnp.clip(gaps / scale[None], -5, 5), axis=0), scale

    first = values[jnp.argmax(weights)]
    centre, scale = lax.fori_loop(0, 3, improve, (first, jnp.ones_like(first)))
    return jnp.clip((values - centre[None]) / scale[None], -5, 5), centre, scale


def refit(frame: Frame, x: Array, weights: Array) -> Frame:
    """Fit in the previous frame, so that a badly conditioned shape is learned step by step."""
    z, centre, scale = robust_scores(frame.whiten(x), weights)
    dim = len(centre)
    covariance = (z * (weights / jnp.sum(weights))[:, None]).T @ z
    variances = jnp.diagonal(covariance)
    # Shrink the correlations by the share of them that sampling noise would explain.
    squares = jnp.sum(covariance**2 / jnp.outer(variances, variances)) - dim
    noise = dim * (dim - 1) / effective_size(weights)
    trust = jnp.clip(1 - noise / jnp.maximum(squares, 1e-9), 0, 0.99)
    factor = jnp.linalg.cholesky(trust * covariance + (1 - trust) * jnp.diag(variances))
    fitted = Frame(frame.centre + frame.factor @ centre, frame.factor @ (scale[:, None] * factor))
    usable = jnp.all(jnp.isfinite(fitted.factor)) & jnp.all(jnp.diagonal(fitted.factor) > 0)
    return Frame(*(jnp.where(usable, new, old) for new, old in zip(fitted, frame, strict=True)))


def leaps_for(angle: Array, has_gradient: bool) -> Array:
    leaps = jnp.clip(jnp.round(QUARTER_TURN / angle), 1, _MAX_LEAPS if has_gradient else 1)
    return leaps.astype(jnp.int32)


def retuned(angle: Array, acceptance: Array, has_gradient: bool) -> Array:
    goal = _TARGET_ACCEPTANCE if has_gradient else 0.3
    return jnp.clip(angle * jnp.exp(1.5 * (acceptance - goal)), 1e-4, QUARTER_TURN)


def hamiltonian_move(
    key: Array,
    evaluate: Callable[[Array], Evaluation],
    frame: Frame,
    x: Array,
    here: Evaluation,
    beta: Array,
    angle: Array,
    has_gradient: bool,
) -> tuple[Array, Evaluation, Array]:
    """One Metropolis step for each row: the new points, their values, and which of them moved.

    This is split Hamiltonian Monte Carlo (Shahbaba et al., 2014). The frame's Gaussian is followed
    exactly, by rotation, and only the remainder is felt as kicks. On a near-Gaussian target one
    quarter turn is an independent draw; with no gradient it is the Crank-Nicolson proposal.
    """
    count, dtype = len(x), x.dtype
    momentum = normals(subkey(key, 0), x.size, dtype).reshape(x.shape)
    jitter, test = uniforms(subkey(key, 1), 2 * count, dtype).reshape(2, count)
    # Mostly the full angle, and sometimes far less, for particles in a stiffer region than most.
    turn = (angle * jnp.where(jitter < 0.1, 10 * jitter, 0.9 + 0.2 * jitter))[:, None]
    cosine, sine = jnp.cos(turn), jnp.sin(turn)

    def kick(z: Array, p: Array, at: Evaluation) -> Array:
        return p + turn / 2 * (at.slope(beta) @ frame.factor + z) if has_gradient else p

    def leap(
        _: int, state: tuple[Array, Array, Array, Evaluation]
    ) -> tuple[Array, Array, Array, Evaluation]:
        z, p, y, at = state
        p = kick(z, p, at)
        z, p = cosine * z + sine * p, cosine * p - sine * z
        # Stepping from x keeps a small move exact where the frame's centre is far away.
        y = x + (z - start) @ frame.factor.T
        at = evaluate(y)
        return z, kick(z, p, at), y, at

    start = frame.whiten(x)
    _, p, y, there = lax.fori_loop(
        0, leaps_for(angle, has_gradient), leap, (start, momentum, x, here)
    )
    gain = there.log_density(beta) - here.log_density(beta)
    accept = jnp.log(test) < gain + 0.5 * jnp.sum(momentum**2 - p**2, axis=1)
    x, here = jax.tree.map(
        lambda new, old: jnp.where(per_row(accept, new), new, old), (y, there), (x, here)
    )
    return x, here, accept
