"""A user's subclass of `Distribution` works wherever a built-in does."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, compilations, raises_status

extended = pytest.mark.extended
LOG_Z = 0.5 * np.log(2 * np.pi)


def bell(x):
    return -0.5 * (x - 1) ** 2


class Bare(mc.Distribution):
    """The Laplace distribution, with only what every distribution must give."""

    loc: jax.Array
    scale: jax.Array

    def draw(self, key):
        return self.loc + self.scale * jax.random.laplace(key, jnp.shape(self.loc))

    def log_density(self, x):
        return jnp.sum(-jnp.abs(x - self.loc) / self.scale - jnp.log(2 * self.scale))


class Laplace(Bare):
    def quantile(self, u):
        return self.loc + self.scale * jnp.where(u < 0.5, jnp.log(2 * u), -jnp.log(2 - 2 * u))

    def moved(self, step):
        scale = self.scale * jnp.exp(step["spread"])
        return Laplace(self.loc + self.scale * step["centre"], scale)


class Decay(mc.Distribution):
    """Its formula runs on below `start`."""

    start: float

    def __init__(self, start):
        self.start = start

    def draw(self, key):
        return self.start + jax.random.exponential(key)

    def log_density(self, x):
        return self.start - x

    def support(self):
        return self.start, jnp.inf


class Batched(mc.Distribution):
    def sample(self, key, shape=()):
        return 2 * jax.random.normal(key, shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, 0, 2)


class OfVersion1(mc.Distribution):
    scale: float

    def _draw(self, key, count):
        return self.scale * jax.random.normal(key, (count,))

    def _log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, 0, self.scale)

    def _icdf(self, u):
        return self.scale * jax.scipy.special.ndtri(u)


class Folded(mc.Normal):
    def draw(self, key):
        return jnp.abs(super().draw(key))

    def log_density(self, x):
        return jnp.where(x < 0, -jnp.inf, super().log_density(x) + jnp.log(2))


def is_near(estimate, exact):
    return abs(estimate.value - exact) < 4 * estimate.stderr < 0.2


def test_it_inherits_the_public_methods():
    dist, exact, u = Laplace(1, 2), stats.laplace(1, 2), np.array([0.01, 0.3, 0.9])
    assert stats.kstest(dist.sample(KEY, 20_000), exact.cdf).pvalue > 1e-3
    np.testing.assert_allclose(dist.log_prob([-1, 4]), exact.logpdf([-1, 4]), rtol=1e-6)
    np.testing.assert_allclose([dist.icdf(u), dist.from_uniform(u)], [exact.ppf(u)] * 2, atol=1e-5)
    np.testing.assert_allclose(dist.cdf(exact.ppf(u)), u, rtol=1e-5)
    assert Laplace([0, 1, 2], 1).uniform_dim == 3 and repr(dist) == "Laplace(loc=1, scale=2)"
    assert pickle.loads(pickle.dumps(dist)).log_prob(0.5) == dist.log_prob(0.5)


def test_built_ins_are_distributions_with_the_same_methods_of_one_point():
    dist = mc.Exponential(2)
    assert isinstance(dist, mc.Distribution) and dist.draw(KEY) == dist.sample(KEY)
    assert dist.log_density(0.5) == dist.log_prob(0.5) and dist.quantile(0.3) == dist.icdf(0.3)
    assert dist.support() == (0, np.inf) and dist.moved(dist.zero_step()).rate == 2
    np.testing.assert_allclose(mc.Uniform(0, [1, 2]).quantile([0.5, 0.25]), [0.5, 0.5])


def rejected(q):
    return is_near(mc.rejection_sample(KEY, bell, q, 4000).log_normalizer, LOG_Z)


def weighed(q, **options):
    return is_near(mc.importance_sample(KEY, bell, q, 4096, **options).log_normalizer, LOG_Z)


def truncated(q):
    return mc.truncate(q, 0, 2).log_normalizer == pytest.approx(np.log(-np.expm1(-1) / 2), abs=1e-4)


USES = {
    "rejection": rejected,
    "sobol": lambda q: weighed(q, points="sobol"),
    "mixture": lambda q: weighed(mc.Mixture([0, 0], [q, Laplace(1, 1)])),
    "transformed": lambda q: weighed(mc.Transformed(q, lambda x: x + 1, lambda y: y - 1)),
    "joint": lambda q: is_near(
        mc.expectation(KEY, lambda p: p[1] ** 2, mc.Joint(q, lambda x: Bare(x, 1)), 1e6), 10
    ),
    "product": lambda q: is_near(
        mc.log_normalizer(KEY, lambda p: bell(p["a"]) + bell(p["b"]), {"a": q, "b": q}, 1e4),
        2 * LOG_Z,
    ),
    "smc": lambda q: is_near(mc.smc_sample(KEY, bell, q, 2048).log_normalizer, LOG_Z),
    "truncate": truncated,
}


@extended
@pytest.mark.parametrize("use", USES)
@pytest.mark.sampled
def test_it_is_a_proposal_everywhere(use):
    assert USES[use](Laplace(0, 2))


@extended
def test_it_is_a_filters_start_and_transition():
    step, observe = lambda x, t: Bare(x, 1), lambda x, y, t: -0.5 * (x - y) ** 2
    result = mc.particle_filter(KEY, Bare(0, 1), step, observe, [np.nan, 1.0], 50_000)
    x = np.linspace(-12, 12, 4801)  # The sum of two has the density (1 + |x|) exp(-|x|) / 4.
    exact = np.trapezoid((1 + abs(x)) * np.exp(-abs(x) - 0.5 * (x - 1) ** 2) / 4, x)
    assert result.log_likelihood == pytest.approx(np.log(exact), abs=0.02)


@extended
@pytest.mark.parametrize("q", [Batched(), OfVersion1(2.0)], ids=lambda q: type(q).__name__)
def test_the_batched_methods_and_those_of_version_1_serve_too(q):
    assert weighed(q, points="sobol" if isinstance(q, OfVersion1) else "iid")


@extended
def test_a_built_ins_subclass_is_heard_and_loses_the_quantiles_that_no_longer_hold():
    dist = Folded(jnp.float32(0), jnp.float32(1))
    assert is_near(mc.expectation(KEY, lambda x: x, dist, 1e4), (2 / np.pi) ** 0.5)
    assert dist.log_prob(-1.0) == -np.inf
    with pytest.raises(TypeError, match="override quantile in Folded"):
        dist.icdf(0.5)


@extended
def test_a_fit_returns_the_users_class_alone_and_in_a_container():
    # The closest Laplace distribution in KL has the median, and the mean distance from it.
    narrow = lambda x: jnp.sum(-0.5 * ((x - 5) / 0.1) ** 2)
    alone = mc.fit_proposal(KEY, narrow, Laplace([0, 1], 1), objective="kl").proposal
    assert type(alone) is Laplace
    np.testing.assert_allclose([alone.loc, alone.scale], [[5, 5], [0.0798] * 2], atol=0.005)
    start = {"a": Laplace(0, 1), "b": mc.Mixture([0, 0], [Laplace(-1, 1), Laplace(1, 1)])}
    target = lambda p: narrow(p["a"]) + narrow(5 * jnp.abs(p["b"]))
    both = mc.fit_proposal(KEY, target, start, objective="kl").proposal
    assert type(both["a"]) is Laplace
    centres = [both["a"].loc, *sorted(part.loc for part in both["b"].components)]
    np.testing.assert_allclose(centres, [5, -1, 1], atol=0.02)


@extended
def test_a_support_masks_the_formula_and_moves_with_its_parameter():
    assert Decay(2.0).log_prob([1.0, 3.0]).tolist() == [-np.inf, -1]
    assert mc.Mixture([0, 0], [Decay(0.0), Decay(2.0)]).log_prob(1.0) == pytest.approx(-1.693147)
    mean = lambda start: mc.expectation(KEY, jnp.square, Decay(start), 1e5).value
    assert jax.grad(mean)(2.0) == pytest.approx(6, abs=0.03)
    assert Decay(1e6).sample(KEY, 1000).min() > 1e6  # Some would round onto the end.

    class Mistaken(Decay):
        def support(self):
            return self.start + 1, jnp.inf

    with raises_status(mc.Status.NAN_DENSITY, "outside the support"):
        mc.importance_sample(KEY, bell, Mistaken(0.0), 100)


@extended
def test_a_discrete_subclass_keeps_its_zero_and_gets_the_score_gradient():
    class Counts(mc.Distribution):
        rate: float

        def draw(self, key):
            return jax.random.poisson(key, self.rate) * 1.0

        def log_density(self, x):
            return jax.scipy.stats.poisson.logpmf(x, self.rate)

        def support(self):
            return 0, np.inf

    chance = lambda rate: mc.expectation(KEY, lambda x: x == 0, Counts(rate), 1e5).value
    np.testing.assert_allclose(jax.value_and_grad(chance)(1.0), [0.3679, -0.3679], atol=0.01)


def test_its_code_is_read_afresh_and_new_data_compiles_nothing():
    class Point(mc.Distribution):
        scale: float
        size: int = dataclasses.field(default=2, metadata={"static": True})

        def draw(self, key):
            return jnp.full(self.size, self.scale * place)

    place = 2.0
    assert Point(1.0).sample(KEY).tolist() == [2, 2]
    place = 3.0
    with compilations() as compiled:
        assert np.asarray(Point(2.0).sample(KEY)).tolist() == [6, 6]
    assert not compiled
    assert jax.jit(lambda dist: dist.sample(KEY))(Point(1.0, 3)).shape == (3,)


def overriding(**methods):
    return type("Mine", (Laplace,), methods)(0.0, 1.0)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mc.Distribution().sample(KEY), TypeError, "must override draw"),
        (lambda: Bare(0, 1).icdf(0.5), TypeError, "override quantile in Bare"),
        (lambda: mc.fit_proposal(KEY, bell, Bare(0, 1)), TypeError, "overrides moved"),
        (lambda: mc.fit_proposal(KEY, bell, overriding()), TypeError, "return a new Mine"),
        (lambda: overriding(log_density=lambda s, x: [x, x]).log_prob(0), TypeError, "scalar"),
        (lambda: overriding(support=lambda s: 0).sample(KEY), TypeError, r"\(lower, upper\)"),
        (lambda: overriding(quantile=lambda s, u: u[None]).icdf(0.5), ValueError, "shape"),
        (lambda: setattr(Decay(0.0), "start", 1), AttributeError, "cannot assign"),
        (lambda: setattr(Decay(0.0), "rate", 1), AttributeError, "Declare it"),
    ],
)
def test_mistakes_name_the_method_to_write(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_built_ins_subclass_for_version_1_is_heard():
    class Flat(mc.Uniform):
        def _log_prob(self, x):
            return 0 * x

    assert Flat(jnp.float32(0), jnp.float32(2)).log_prob(1.0) == 0


def test_a_subclass_of_a_built_in_checks_and_broadcasts_its_parameters():
    class Labelled(mc.Normal):
        label: float

    class Correlated(mc.MultivariateNormal):
        pass

    for make in (Folded, lambda *parameters: Labelled(*parameters, 1.0)):
        draws = make(0, [1, 1]).sample(KEY, (3,))
        assert draws.shape == (3, 2) and np.all(draws[:, 0] != draws[:, 1])
        with pytest.raises(ValueError, match="scale must be positive"):
            make(0, -1)
    assert Correlated([0], [[4]]).log_prob([1]) == mc.MultivariateNormal([0], [[4]]).log_prob([1])


def test_overriding_a_batched_method_of_a_built_in_is_not_silently_ignored():
    with pytest.warns(mc.SamplingWarning, match="override draw"):
        type("Shifted", (mc.Normal,), {"sample": lambda self, key, shape=(): 10.0})


def test_a_decreasing_icdf_has_the_cdf_of_its_draws():
    x = np.array([0.1, 1, 3], np.float32)
    exponential = mc.Custom(icdf=lambda u: -jnp.log(u), log_prob=lambda x: -x)
    np.testing.assert_allclose(exponential.cdf(x), -np.expm1(-x), rtol=1e-5)
