"""The default moves of SMC: an independence sampler, and Hamiltonian Monte Carlo after it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.record import static
from jaxmc._core.status import per_row
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import split, subkey
from jaxmc._kernels.variates import exponentials, normals, uniforms
from jaxmc.sequential._mixing import Move, Sweep, halves, joined, swapped
from jaxmc.sequential._preconditioner import Preconditioner
from jaxmc.sequential._tempered_target import Particles, TemperedTarget

_QUARTER_TURN = 1.5707963267948966
_MAX_LEAPFROG_STEPS = 12
# The acceptance rates that the step size is tuned to, with a gradient and without one.
_HAMILTONIAN_ACCEPTANCE, _RANDOM_WALK_ACCEPTANCE = 0.65, 0.3


class _Parameters(NamedTuple):
    preconditioners: Preconditioner  # One for each half of the particles.
    angle: Array  # The step size of Hamiltonian Monte Carlo.


class _Candidates(NamedTuple):
    particles: Particles
    threshold: Array  # A candidate is accepted if it gains more than this in log-density.


class _MetropolisMove(Move):
    """A Metropolis-Hastings move around a Gaussian that is fitted to the particles."""

    has_gradient: bool = static()  # Whether the target can be differentiated.

    def init(self, x: Array) -> _Parameters:
        identity = jnp.eye(x.shape[1], dtype=x.dtype)
        standard = Preconditioner(centre=jnp.zeros_like(x[:2]), factor=jnp.stack([identity] * 2))
        return _Parameters(standard, angle=jnp.asarray(_QUARTER_TURN, x.dtype))

    def adapt(self, parameters: _Parameters, x: Array, weights: Array) -> _Parameters:
        data = halves((x, weights.astype(x.dtype)))
        fitted = jax.vmap(Preconditioner.refit)(parameters.preconditioners, *data)
        return parameters._replace(preconditioners=fitted)

    def sweep(
        self, key: RawKey, target: TemperedTarget, particles: Particles, parameters: _Parameters
    ) -> Sweep:
        def move_half(key: RawKey, old: Particles, fit: Preconditioner) -> tuple[Particles, Array]:
            new, threshold = self._candidates(key, target, old, fit, parameters.angle)
            accepted = threshold < new.log_density(target.beta) - old.log_density(target.beta)
            if old.is_on_atom is not None and new.is_on_atom is not None:
                accepted &= ~old.is_on_atom & ~new.is_on_atom
            moved = jax.tree.map(lambda a, b: jnp.where(per_row(accepted, a), a, b), new, old)
            return moved, accepted

        fits = swapped(parameters.preconditioners)
        moved, accepted = joined(jax.vmap(move_half)(split(key, 2), halves(particles), fits))
        rate = jnp.mean(accepted, dtype=moved.x.dtype)
        return Sweep(moved, acceptance_rate=rate, num_evals=self._num_evals(parameters.angle))

    def _candidates(
        self, key: RawKey, target: TemperedTarget, old: Particles, fit: Preconditioner, angle: Array
    ) -> _Candidates:
        raise NotImplementedError

    def _num_evals(self, angle: Array) -> Array | int:
        return 1


class IndependenceMove(_MetropolisMove):
    """Propose fresh draws from a Student t with the fitted Gaussian's covariance.

    They need no gradient, and mix best for as long as they are accepted. Under a Gaussian proposal,
    particles in a heavier tail of the target would never leave it.
    """

    min_acceptance = 0.4

    @property
    def fallback(self) -> Move:
        return HamiltonianMove(self.has_gradient)

    def _candidates(
        self, key: RawKey, target: TemperedTarget, old: Particles, fit: Preconditioner, angle: Array
    ) -> _Candidates:
        (count, dim), dtype = old.x.shape, old.x.dtype
        half_df = min(max(dim, 5), 64)
        # The first row is -log(u) for the test. The sum of the others is a chi-squared over 2.
        noise = exponentials(subkey(key, 1), (half_df + 1) * count, dtype).reshape(-1, count)
        scales = jnp.sqrt((half_df - 1) / jnp.sum(noise[1:], axis=0))
        z = normals(subkey(key, 0), count * dim, dtype).reshape(count, dim) * scales[:, None]

        def log_t(z: Array) -> Array:
            return -(half_df + dim / 2) * jnp.log1p(jnp.sum(z * z, axis=1) / (2 * half_df - 2))

        new = target.evaluate(fit.centre[None] + z @ fit.factor.T)
        return _Candidates(new, threshold=-noise[0] - log_t(fit.whiten(old.x)) + log_t(z))


class HamiltonianMove(_MetropolisMove):
    """Split Hamiltonian Monte Carlo (Shahbaba et al., 2014).

    The fitted Gaussian is followed exactly, by rotation, and only the rest of the log-density kicks
    the momentum. On a nearly Gaussian target, one quarter turn is an independent draw. With no
    gradient there are no kicks, and this is the preconditioned Crank-Nicolson proposal.
    """

    @property
    def needs_gradients(self) -> bool:
        return self.has_gradient

    def tune(self, parameters: _Parameters, acceptance_rate: Array) -> _Parameters:
        goal = _HAMILTONIAN_ACCEPTANCE if self.has_gradient else _RANDOM_WALK_ACCEPTANCE
        angle = parameters.angle * jnp.exp(1.5 * (acceptance_rate - goal))
        return parameters._replace(angle=jnp.clip(angle, 1e-4, _QUARTER_TURN))

    def _candidates(
        self, key: RawKey, target: TemperedTarget, old: Particles, fit: Preconditioner, angle: Array
    ) -> _Candidates:
        count, dtype, start = len(old.x), old.x.dtype, fit.whiten(old.x)
        momentum = normals(subkey(key, 0), old.x.size, dtype).reshape(old.x.shape)
        jitter, u = uniforms(subkey(key, 1), 2 * count, dtype).reshape(2, count)
        # Mostly take the full angle, and sometimes far less, for particles in a stiff region.
        angles = (angle * jnp.where(jitter < 0.1, 10 * jitter, 0.9 + 0.2 * jitter))[:, None]
        cosine, sine = jnp.cos(angles), jnp.sin(angles)

        def kick(z: Array, p: Array, at: Particles) -> Array:
            if not self.has_gradient:
                return p
            return p + angles / 2 * (at.gradient(target.beta).astype(dtype) @ fit.factor + z)

        def leapfrog(
            _: int, state: tuple[Array, Array, Particles]
        ) -> tuple[Array, Array, Particles]:
            z, p, at = state
            p = kick(z, p, at)
            z, p = cosine * z + sine * p, cosine * p - sine * z
            # Stepping from the old point keeps a small move exact where the centre is far away.
            at = target.evaluate(old.x + (z - start) @ fit.factor.T, self.has_gradient)
            return z, kick(z, p, at), at

        _, p, new = lax.fori_loop(0, self._num_evals(angle), leapfrog, (start, momentum, old))
        return _Candidates(new, threshold=jnp.log(u) + 0.5 * jnp.sum(p**2 - momentum**2, axis=1))

    def _num_evals(self, angle: Array) -> Array:
        """Take enough leapfrog steps for about a quarter turn."""
        most = _MAX_LEAPFROG_STEPS if self.has_gradient else 1
        return jnp.clip(jnp.round(_QUARTER_TURN / angle), 1, most).astype(jnp.int32)
