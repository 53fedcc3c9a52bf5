import itertools

import jax
import numpy as np
from scipy import integrate

from jaxmc._numerics.normal_interval import Interval

STARTS = [-1e12, -1000.5, -31, -9, -3, -1, -0.1, 0, 0.05, 1, 3, 7.9, 8.1, 12, 29, 31, 1000, 1e5]
WIDTHS = [1e-15, 1e-6, 1e-3, 0.0039, 0.03, 0.1, 0.24, 0.26, 1, 5, 50, 1e14]
LEVELS = np.array([2.0**-32, 1e-4, 0.1, 0.5, 0.8, 1 - 2.0**-13, 1 - 2.0**-32])


def test_mass_moments_and_quantiles_match_quadrature_in_every_regime(dtype):
    pairs = [(a, w) for a, w in itertools.product(STARTS, WIDTHS) if a > -1e12 or w == 1e14]
    starts, widths = np.array(pairs, dtype).T

    @jax.jit
    @jax.vmap
    def quantities(start, width):
        interval = Interval.of(start, width)
        offsets = jax.vmap(interval.quantile)(LEVELS.astype(dtype), (1 - LEVELS).astype(dtype))
        return interval.peak, interval.log_scaled_mass, *interval.moments(), offsets

    tolerance = 2e-5 if dtype == "float32" else 1e-9
    found = jax.tree.map(lambda x: np.asarray(x, float), quantities(starts, widths))
    for start, width, peak, log_mass, mean, variance, offsets in zip(
        starts.astype(float), widths.astype(float), *found, strict=True
    ):
        first = 0 if start > 0 else -width if start + width < 0 else start
        reach = 100 / max(abs(peak), 7)
        low, high = max(first, -reach), min(first + width, reach)

        def integral(end, power=0, peak=peak, low=low):
            density = lambda x: x**power * np.exp(-x * (peak + x / 2))
            scale = 1e-14 * (end - low) ** (power + 1)
            return integrate.quad(density, low, end, epsabs=scale, epsrel=1e-12)[0]

        mass, case = integral(high), (start, width)
        true_mean = integral(high, 1) / mass
        true_variance = integral(high, 2) / mass - true_mean**2
        assert abs(log_mass - np.log(mass)) < tolerance / 4, case
        assert abs(mean - true_mean) < tolerance * true_variance**0.5, case
        assert abs(variance / true_variance - 1) < tolerance, case
        reached = np.array([integral(offset) for offset in offsets]) / mass
        assert np.max(abs(reached - LEVELS)) < tolerance, (case, reached - LEVELS)
        if width > 50 and start > -3:  # The open tail keeps its own resolution.
            assert abs((1 - reached[-1]) / 2.0**-32 - 1) < 0.02, case
