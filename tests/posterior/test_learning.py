"""The parts of `sample_posterior`: its mixture, its fits and its checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

from jaxmc._kernels.bits import raw_key
from jaxmc.adaptive._fresh_draws import FreshSample
from jaxmc.adaptive._local_search import LocalSearches
from jaxmc.adaptive._mixture import Draws, SlotMixture
from jaxmc.adaptive._pilot import Pilot, uncovered_share
from jaxmc.adaptive._triangular_fit import fit_gaussian, fit_map
from jaxmc.distributions._bijectors import DEFINITE, SPHERE
from jaxmc.posterior._routes import Outcome, compared
from jaxmc.posterior._tempering import Tempered
from tests.checks import KEY

N = 2048


@jax.jit
def fitted(x):
    """A mixture of one slot, whose map makes nine draws in ten."""
    size = jnp.float32(N)
    gaussian = fit_gaussian(x, size)
    slots = SlotMixture.of_gaussians(
        jnp.ones(1), gaussian.centre[None], gaussian.factor[None]
    ).slots
    maps = jax.tree.map(lambda leaf: leaf[None], fit_map(x, None, gaussian, size))
    mixture = SlotMixture(slots._replace(map=maps, map_share=jnp.full(1, 0.9)))
    draws = mixture.draw(raw_key(KEY), 50_000)[0]
    return draws, mixture.log_density(draws)


@pytest.mark.parametrize("seed", range(4))
def test_a_fitted_mixture_follows_skew_a_bend_and_a_funnel_and_has_the_density_of_its_draws(seed):
    rng = np.random.default_rng(seed)
    bend, slope, order = rng.uniform(0.5, 2), rng.uniform(0.5, 1.2), rng.permutation(4)
    hub, skewed = rng.normal(size=N), np.log(rng.exponential(size=N))
    ridge, neck = rng.normal(bend * hub**2, 0.2), rng.normal(0, np.exp(slope * hub))
    draws, log_q = fitted(np.float32([hub, skewed, ridge, neck])[order])

    hub, skewed, ridge, neck = np.float64(draws).T[np.argsort(order)]
    with np.errstate(all="ignore"):
        log_p = stats.norm.logpdf(hub) + skewed - np.exp(skewed)
        log_p += stats.norm.logpdf(ridge, bend * hub**2, 0.2)
        log_p += stats.norm.logpdf(neck, 0, np.exp(slope * hub))
    weights = np.nan_to_num(np.exp(log_p - np.asarray(log_q)))
    assert weights.mean() ** 2 / np.mean(weights**2) > 0.55
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)


def log_hierarchy(slopes, x):
    """Each of the later rows has a location and a log scale that are linear in the first two."""
    effects = norm.logpdf(x[2:], slopes[0] * x[0], jnp.exp(slopes[1] * x[1]))
    return norm.logpdf(x[:2]).sum() + effects.sum()


@jax.jit
def log_fitted(x, gradients, new):
    size = jnp.float32(x.shape[1])
    return fit_map(x, gradients, fit_gaussian(x, size), size).log_density(new)


@pytest.mark.parametrize("seed", range(3))
def test_gradients_give_a_close_fit_from_few_points_and_wrong_ones_do_no_harm(seed):
    rng = np.random.default_rng(seed)
    slopes = np.float32([rng.normal(size=30), rng.uniform(0.2, 0.5, 30)])
    x = np.float32(rng.normal(size=(32, 4300)))
    x[2:] = slopes[0][:, None] * x[:1] + np.exp(slopes[1][:, None] * x[1:2]) * x[2:]
    values, gradients = jax.vmap(jax.value_and_grad(Partial(log_hierarchy, slopes)), 1, (0, 1))(x)

    def divergence(gradients):
        return np.mean(values[300:] - log_fitted(x[:, :300], gradients[:, :300], x[:, 300:]))

    from_points = divergence(np.full_like(x, np.nan))
    assert divergence(gradients) < 0.25 and from_points > 0.5
    # This is the gradient of a target whose effects are all one standard deviation higher.
    shifted = gradients.at[2:].add(np.exp(-slopes[1][:, None] * x[1:2]))
    assert divergence(shifted) < 1.2 * from_points


@pytest.mark.parametrize("seed", range(3))
def test_local_searches_climb_a_thin_ridge_and_ask_only_for_the_rows_that_still_run(seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0] * np.logspace(-1, 1.5, 6)
    starts = rng.normal(size=(16, 6)).astype(np.float32)
    starts[3] = np.nan  # This search ends at once.
    method = LocalSearches(max_steps=200, num_rows=20)
    state, counts = method.init(starts), []
    while not method.done(state):
        request = jax.jit(LocalSearches.propose)(method, state)
        counts.append(int(request.num_used))
        whitened = (np.asarray(request.x) - 1) @ axes
        values, gradients = -np.sum(whitened**2, axis=1) / 2, -whitened @ axes.T
        values[counts[-1] :] = gradients[counts[-1] :] = 1e6  # These rows must not be read.
        state = jax.jit(LocalSearches.update)(method, state, request, (values, gradients))[0]
    ends = method.finalize(state)
    assert counts[:2] == [16, 15] and counts[-1] < 15 and ends.num_gradients == sum(counts)
    assert ends.values[3] == -np.inf and ends.has_converged.all()
    # A search stops on the gain that it predicts, so it is only near the mode: within 0.2 sd.
    assert np.all(np.delete(ends.values, 3) > -(0.2**2) / 2)
    searches = jax.tree.map(lambda x: np.delete(x, 3, axis=0), state.searches)
    products = np.einsum("nij,nj->ni", searches.inverse_hessian, searches.gradient)
    np.testing.assert_allclose(searches.direction, products, atol=1e-4)


def test_a_mode_that_the_pilot_saw_and_a_sample_lacks_is_reported():
    rng, centres = np.random.default_rng(0), np.float32([[-9, 0], [9, 0]])
    laplace = SlotMixture.of_gaussians(jnp.ones(2), centres, jnp.stack([jnp.eye(2)] * 2))
    both = np.float32(centres[np.arange(N) % 2] + rng.normal(size=(N, 2)))
    even = jnp.zeros(N)
    pilot = Pilot(None, laplace, Draws(both, None, None), even, None, None, None)
    assert uncovered_share(pilot, both[::-1], even) == 0
    one = np.float32(centres[0] + rng.normal(size=(N, 2)))
    assert 0.7 < uncovered_share(pilot, one, even + np.log(0.5)) < 1


@pytest.mark.parametrize(
    ("earlier", "latest", "stderr", "agrees"),
    [
        (-np.inf, 0.1, 0.05, True),
        (-np.inf, 0.25, 0.05, False),  # Tempering found more mass.
        (-np.inf, -0.25, 0.05, True),  # A short run is often a little low.
        (-np.inf, -0.5, 0.05, False),
        (-np.inf, 0.0, 0.5, False),  # It is too noisy to confirm anything.
        (-0.9, 0.0, 0.05, True),  # A second run makes up for one that was low,
        (0.9, 0.0, 0.05, False),  # but never for one that was high.
    ],
)
def test_agreement_with_tempering(earlier, latest, stderr, agrees):
    sample = FreshSample(None, None, 0.0, 0.005, 0, 0)
    outcome = Outcome(None, sample, 1, earlier, 0.05, True, 0.0, 0, 0.0)
    assert compared(outcome, Tempered(None, latest, stderr, 0), False).agrees == agrees


def test_the_jacobians_of_a_sphere_and_a_definite_matrix_include_their_constants():
    z = jnp.array([0.3, -0.7, 0.5])
    tangents = jax.jacobian(lambda z: SPHERE.to_point(z)[0])(z)
    area = np.linalg.slogdet(tangents.T @ tangents)[1] / 2
    entries = jax.jacobian(lambda z: DEFINITE.to_point(z)[0][np.tril_indices(2)])(z)
    found = SPHERE.to_point(z)[1], DEFINITE.to_point(z)[1]
    np.testing.assert_allclose(found, [area, np.linalg.slogdet(entries)[1]], atol=1e-5)
