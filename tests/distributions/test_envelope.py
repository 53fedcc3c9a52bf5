import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy import stats as jstats
from scipy import stats
from statsmodels.datasets import spector

import jaxmc as mc
from tests.checks import KEY, assert_within_error, follows, raises_status

SHIFTED = mc.Mixture([0, 0], [mc.Normal(-5, 1e-3), mc.Normal(3, 1e-4)])


def with_needle(x):
    return jnp.logaddexp(jstats.norm.logpdf(x), jstats.norm.logpdf(x, 3, 1e-4)) - math.log(2)


def draws_under(envelope, log_target, count=50_000):
    return mc.rejection_sample(KEY, log_target, envelope, count, log_bound=envelope.log_bound)


def test_a_needle_gets_its_half_of_the_draws():
    envelope = mc.box_envelope(with_needle, -10, 10)
    result = draws_under(envelope, with_needle)
    low, high = envelope.log_normalizer_bounds
    assert result.acceptance_rate > 0.9 and -0.01 < low < 0 < high < 0.01
    assert follows(result.samples, lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x, 3, 1e-4)) / 2)
    near = np.float32(3) + np.arange(-4000, 4000, dtype=np.float32) * np.spacing(np.float32(3))
    x = np.concatenate([near, np.linspace(-10, 10, 8001, dtype=np.float32)])
    assert np.all(with_needle(x) - envelope.log_prob(x) <= envelope.log_bound)


def test_it_is_an_ordinary_distribution():
    envelope = pickle.loads(pickle.dumps(mc.box_envelope(with_needle, -10, 10)))
    assert follows(envelope.sample(KEY, (50_000,)), lambda x: np.asarray(envelope.cdf(x)))
    np.testing.assert_allclose(envelope.icdf([0.25, 0.75]), [0, 3], atol=0.01)
    np.testing.assert_equal(np.asarray(envelope.log_prob([11, np.nan])), [-np.inf, np.nan])


@pytest.mark.extended
def test_the_demos_regression_is_sampled_from_a_wide_box():
    data = spector.load()
    features = ((data.exog - data.exog.mean()) / data.exog.std()).to_numpy()
    improved, prior = data.endog.to_numpy(), mc.Normal(np.zeros(4), 2.5)

    def log_posterior(theta):
        logits = theta["intercept"] + features @ theta["slopes"]
        log_prior = prior.log_prob(jnp.append(theta["slopes"], theta["intercept"]))
        return log_prior + jnp.sum(improved * logits - jax.nn.softplus(logits))

    envelope = mc.box_envelope(log_posterior, {"intercept": -20, "slopes": [-20] * 3}, 20)
    result, (low, high) = draws_under(envelope, log_posterior), envelope.log_normalizer_bounds
    assert result.acceptance_rate > 0.5 and -20.2 < low < -19.471 < high
    assert abs(envelope.acceptance_rate - result.acceptance_rate) < 0.02
    assert_within_error(result.log_normalizer, -19.471, 0.005)
    by_sobol = mc.log_normalizer(KEY, log_posterior, envelope, 2**14, points="sobol")
    assert_within_error(by_sobol, -19.471, 0.01)


def log_gauss(spread):
    return math.log(spread * math.sqrt(2 * math.pi))


# A log-density, its box, and the log of its integral.
AWKWARD = {
    "far off": (lambda x: -0.5 * ((x - 1e4) / 0.5) ** 2 - 500, 0, 1e6, log_gauss(0.5) - 500),
    "tiny": (lambda x: -0.5 * (x / 1e-20) ** 2, -1e-18, 1e-18, log_gauss(1e-20)),
    "a narrow window": (
        lambda x: jnp.where(abs(x - 0.3) < 2**-12, 0, -jnp.inf),
        -9,
        9,
        -11 * math.log(2),
    ),
    "a guarded log": (lambda x: jnp.where(x > 0, jnp.log(x) - x, -jnp.inf), -7, 40, 0),
    "terms that clash at zero": (lambda x: -3 * jnp.log(x) - 1 / x, 0, 1e5, 0),
    "0 / 0": (lambda x: 2 * jnp.log(abs(jnp.sin(x) / x)), -9, 10, math.log(3.0363826)),
    "two needles": (SHIFTED.log_prob, -10, 10, 0),
    "our Beta": (mc.Beta(2, 3).log_prob, 0, 1, 0),
    "a box past its support": (mc.Beta(2, 3).log_prob, -0.7, 2.3, 0),
    "a bump": (lambda x: jnp.where(abs(x) < 1, -1 / (1 - x**2), -jnp.inf), -1, 1, -0.81194464),
    "our Gamma": (mc.Gamma(2.5).log_prob, 0, 60, 0),
    "a scale from zero": (lambda x: jstats.norm.logpdf(1, 0, x) - jnp.log(x), 0, 1e4, -0.693227),
    "a needle at zero": (lambda x: -0.5 * (x / 1e-20) ** 2, -1, 2, log_gauss(1e-20)),
    "a location and a scale": (
        lambda x: jstats.norm.logpdf(np.arange(5.0), x[0][None], x[1][None]).sum(),
        [-50, 0],
        50,
        -7.70863,
    ),
    "a disc": (lambda x: jnp.where(x @ x < 1, 0, -jnp.inf), [-3, -2], 2, math.log(math.pi)),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.sampled
def test_awkward_targets_are_bracketed_closely(name):
    log_target, lower, upper, truth = AWKWARD[name]
    low, high = mc.box_envelope(log_target, lower, upper).log_normalizer_bounds
    assert truth - 0.05 < low <= truth <= high < truth + 0.05


FAILING = {
    "a pole": (lambda x: -0.5 * jnp.log(abs(x - 0.3)), 0, 1, "UNBOUNDED_RATIO", r"near \(0.3"),
    "a pole at zero": (lambda x: -0.5 * jnp.log(abs(x - 0.0)), 0, 1, "UNBOUNDED_RATIO", "pole"),
    "a pole at an edge": (lambda x: -0.2 * jnp.log(abs(x - 1.0)), 0, 1, "UNBOUNDED_RATIO", "pole"),
    "a pole between floats": (lambda x: -jnp.log(abs(jnp.tan(x))), 3, 4, "UNBOUNDED_RATIO", "3.14"),
    "NaN": (lambda x: 2 * jnp.log(x - 0.001), 0, 1, "NAN_DENSITY", r"NaN at \(0.000"),
    "no mass": (lambda x: jnp.where(x > 2, x, -jnp.inf), 0, 1, "ZERO_WEIGHTS", "support"),
}


@pytest.mark.parametrize("name", FAILING)
def test_a_failure_says_where_it_is(name):
    log_target, lower, upper, status, advice = FAILING[name]
    with raises_status(mc.Status[status], advice):
        mc.box_envelope(log_target, lower, upper)
    failed = mc.box_envelope(log_target, lower, upper, throw=False)
    assert np.isnan([failed.log_bound, failed.sample(KEY), failed.log_prob(upper)]).all()


@pytest.mark.extended
def test_a_useless_envelope_says_so_and_still_holds():
    arguments = lambda x: -0.5 * x @ x, np.full(20, -10), 10
    with raises_status(mc.Status.NOT_CONVERGED, "raise num_boxes"):
        mc.box_envelope(*arguments, num_boxes=256)
    low, high = mc.box_envelope(*arguments, num_boxes=256, throw=False).log_normalizer_bounds
    assert low < 20 * log_gauss(1) < high


@pytest.mark.parametrize(
    ("log_target", "name"),
    [
        (lambda x: jnp.sort(x)[0], "`sort`"),
        (lambda x: special.gammainc(2.0, x[0]), "`igamma`"),
        (lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: y + 1, x[0]), "`while`"),
        (lambda x: abs(jnp.exp(1j * x[0])), "complex"),
    ],
)
def test_an_operation_with_no_rule_is_refused_by_name(log_target, name):
    with pytest.raises(TypeError, match=f"no interval rule for .*{name}"):
        mc.box_envelope(log_target, [0, 0], 1)


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        (0, np.inf, {}, "finite"),
        ([0, 2], 1, {}, "lower < upper"),
        ({"a": 0}, {"b": 1}, {}, "one structure"),
        (np.zeros(101), 1, {}, "size of lower and upper"),
        (0, 1, {"num_boxes": 2**25}, "num_boxes must be from"),
    ],
)
def test_a_bad_box_is_refused(lower, upper, options, message):
    with pytest.raises(ValueError, match=message):
        mc.box_envelope(jnp.sum, lower, upper, **options)


@pytest.mark.extended
def test_it_is_built_under_jit_and_vmap_and_is_a_constant_to_grad():
    def mean(tilt, upper):
        envelope = mc.box_envelope(lambda x: tilt * x, 0, upper, num_boxes=100)
        result = draws_under(envelope, lambda x: tilt * x, 20_000)
        return result.expectation().value, envelope

    tilts = np.float32([0, 2, np.nan])
    slopes, envelopes = jax.jit(jax.vmap(jax.grad(mean, has_aux=True), (0, None)))(tilts, 1.0)
    variances = [1 / 12, 1 / 4 - 1 / (4 * math.sinh(1) ** 2)]
    np.testing.assert_allclose(slopes[:2], variances, atol=0.003)
    np.testing.assert_allclose(envelopes.log_bound[:2], [0, math.log(math.expm1(2) / 2)], atol=0.02)
    assert envelopes.status.tolist() == [0, 0, mc.Status.NAN_DENSITY]
    with pytest.raises(TypeError, match="no derivative in lower and upper"):
        jax.jit(jax.grad(lambda upper: mean(1.0, upper)[1].log_bound)).trace(1.0)
    with pytest.raises(TypeError, match="bounds move in jumps"):
        jax.jit(jax.grad(lambda tilt: mean(tilt, 1.0)[1].log_bound)).trace(1.0)
