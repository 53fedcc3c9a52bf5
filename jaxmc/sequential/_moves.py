"""The self-tuning Markov move of tempered SMC. Points here are flat vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.status import per_row
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import exponentials, normals, uniforms
from jaxmc._numerics.special import triangular_inverse
from jaxmc._numerics.weights import effective_size

QUARTER_TURN = 1.5707963267948966
_MAX_LEAPS = 12
_TARGET_ACCEPTANCE = 0.65
_GEOMETRIC_MEAN_OF_NORMAL = 0.5298  # exp(E log |Z|).


class Frame(NamedTuple):
    """A Gaussian fitted to the particles: x = centre + factor z."""

    centre: Array
    factor: Array

    def whiten(self, x: Array) -> Array:
        return (x - self.centre[None]) @ triangular_inverse(self.factor).T


class Evaluation(NamedTuple):
    """Both ends of the tempering path at each particle, with gradients if a move needs them."""

    log_proposal: Array
    log_ratio: Array
    proposal_slope: Array | None = None
    ratio_slope: Array | None = None
    is_on_atom: Array | None = None  # A pile is an atom, which a continuous move must leave alone.

    def log_density(self, beta: Array) -> Array:
        value = self.log_proposal + beta * self.log_ratio
        return jnp.where(jnp.isnan(value) | (self.log_proposal == jnp.inf), -jnp.inf, value)

    def slope(self, beta: Array) -> Array:
        assert self.proposal_slope is not None and self.ratio_slope is not None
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


def independent_move(
    key: RawKey,
    evaluate: Callable[[Array], Evaluation],
    frame: Frame,
    x: Array,
    here: Evaluation,
    beta: Array,
) -> tuple[Array, Evaluation, Array]:
    """Propose a fresh draw for each row, from a Student t with the frame's covariance.

    Under a Gaussian proposal, particles in a heavier tail of the target would never leave it.
    """
    count, dim = x.shape
    half_df = min(max(dim, 5), 64)
    noise = exponentials(subkey(key, 1), (half_df + 1) * count, x.dtype).reshape(-1, count)
    scales = jnp.sqrt((half_df - 1) / jnp.sum(noise[1:], axis=0))
    z = normals(subkey(key, 0), x.size, x.dtype).reshape(x.shape) * scales[:, None]

    def log_t(z: Array) -> Array:
        return -(half_df + dim / 2) * jnp.log1p(jnp.sum(z * z, axis=1) / (2 * half_df - 2))

    y = frame.centre[None] + z @ frame.factor.T
    return _metropolis(
        -noise[0] - log_t(frame.whiten(x)) + log_t(z), beta, (x, here), (y, evaluate(y))
    )


def _metropolis(
    threshold: Array, beta: Array, old: tuple[Array, Evaluation], new: tuple[Array, Evaluation]
) -> tuple[Array, Evaluation, Array]:
    """Take the new rows whose gain in log-density is above `threshold`."""
    accept = threshold < new[1].log_density(beta) - old[1].log_density(beta)
    if old[1].is_on_atom is not None and new[1].is_on_atom is not None:
        accept &= ~old[1].is_on_atom & ~new[1].is_on_atom
    x, values = jax.tree.map(lambda a, b: jnp.where(per_row(accept, a), a, b), new, old)
    return x, values, accept


def hamiltonian_move(
    key: RawKey,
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
        return (
            p + turn / 2 * (at.slope(beta).astype(dtype) @ frame.factor + z) if has_gradient else p
        )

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
    threshold = jnp.log(test) + 0.5 * jnp.sum(p**2 - momentum**2, axis=1)
    return _metropolis(threshold, beta, (x, here), (y, there))
