"""One quantile beyond the reach of a quantile function, by Newton's method on the density's tail.

The conditional of a `Joint` has other parameters at every point, so a table would serve only once.
Here the mass beyond a point comes from a short quadrature, which suits tails that fall like a power
or faster. The result is used only if it converged and the quadrature agrees with the quantiles.

The unknown is the position t on a `Ray`, x(t) = start + step (exp(t) - 1), which slows down before
a finite end. With D(t) = -log P(beyond x(t)), Newton's method solves log D(t) = log D*, where D* is
the wanted value. D'(t) is the hazard rate: the density times x'(t), over the tail's mass.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import real_dtype
from jaxmc._numerics.normal_interval import log_tail_beyond
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._tail_tables import START, Ray, flattening

_CHECK = 2.0**-17  # A tail whose level is exact in float32, and at which the quadrature is checked.
_NUM_STEPS = 5
_TOLERANCE = 0.005  # This applies to the log of a tail's mass.
# Both tails are tried at these many standard deviations, to report how much is out of reach.
_TEST_DEPTHS = np.array([5.5, 6.5, 7.5, 9.0, 11.0])

# The trapezoidal rule after the substitution s = exp(v - exp(-v)) of Takahasi and Mori (1974). The
# distance is 4 (exp(s / 4) - 1) scales, which turns a power tail into an exponential one.
_STRETCH = 4.0
_GRID = np.arange(-2.4, 4.1, 0.4)
_TIMES = np.exp(_GRID - np.exp(-_GRID)) / _STRETCH
_LOG_WEIGHTS = np.log(0.4 * _TIMES * (1 + np.exp(-_GRID)))


def with_solved_tails(dist: DistributionImpl) -> NormalMap:
    """Map normals through the quantile function, and solve for each point beyond its reach."""
    point, dim = dist.point_type(), dist.uniform_dim
    dtype = real_dtype(point)
    spacing = float(jnp.finfo(dtype).epsneg)
    flat, unravel = flattening(point)

    def solve(z: Array) -> tuple[Array, Array]:
        """Return the coordinates, and whether each is as far out as its normal asks."""
        log_tail = log_tail_beyond(z).astype(dtype)
        fixed = jnp.broadcast_to(
            jnp.array([0.5, START, START / 2, _CHECK], dtype)[:, None], (4, dim)
        )
        tails = jnp.concatenate([fixed, jnp.maximum(jnp.exp(log_tail), spacing)[None]])
        levels = jnp.where(z[None] < 0, tails, 1 - tails)
        middle, *probes, by_quantile = jax.vmap(lambda u: flat(dist.point_from_uniform(u)))(levels)
        (start, half, _), support = probes, dist.support_set()
        end = jnp.where(half > start, flat(support.upper), flat(support.lower))

        def of_coordinate(
            axis: Array, probes: Array, end: Array, depth: Array
        ) -> tuple[Array, Array]:
            def log_density(x: Array) -> Array:
                return dist.log_pdf(unravel(jnp.where(np.arange(dim) == axis, x, middle)))

            return _newton(log_density, probes, end, depth)

        depth = math.log(START) - log_tail
        far, is_valid = jax.vmap(of_coordinate)(jnp.arange(dim), jnp.stack(probes, 1), end, depth)
        is_at_end = jnp.abs(probes[2] - end) <= 8 * spacing * jnp.abs(probes[2])
        return jnp.where(is_valid & (depth > 0), far, by_quantile), is_valid | is_at_end

    tests = np.broadcast_to(np.outer(_TEST_DEPTHS, [-1, 1])[..., None], (len(_TEST_DEPTHS), 2, dim))
    is_reached = jax.vmap(jax.vmap(solve))(jnp.asarray(tests, dtype))[1]
    beyond_last = jnp.append(
        spacing, jnp.exp(log_tail_beyond(jnp.asarray(_TEST_DEPTHS[:-1], dtype)))
    )
    lost = jnp.sum(jnp.max(jnp.where(is_reached, 0, beyond_last[:, None, None]), axis=0))
    return NormalMap(dim, lambda z: unravel(solve(z)[0]), lost)


def _newton(
    log_density: Callable[[Array], Array], probes: Array, end: Array, depth: Array
) -> tuple[Array, Array]:
    """Find the point whose tail is exp(-depth) times `START`, and whether it can be trusted.

    `probes` are the quantiles of the tails `START`, half of that, and `_CHECK`.
    """
    start, half, check = probes
    dtype, ray = start.dtype, Ray(start, half - start, end)

    def log_mass(x: Array, scale: Array) -> tuple[Array, Array]:
        """Return the log mass beyond x and the log-density at x. `scale` guesses their ratio."""
        step = _STRETCH * scale * jnp.sign(ray.step)
        nodes, log_speeds = Ray(x, step, end).at(jnp.asarray(np.append(0, _TIMES), dtype))
        logs = jax.vmap(log_density)(nodes).astype(dtype)
        terms = logs[1:] + log_speeds[1:] + _LOG_WEIGHTS.astype(dtype)
        total = jax.nn.logsumexp(jnp.where(jnp.isfinite(terms), terms, -jnp.inf))
        return total + jnp.log(jnp.abs(step)), logs[0]

    # Other coordinates scale the density by a constant, so masses are relative to that at `start`.
    first_scale = jnp.abs(ray.step) / math.log(2)
    at_start = log_mass(start, first_scale)[0]
    scale_at_check = jnp.exp(at_start + math.log(_CHECK / START) - log_density(check))
    error = log_mass(check, scale_at_check.astype(dtype))[0] - at_start - math.log(_CHECK / START)

    # The log of minus the log of the tail is nearly linear along the ray, for most distributions.
    goal = jnp.maximum(depth, 0) - math.log(START)

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, log_hazard, _miss = state
        x, log_speed = ray.at(t)
        log_speed += jnp.log(jnp.abs(ray.step))
        mass, density = log_mass(x, jnp.exp(log_speed - log_hazard))
        reached, log_hazard = at_start - mass - math.log(START), density + log_speed - mass
        following = t + jnp.log(goal / reached) * reached * jnp.exp(-log_hazard)
        is_usable = jnp.isfinite(following)  # If the density has underflowed, go back.
        following = jnp.where(is_usable, jnp.maximum(following, t / 4), t / 2)
        return following, jnp.where(is_usable, log_hazard, state[1]), goal - reached

    t = jnp.log1p(jnp.maximum(depth, 0) / math.log(2))
    t, _, miss = lax.fori_loop(0, _NUM_STEPS, improve, (t, jnp.log(goal / 2), goal))
    # The last step, which is not checked, squares the error.
    return ray.at(t)[0], (jnp.abs(error) < _TOLERANCE) & (miss**2 < _TOLERANCE)
