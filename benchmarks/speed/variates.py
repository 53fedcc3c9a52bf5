"""Array samplers. Times are per draw."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import stats
from scipy.stats import sampling

import jaxmc as mc
from speed.harness import ANY_KEY, RNG, Job, Peer, has_moments

try:
    import mkl_random
except ImportError:  # Intel builds it only for x86.
    mkl_random = None

COUNT, FEW = 2**21, 2**16
TEN = np.arange(1, 11, dtype=np.float32) / 55
SMALL_CASES: dict[str, tuple[tuple[Any, ...], dict[str, Any], Any]] = {
    "uniform": ((), {}, stats.uniform()),
    "normal": ((), {}, stats.norm()),
    "exponential": ((), {}, stats.expon()),
    "bernoulli": ((0.3,), {}, stats.bernoulli(0.3)),
    "truncated_normal": ((-1.0, 2.0), {}, stats.truncnorm(-1, 2)),
    "gamma": ((2.5,), {}, stats.gamma(2.5)),
    "beta": ((2.7, 6.3), {}, stats.beta(2.7, 6.3)),
    "t": ((9.0,), {}, stats.t(9)),
    "poisson": ((30.0,), {}, stats.poisson(30)),
    "binomial": ((100.0, 0.3), {}, stats.binom(100, 0.3)),
    "categorical": ((np.log(TEN),), {}, stats.rv_discrete(values=(range(10), TEN))),
    "choice": ((10,), {"p": TEN}, stats.rv_discrete(values=(range(10), TEN))),
}


class Large(NamedTuple):
    label: str
    name: str
    arguments: tuple[Any, ...]
    distribution: tuple[float, float]  # The mean and the standard deviation.
    numpy: Callable[[], Any]
    mkl: Callable[[Any], Any] | None = None
    mkl_goal: float | None = None

    def job(self) -> Job:
        spread_out = [a[:: COUNT // FEW] if np.ndim(a) else a for a in self.arguments]
        # `jax.random` is too slow for the whole job where it has to reject.
        size = FEW if self.arguments else COUNT
        theirs = jax.jit(lambda key, *a: getattr(jax.random, self.name)(key, *a, shape=(size,)))
        peers = [
            Peer("NumPy", lambda _: self.numpy()),
            Peer("`jax.random`", lambda key: theirs(key, *spread_out), None, size / COUNT, ANY_KEY),
        ]
        if (mkl := self.mkl) and mkl_random:
            state = mkl_random.MKLRandomState(0, brng="SFMT19937")
            peers.insert(0, Peer("MKL", lambda _: mkl(state), self.mkl_goal))
        return Job(
            f"{self.label}, 2^21 draws",
            COUNT,
            lambda key: getattr(mc.random, self.name)(key, *self.arguments, shape=(COUNT,)),
            peers,
            has_moments(*self.distribution),
        )


def categorical_job() -> Job:
    p = RNG.dirichlet(np.ones(1000))
    ours, urn = mc.Categorical(np.log(p)), sampling.DiscreteAliasUrn(p, random_state=RNG)
    distribution = stats.rv_discrete(values=(range(1000), p))
    return Job(
        "`Categorical`, 1,000 classes, 2^21 draws",
        COUNT,
        lambda key: ours.sample(key, (COUNT,)),
        [Peer("SciPy alias", lambda _: urn.rvs(COUNT), 3)],
        has_moments(distribution.mean(), distribution.std()),
    )


def small_job(name: str, steps: int = 1000) -> Job:
    arguments, options, distribution = SMALL_CASES[name]

    def in_scan(module: Any) -> Any:
        def run(key: Array, *arguments: Any) -> Array:
            def draw(key: Array) -> Array:
                return getattr(module, name)(key, *arguments, shape=(100,), **options)

            return jax.lax.map(draw, jax.random.split(key, steps))

        program = jax.jit(run, static_argnums=[1] if name == "choice" else [])
        return lambda key: program(key, *arguments)

    peer = Peer("`jax.random`", in_scan(jax.random), 1, keys=ANY_KEY)
    check = has_moments(distribution.mean(), distribution.std())
    return Job(f"{name}, 100 draws in a `scan`", 100 * steps, in_scan(mc.random), [peer], check)


def jobs() -> Iterator[Job]:
    single = np.float32
    shapes = np.linspace(0.5, 10, COUNT, dtype=single)
    varied = shapes.mean(), (shapes.mean() + shapes.var()) ** 0.5
    table = [
        Large(
            "uniform",
            "uniform",
            (),
            (0.5, 12**-0.5),
            lambda: RNG.random(COUNT, single),
            lambda m: m.random_sample(COUNT),
            1.5,
        ),
        Large(
            "normal",
            "normal",
            (),
            (0, 1),
            lambda: RNG.standard_normal(COUNT, single),
            lambda m: m.standard_normal(COUNT),
            1.2,
        ),
        Large(
            "gamma(2.5)",
            "gamma",
            (2.5,),
            (2.5, 2.5**0.5),
            lambda: RNG.standard_gamma(2.5, COUNT, single),
            lambda m: m.standard_gamma(2.5, COUNT),
            1.5,
        ),
        Large(
            "gamma, a shape per entry",
            "gamma",
            (jax.device_put(shapes),),
            varied,
            lambda: RNG.standard_gamma(shapes, dtype=single),
        ),
        Large(
            "beta(2.7, 6.3)",
            "beta",
            (2.7, 6.3),
            (0.3, 0.021**0.5),
            lambda: RNG.beta(2.7, 6.3, COUNT),
            lambda m: m.beta(2.7, 6.3, COUNT),
            0.7,
        ),
        Large(
            "Poisson(30)",
            "poisson",
            (30.0,),
            (30, 30**0.5),
            lambda: RNG.poisson(30, COUNT),
            lambda m: m.poisson(30, COUNT),
            0.7,
        ),
        Large(
            "binomial(100, 0.3)",
            "binomial",
            (100.0, 0.3),
            (30, 21**0.5),
            lambda: RNG.binomial(100, 0.3, COUNT),
            lambda m: m.binomial(100, 0.3, COUNT),
            3,
        ),
    ]
    yield from (row.job() for row in table)
    yield categorical_job()
    yield from map(small_job, SMALL_CASES)
