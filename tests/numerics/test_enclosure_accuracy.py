"""The backend's functions are as accurate as their interval rules assume, measured by mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from scipy import special

import jaxmc as mc
from jaxmc._numerics.enclosures import functions
from jaxmc._numerics.enclosures.enclosure import Enclosure

pytestmark = [pytest.mark.extended, pytest.mark.tracing]

CURVES = functions.CURVES | functions.CALLED_CURVES


def normal_quantile(level):
    x = mp.mpf(special.ndtri(float(level)))
    return x - (mp.ncdf(x) - level) / mp.npdf(x)


EXACT = {
    "abs": abs,
    "rsqrt": lambda x: 1 / mp.sqrt(x),
    "cbrt": lambda x: mp.sign(x) * mp.cbrt(abs(x)),
    "exp2": lambda x: 2**x,
    "log2": lambda x: mp.log(x, 2),
    "logistic": lambda x: 1 / (1 + mp.exp(-x)),
    "erf_inv": mp.erfinv,
    "bessel_i0e": lambda x: mp.besseli(0, x) * mp.exp(-abs(x)),
    "_ndtr": mp.ncdf,
    "_ndtri": normal_quantile,
}
# Rules that are not in the table of curves: the rule, the backend's function, and the exact one.
OTHERS = {
    "lgamma": (functions.lgamma, lax.lgamma, lambda x: mp.log(abs(mp.gamma(x)))),
    "reciprocal": (functions.reciprocal, jnp.reciprocal, lambda x: 1 / x),
    "square": (functions.square, jnp.square, lambda x: x * x),
    "power": (
        lambda dtype, a: functions.power(dtype, a, 2.75),
        lambda x: abs(x) ** 2.75,
        lambda x: x**2.75 if x > 0 else 0,
    ),
    "softplus": (
        lambda dtype, a: functions.softplus(dtype, a, jnp.zeros(())),
        jax.nn.softplus,
        lambda x: mp.log1p(mp.exp(x)),
    ),
    "logaddexp": (
        lambda dtype, a: functions.logaddexp(dtype, a, a.constant(jnp.full(a.shape, -0.5))),
        lambda x: jnp.logaddexp(x, -0.5),
        lambda x: mp.log(mp.exp(x) + mp.exp(-0.5)),
    ),
    "atan2": (
        lambda dtype, a: functions.atan2(dtype, a, a.constant(jnp.full(a.shape, -0.5))),
        lambda x: jnp.arctan2(x, -0.5),
        lambda x: mp.atan2(x, -0.5),
    ),
}


def arguments(dtype):
    """At every scale, beside 1, and beside sqrt(2) - 1, where the formulas for log1p meet."""
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    u, signs = rng.random((6, 100)), rng.choice([-1, 1], (6, 100))
    sizes = u[0], 10 ** (33 * u[1] - 30), 800 ** u[2], 1 - eps ** u[3], 1 + eps ** u[4]
    return (signs * np.stack([*sizes, 0.41 + 0.005 * u[5]])).ravel().astype(dtype)


def errors(function, exact, x):
    """The arguments with an ordinary value, that value, and the size of its error."""
    limits = np.finfo(x.dtype)
    with mp.workdps(40):
        values = [exact(mp.mpf(float(t))) for t in x]
        kept = np.array([1e3 * limits.tiny < abs(v) < limits.max / 1e3 for v in values])
        found = np.asarray(jax.jit(function)(x), float)
        missed = np.array([float(abs(v - y)) for v, y in zip(values, found, strict=True)])
    return x[kept], found[kept], missed[kept]


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_errs_by_at_most_half_of_its_error_bound(name, dtype):
    """The bound is for two evaluations: the target's and the rule's."""
    curve, x = CURVES[name], arguments(dtype)
    x = x[(curve.domain[0] < x) & (x < curve.domain[1])]
    x, values, missed = errors(curve.value, EXACT.get(name) or getattr(mp, name), x)
    allowed = curve.allowed_ulps(np.dtype(dtype), abs(x)) * abs(values)
    allowed = np.finfo(dtype).eps * (allowed + (curve.noise(abs(x)) if curve.noise else 0))
    assert np.all(2 * missed <= allowed), x[np.argmax(missed / allowed)]


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.usefixtures("rank_promotion")
def test_any_other_rule_leaves_room_for_twice_the_error(name, dtype):
    rule, function, exact = OTHERS[name]
    x = arguments(dtype)
    x, values, missed = errors(function, exact, x[x != np.round(x)])
    found = jax.jit(jax.vmap(lambda t: rule(np.dtype(dtype), Enclosure.of_box(t, t))))(x[:, None])
    low, high = np.asarray(found[:2], float)[..., 0]
    room = np.minimum(values - low, high - values)
    assert np.all(2 * missed <= room), x[np.argmax(2 * missed - room)]


def test_a_tpu_is_refused(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match="TPU"):
        mc.box_envelope(jnp.negative, 0, 1)
