"""Every public sampler, with what it may cost on a GPU."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from jax import Array
from scipy import stats

import jaxmc as mc

LARGE, MEDIUM = 2**24, 2**20
WIDTH = 2**20
UNIT, WIDE, TEN = mc.Uniform(0, 1), mc.Normal(np.zeros(4), 2), mc.Normal(np.zeros(10), 1)
SKEWED = mc.LogNormal(), mc.Gumbel(), mc.Weibull(2)

# A call takes a key and a vector, so that the compiler cannot fold its parameters.
Call = Callable[[Array, Array], Any]


class Job(NamedTuple):
    name: str
    call: Call
    launches: int
    host_reads: int = 0
    written: float = math.inf  # In units of the output.
    width: int = WIDTH  # The least work in an iteration of an open-ended loop that draws.
    peer: tuple[str, Call] | None = None
    length: int = 1000  # Of the vector.


def bell(x: Any) -> Array:
    return -0.5 * jnp.sum(x * x)


def variate(name: str, parameters: int, launches: int, host_reads: int = 0, **more: Any) -> Job:
    def of(module: Any) -> Call:
        return lambda key, x: getattr(module, name)(key, *x[:parameters], shape=(LARGE,))

    peer = ("`jax.random`", of(jax.random)) if hasattr(jax.random, name) else None
    return Job(f"`random.{name}`, 2^24", of(mc.random), launches, host_reads, peer=peer, **more)


def from_vector(name: str, call: Callable[[Any, Array, Array], Any], *budget: int) -> Job:
    peer = "`jax.random`", lambda key, x: call(jax.random, key, x)
    return Job(f"`random.{name}`, 2^20", lambda key, x: call(mc.random, key, x), *budget, peer=peer)  # type: ignore[misc]


def resampler(method: str, launches: int, written: float) -> Job:
    def theirs(key: Array, x: Array) -> Array:
        return getattr(resampling, method)(key, jax.nn.softmax(x), len(x))

    def ours(key: Array, x: Array) -> Array:
        return mc.resample_indices(key, x, method=method)

    name = f"`resample_indices`, {method}, 2^24"
    return Job(name, ours, launches, 0, written, peer=("BlackJAX", theirs), length=LARGE)


def vmapped(call: Call) -> Call:
    return lambda key, x: jax.vmap(call)(jax.random.split(key, 16), x[:992].reshape(16, -1))


def ten_draws(key: Array, x: Array) -> Any:
    return mc.rejection_sample(key, lambda y: bell(y - x[0]), UNIT, 10, log_bound=0)


def to_tolerance(key: Array, x: Array) -> Any:
    return mc.integrate(key, lambda y: jnp.cos(x[0] * y), UNIT, 2**30, rtol=1e-4)


def filtered(key: Array, x: Array) -> Any:
    model = mc.Normal(), lambda z, t: mc.Normal(z, 1), lambda z, y, t: bell(z - y)
    guide = {"proposal": lambda z, y, t: mc.StudentT(9, (z + y) / 2, 1)}
    return mc.particle_filter(key, *model, x[:100], 2**16, **guide)


def stepped(key: Array, x: Array) -> Any:
    tracker = mc.ParticleFilter(WIDE, lambda z, t: mc.Normal(z), lambda z, y, t: bell(z - y), 2**16)
    return jax.lax.scan(lambda state, y: tracker.step(key, state, y), tracker.init(key), x[:100])


def smoothed(key: Array, x: Array) -> Any:
    model = WIDE, lambda z, t: mc.Normal(z), lambda z, y, t: bell(z - y)
    result = mc.particle_filter(key, *model, x[:100], 2**16, keep_history=True)
    return mc.particle_smoother(key, result, model[1], 2**14)


def pooled(key: Array, _: Array) -> Any:
    keys = jax.random.split(key, 8)
    return mc.pool(jax.vmap(lambda key: mc.expectation(key, bell, WIDE, 2**16))(keys))


def built_ins(key: Array, x: Array) -> Any:
    distributions = [
        *(UNIT, WIDE, mc.Exponential(x[0]), mc.Gamma(x[0]), mc.Beta(x[0], 2), mc.StudentT(x[0])),
        *(mc.Categorical(x[:9]), mc.UniformBall(3), mc.MultivariateNormal(x[:2], np.eye(2))),
        mc.MultivariateStudentT(3, x[:2], np.eye(2)),
        mc.Mixture(x[:2], [UNIT, mc.Normal()]),
        mc.Joint(UNIT, lambda u: mc.Normal(u)),
        mc.Custom(jax.random.normal, bell),
        mc.Transformed(UNIT, jnp.sqrt, jnp.square),
    ]
    return [distribution.sample(key, (2**16,)) for distribution in distributions]


def dependent_inputs(key: Array, x: Array) -> Any:
    distributions = [
        mc.GaussianCopula([mc.Gumbel(x[0]), mc.from_scipy(stats.rice(1))], 0.5),
        mc.BrownianMotion(np.arange(1, 65)),
        mc.Dirichlet(x[:4]),
    ]
    return [distribution.sample(key, (2**16,)) for distribution in distributions]


def point_sets(key: Array, _: Array) -> Any:
    kinds = mc.qmc.sobol, mc.qmc.halton, mc.qmc.latin_hypercube
    return [points(key, MEDIUM, 8) for points in kinds], mc.qmc.midpoint_grid(32, 4)


def resampled(key: Array, x: Array) -> Any:
    weighted = mc.importance_sample(key, lambda y: bell(y - x[0]), WIDE, MEDIUM, points="sobol")
    return mc.resample(key, weighted).expectation()


def normalizer_and_hits(key: Array, x: Array) -> Any:
    normalizer = mc.log_normalizer(key, lambda y: bell(y - x[0]), WIDE, LARGE)
    return normalizer, mc.hit_or_miss(key, jnp.cos, UNIT, LARGE, f_min=0, f_max=x[0])


def squeezed(key: Array, x: Array) -> Any:
    """The envelope is made of the argument's numbers, so that only the sampler is counted."""
    shapes = jax.eval_shape(lambda: mc.box_envelope(bell, -9, 9, num_boxes=4096))
    whole = jax.tree.map(lambda like: jnp.resize(x, like.shape).astype(like.dtype), shapes)
    envelope = jax.lax.optimization_barrier(whole)
    return mc.rejection_sample(key, bell, envelope, LARGE, squeeze=True)


def enveloped(key: Array, x: Array) -> Any:
    envelope = mc.box_envelope(lambda y: bell(y - x[0]), [-9, -9], 9)
    return envelope.sample(key, (MEDIUM,))


HIGH = mc.Normal(np.zeros(1000), 1.01)
# Budgets that are not goals leave about a fifth to spare.
JOBS = [
    *(
        variate(name, 0, 3, written=1)
        for name in (
            "uniform",
            "normal",
            "exponential",
            "box_muller",
            "gumbel",
            "laplace",
            "logistic",
        )
    ),
    variate("bernoulli", 1, 4, written=1),
    variate("lognormal", 1, 4, written=1),
    variate("geometric", 1, 6),
    variate("t", 1, 6, written=1),
    variate("truncated_normal", 2, 21, 1),
    *(variate(name, 1, 17, 1) for name in ("gamma", "loggamma", "chisquare")),
    variate("beta", 2, 32, 2),
    variate("poisson", 1, 26, 2),
    variate("binomial", 2, 26, 2),
    from_vector("dirichlet", lambda r, key, x: r.dirichlet(key, x[:4], (MEDIUM,)), 16, 1),
    from_vector("categorical", lambda r, key, x: r.categorical(key, x, shape=(MEDIUM,)), 240),
    from_vector(
        "multinomial", lambda r, key, x: r.multinomial(key, 99, x[:4], shape=(MEDIUM, 4)), 66, 3
    ),
    from_vector(
        "multivariate_normal",
        lambda r, key, x: r.multivariate_normal(key, x[:4], jnp.diag(x[:4]), (MEDIUM,)),
        12,
    ),
    from_vector("choice", lambda r, key, x: r.choice(key, x, (MEDIUM,), p=x), 240),
    Job("`random.gamma`, 10", lambda key, x: mc.random.gamma(key, x[:10]), 5),
    Job("`sample` of 14 built-in distributions, 2^16", built_ins, 500, 1),
    Job("`sample` of a copula, Brownian motion and a Dirichlet, 2^16", dependent_inputs, 76, 1),
    Job("the four point sets of `qmc`, 2^20", point_sets, 160),
    resampler("systematic", 22, 5),
    resampler("stratified", 30, 9),
    resampler("multinomial", 40, 12),
    resampler("residual", 52, 13),
    Job("`importance_sample`, `resample` and a mean, 2^20", resampled, 140),
    Job("`rejection_sample`, 10 draws of a scalar", ten_draws, 64, 1),
    Job("`rejection_sample`, the same vmapped 16 times", vmapped(ten_draws), 64, 1),
    Job(
        "`rejection_sample`, 50 draws in 1,000 dimensions",
        lambda key, x: mc.rejection_sample(key, bell, HIGH, 50, log_bound=x[0]),
        64,
        1,
    ),
    Job(
        "`rejection_sample` with no bound, 2^20",
        lambda key, x: mc.rejection_sample(key, lambda y: bell(y - x[0]), WIDE, MEDIUM),
        150,
        2,
    ),
    Job(
        "`sample_where`, 10 draws",
        lambda key, x: mc.sample_where(key, lambda y: y > x[0], UNIT, 10),
        64,
        1,
    ),
    Job(
        "`rejection_batch`, 2^20",
        lambda key, x: mc.rejection_batch(key, bell, WIDE, MEDIUM, log_bound=x[0]),
        11,
    ),
    # With discrete points it only counts. Its other route is `sample_posterior`.
    Job(
        "`log_acceptance_rate`, counted",
        lambda key, x: mc.log_acceptance_rate(key, bell, mc.Categorical(x[:9]), log_bound=x[0]),
        260,
        1,
    ),
    Job("`box_envelope` and 2^20 draws from it", enveloped, 330, 1),
    Job("`rejection_sample` with a squeeze, 2^24", squeezed, 76, 1),
    Job(
        "`truncated_gaussian_sample`, 10 draws in 100 dimensions",
        lambda key, x: mc.truncated_gaussian_sample(key, 0, np.eye(100) + x[0], 0, x[:100], 10),
        2600,
        2,
        width=WIDTH // 100,  # For each coordinate.
    ),
    # The count includes Genz's method, which runs only near 1 or for dependent rows.
    Job(
        "`gaussian_log_probability`, 2^16 points in 100 dimensions",
        lambda key, x: mc.gaussian_log_probability(key, 0, np.eye(100) + x[0], 0, x[:100], 2**16),
        5900,
        3,
    ),
    Job(
        "`adaptive_rejection_sample`, 10 draws",
        lambda key, x: mc.adaptive_rejection_sample(key, lambda y: bell(y - x[0]), 10),
        250,
        1,
    ),
    Job(
        "`numerical_inverse` and 2^20 draws",
        lambda key, x: mc.numerical_inverse(lambda y: bell(y - x[0])).sample(key, (MEDIUM,)),
        70,
        1,
    ),
    Job(
        "`expectation`, 2^28 points in 10 dimensions",
        lambda key, x: mc.expectation(key, lambda y: jnp.sin(y - x[:10]), TEN, 2**28),
        3000,
    ),
    Job("`integrate` with `rtol`", to_tolerance, 100, 1),
    Job("`integrate`, the same vmapped 16 times", vmapped(to_tolerance), 80, 1),
    Job("`log_normalizer` and `hit_or_miss`, 2^24", normalizer_and_hits, 380),
    Job(
        "`vegas_proposal`, 2^20",
        lambda key, x: mc.vegas_proposal(key, lambda y: bell(y - x[0]), np.zeros(4), 1, MEDIUM),
        1900,
    ),
    Job("`particle_filter`, guided, 2^16 particles and 100 steps", filtered, 3800),
    Job("`ParticleFilter`, a scan of 100 steps with 2^16 particles", stepped, 5000),
    Job("`particle_smoother`, 2^14 paths, with its filter", smoothed, 7200),
    Job("`pool` of 8 runs", pooled, 410),
    # Each of its moves depends on the last, so an iteration can be no wider than the particles.
    Job(
        "`smc_sample`, 2^16 particles, unchecked",
        lambda key, x: mc.smc_sample(key, lambda y: bell(y - x[0]), WIDE, 2**16, check=False),
        460,
        5,
        width=2**16,
    ),
    # Its searches and fits depend on their last step. Both of its routes are in the program.
    Job(
        "`sample_posterior`",
        lambda key, x: mc.sample_posterior(key, lambda y: bell(y - x[0]), WIDE),
        37_000,
        1200,
        width=2**12,
    ),
    # A batch is as wide as its chains, whose steps depend on each other.
    Job(
        "`rare_event`, 2^22 evaluations in 3 dimensions",
        lambda key, x: mc.rare_event(key, lambda y: x[0] - sum(y), SKEWED, 2**22),
        8700,
        750,
        width=2**14,
    ),
]


def _narrow_loop(key: Array, _: Array) -> Array:
    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, mc.random.normal(jax.random.fold_in(key, state[0]), (16,))

    return jax.lax.while_loop(lambda state: state[1][0] < 3, draw, (0, jnp.zeros(16)))[1]


# Each must be refused, for the reason given: a check that cannot fail shows nothing.
FAULTY = [
    (Job("a sort", lambda _, x: jnp.sort(jnp.sin(x)) + 1, 1), "launches"),
    (Job("a scan", lambda _, x: jnp.cumsum(jnp.sin(x)), 99, 0, 1, length=MEDIUM), "writes"),
    (Job("a loop", _narrow_loop, 99, 0, width=1), "host reads"),
    (Job("a narrow loop", _narrow_loop, 99, 1), "scalars"),
    (Job("a CPU's routine", lambda _, x: jax.lax.linalg.schur(jnp.diag(x[:4])), 99), "compile"),
]
