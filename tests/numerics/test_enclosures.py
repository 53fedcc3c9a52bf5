"""Each interval rule, by property: every evaluated point lies inside its box's enclosure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import jaxmc as mc
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.tracing.program import Program
from jaxmc._numerics.enclosures.evaluation import enclose
from jaxmc.distributions._product import as_impl

BOXES, POINTS = 512, 24
RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(5, 2)).astype(np.float32)
COV = np.array([[2, 0.9], [0.9, 0.5]], np.float32)
KNOTS = np.array([-3, -1, 0.5, 2], np.float32)
LANDMARKS = np.array([0, 0, 0, 1, -1, 0.5, 2, -2, 3, np.pi / 2, np.pi, 1.4616])


def random_boxes(seed, dtype):
    """At every scale, with many that end at or straddle a point where some function breaks."""
    rng, shape = np.random.default_rng(seed), (BOXES, 2)
    centre = rng.normal(size=shape) * 10.0 ** rng.choice([-20, -3, -1, 0, 0, 0, 0, 1, 2, 6], shape)
    centre = np.where(rng.random(shape) < 0.25, rng.choice(LANDMARKS, shape), centre)
    width = 10 ** rng.uniform(-7, 1, (BOXES, 1)) * np.where(centre == 0, 1, abs(centre))
    low = (centre - width * rng.choice([0, 0.3, 1], shape)).astype(dtype)
    high = (low + width).astype(dtype)
    fractions = rng.random((BOXES, POINTS, 2))
    fractions[:, :4] = [[0, 0], [0, 1], [1, 0], [1, 1]]
    points = (low[:, None] + (high - low)[:, None] * fractions).astype(dtype)
    return low, high, np.clip(points, low[:, None], high[:, None])


@cached_jit(staged=True)
def enclosures(program, low, high):
    return jax.vmap(lambda a, b: enclose(program, a, b))(low, high)


def check(function, seed=0, dtype=np.float32):
    """The median width of the enclosure over the spread of the values, on the small boxes."""
    low, high, points = random_boxes(seed, dtype)
    found = enclosures(Program.trace("f", function, low[0]), low, high)
    least, most, may_be_nan = (np.asarray(x)[:, None] for x in found[:3])
    evaluate = jax.jit(jax.vmap(jax.vmap(function)))
    with jax.enable_x64(True):
        exact = np.asarray(evaluate(points.astype(float)), float)
    for values in (np.asarray(evaluate(points), float), exact):
        # A number past the range of the type stands for an infinite one, or for zero.
        is_held = (values is not exact) | (abs(values) < 1e30) & (abs(values) > 1e-30)
        escapes = np.where(np.isnan(values), ~may_be_nan, (values < least) | (values > most))
        first = tuple(np.argwhere(escapes & is_held)[:1].ravel())
        entry = first[:1] + first[2:]
        assert not first, (
            f"{values[first]} at {points[first[:2]]} in {low[first[0]]} to {high[first[0]]} "
            f"escapes {found.low[entry]} to {found.high[entry]}, at {first}"
        )
    with np.errstate(all="ignore"):
        ratios = (most - least)[:, 0] / np.ptp(exact, axis=1)
        is_small = np.all(abs(np.log10((high - low) / abs(high)) + 2.5) < 0.7, axis=1)
    is_plain = is_small & np.all(abs(np.log10(abs(high) + 1e-30)) < 1, axis=1)
    columns = ratios[is_plain].reshape(is_plain.sum(), -1).T
    return [np.median(x[np.isfinite(x)]) for x in columns if np.isfinite(x).any()]


def of_first(function):
    return lambda x: function(x[0])


def of_both(function):
    return lambda x: function(x[0], x[1])


@jax.custom_vjp
def with_false_gradient(x):
    return jnp.sin(x)


with_false_gradient.defvjp(lambda x: (jnp.sin(x), None), lambda _, g: (0 * g,))


def recurrence(x):
    def step(carry, row):
        level, count = carry
        return (level * x[0] / 4 + row[0] + row[1][count], count + 1), level

    return lax.scan(step, (0.0 * x[0], 0), (x[1] * DATA[:2, 0], DATA[:2]))[1]


UNARY = [
    *(jnp.exp, jnp.log, jnp.sqrt, jnp.abs, jnp.sin, jnp.square, jax.nn.softplus, special.gammaln),
    *(jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh),
    *(jnp.arcsinh, jnp.arccosh, jnp.arctanh, jnp.exp2, jnp.expm1, jnp.log1p, jnp.log2, jnp.cbrt),
    *(lax.rsqrt, jax.nn.sigmoid, special.erf, special.erfc, special.erfinv, jnp.reciprocal),
    *(jnp.floor, jnp.ceil, jnp.round, jnp.sign, special.i0e),
]
BINARY = [jnp.multiply, jnp.subtract, jnp.divide, jnp.maximum, jnp.logaddexp]
BINARY += [jnp.minimum, jnp.power, jnp.arctan2, jnp.remainder, jnp.hypot, special.xlogy]
OTHERS = {
    "logsumexp": lambda x: special.logsumexp(DATA @ x),
    "false derivatives": lambda x: with_false_gradient(x[0]) - lax.stop_gradient(x[0]),
    "where": lambda x: jnp.where((x[0] > 1) & ~(x[1] <= 0) | (x[0] == 0), x[1], jnp.log(x[0])),
    "powers": lambda x: x[0] ** np.array([-3, -2, -0.5, 0, 0.3, 1, 2, 2.5, 3], np.float32),
    "whole powers": lambda x: jnp.stack([x[0] ** 3, x[0] ** -2, x[0] ** 4, x[1] * x[1]]),
    "cancelling constants": lambda x: (x[0] - 1e6) + 1000000.3,
    "cancelling terms": lambda x: jnp.sum(jnp.stack([x[0], 1e5 * x[1], -1e5 * x[1]])),
    "infinite constants": lambda x: (
        x[0] * np.array([0, np.inf, -np.inf, np.nan], np.float32) + x[1]
    ),
    "weighted logsumexp": lambda x: special.logsumexp(x, b=np.array([0.3, 2], np.float32)),
    "logsumexp with walls": lambda x: special.logsumexp(jnp.where(x > 1, -jnp.inf, x - 500)),
    "logsumexp of rows": lambda x: special.logsumexp(x[:, None] * DATA[:2], axis=1),
    "a shift of the wrong axis": lambda x: (a := x[:, None] * DATA[:2]) - a.max(axis=1)[None],
    "softmax": lambda x: jnp.stack([jax.nn.softmax(x), jax.nn.log_softmax(x)]),
    "a quadratic form": lambda x: x @ COV @ x + x @ x,
    "solves": lambda x: jnp.linalg.solve(COV, x),
    "a varying matrix": lambda x: jnp.stack(
        [
            lax.linalg.triangular_solve(
                jnp.linalg.cholesky(COV + jnp.diag(x**2)).T,
                DATA[:2] + 0 * x[0],
                left_side=side,
                transpose_a=t,
            )
            for side, t in [(True, True), (False, True), (False, False)]
        ]
    ),
    "reductions": lambda x: jnp.stack([f(DATA @ x) for f in (jnp.max, jnp.min, jnp.prod)]),
    "running reductions": lambda x: jnp.cumsum(x) + jnp.cumprod(x) + lax.cummax(x, reverse=True),
    "indexing": lambda x: jnp.pad(x[::-1], 1, constant_values=7).at[0].set(x[0]).at[2].add(x[1]),
    "indexing past the end": lambda x: jnp.take(x, np.array([1, 0, 5])),
    "a table": lambda x: jnp.asarray(KNOTS)[(3 * x).astype(int) // 2 % 4],
    "interpolation": lambda x: jnp.interp(x[0], KNOTS, DATA[:4, 0]),
    "a branch": lambda x: lax.cond(jnp.all(x > 0), jnp.prod, jnp.sum, x),
    "a scan": recurrence,
    "half precision": lambda x: (x[0].astype(jnp.bfloat16) * 3).astype(x.dtype),
    "normal": lambda x: (
        stats.norm.logcdf(x[0]) + stats.multivariate_normal.logpdf(x, KNOTS[:2], COV)
    ),
    "the normal cdf and its inverse": lambda x: jnp.stack(
        [special.ndtr(x[0]), special.ndtri(x[1])]
    ),
    "a beta's parameter": lambda x: special.betaln(jnp.abs(x[0]) + 0.5, 2.0),
    "gamma, beta and t": lambda x: jnp.stack(
        [stats.gamma.logpdf(x[0], 2.5), stats.beta.logpdf(x[0], 2, 3), stats.t.logpdf(x[0], 3)]
    ),
    "our Gamma": lambda x: as_impl("q", mc.Gamma(2.5)).log_pdf(x[0]),
    "our Beta": lambda x: as_impl("q", mc.Beta(2, 3)).log_pdf(x[0]),
    "our t": lambda x: as_impl("q", mc.MultivariateStudentT(3, [0, 1], COV)).log_pdf(x),
}
RULES = {f.__name__: of_first(f) for f in UNARY} | {f.__name__: of_both(f) for f in BINARY} | OTHERS
QUICK = {"exp", "log", "sin", "softplus", "multiply", "divide", "logsumexp", "false derivatives"}
# Their values are flat, or are mostly rounding error.
LOOSE = {"floor", "ceil", "round", "sign", "a table", "half precision"}
LOOSE |= {"cancelling constants", "cancelling terms"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.extended) for n in RULES]
)
@pytest.mark.sampled
def test_a_rule_holds_every_value_and_is_tight_on_small_boxes(name):
    ratios = check(RULES[name])
    assert name in LOOSE or max(ratios) < 3, ratios


def random_expression(rng, depth):
    if not depth:
        number, shift = rng.integers(2), np.float32(rng.normal())
        return lambda x: x[number] + shift
    a, b = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    if rng.random() < 0.5:
        unary = UNARY[rng.integers(8)]
        return lambda x: unary(a(x))
    binary = [*BINARY[:5], lambda u, v: jnp.where(u < v, u, -v)][rng.integers(6)]
    return lambda x: binary(a(x), b(x))


@pytest.mark.extended
def test_random_expressions_stay_inside_their_enclosures():
    for seed in range(20):
        check(random_expression(np.random.default_rng(seed), 4), seed)


@pytest.mark.extended
def test_the_rules_hold_in_float64(x64):
    check(lambda x: special.gammaln(x[0]) * jnp.sin(x[1]) - jax.nn.softplus(x[0]), dtype=float)


def test_the_mean_value_form_makes_the_excess_width_second_order():
    program = Program.trace("f", lambda x: x[0] * x[1] - jnp.exp(x[0]) * x[1], jnp.zeros(2))
    radii = np.geomspace(1e-1, 1e-2, BOXES, dtype=np.float32)[:, None]
    found = enclosures(program, np.float32([0, 1]) - radii, np.float32([0, 1]) + radii)
    # The slope is (0, -1) there. Plain intervals would be three times as wide.
    assert np.all((found.high - found.low) / 2 - radii[:, 0] < 4 * radii[:, 0] ** 2)
