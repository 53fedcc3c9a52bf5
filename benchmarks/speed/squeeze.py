"""Rejection from a box envelope with a squeeze. Times are per draw, or per envelope."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import jaxmc as mc
from speed.harness import RNG, Job, Peer, has_moments
from speed.inversion import scipy_inverse
from speed.rejection import SKEWED_IS_RIGHT, skewed, skewed_by_numpy

COUNT, BOXES, ROWS = 2**21, 4096, 200
X = RNG.standard_normal(ROWS, np.float32)
Y = (RNG.logistic(X) > 0).astype(np.float32)


def likelihood(slope: Array) -> Array:
    return jnp.sum(Y * X * slope - jax.nn.softplus(X * slope))


def likelihood_moments() -> tuple[float, float]:
    grid = np.linspace(-5, 5, 10_001)
    z = np.outer(grid, X)
    weights = special.softmax(np.sum(Y * z - np.logaddexp(z, 0), axis=1))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


def set_up_job(name: str, log_target: Callable[[Array], Array], *box: float, few: int) -> Job:
    """The ratio is how many set-ups take as long as the draws do with no envelope."""
    plain = mc.Uniform(*box)
    bound = mc.find_log_bound(jax.random.key(0), log_target, plain)

    def without_envelope(key: Array) -> mc.RejectionResult:
        return mc.rejection_sample(key, log_target, plain, few, log_bound=bound)

    return Job(
        f"`box_envelope` of {name}, 4,096 boxes",
        1,
        lambda _: mc.box_envelope(log_target, *box, num_boxes=BOXES),
        [Peer("2^21 draws from a uniform proposal", without_envelope, fraction=few / COUNT)],
        lambda result: result.status == mc.Status.OK,
    )


def jobs() -> Iterator[Job]:
    envelope, inverse = mc.box_envelope(skewed, 0, 1, num_boxes=BOXES), scipy_inverse(2.7)
    peers = [
        Peer("chunked NumPy", lambda _: skewed_by_numpy(COUNT), 8),
        Peer("SciPy PINV", lambda _: inverse.rvs(COUNT), 4),
    ]

    def ours(key: Array) -> Array:
        return mc.rejection_sample(key, skewed, envelope, COUNT, squeeze=True).samples

    name = "a squeeze, skewed target, 2^21 draws"
    yield Job(name, COUNT, ours, peers, SKEWED_IS_RIGHT)
    yield Job(f"{name}, jitted", COUNT, jax.jit(ours), peers, SKEWED_IS_RIGHT)

    costly = mc.box_envelope(likelihood, -5, 5, num_boxes=BOXES)

    def draws(key: Array, **options: object) -> Array:
        return mc.rejection_sample(key, likelihood, costly, COUNT, **options).samples

    yield Job(
        "a squeeze, likelihood of 200 rows, 2^21 draws",
        COUNT,
        lambda key: draws(key, squeeze=True),
        [Peer("no squeeze", lambda key: draws(key, log_bound=costly.log_bound), 5)],
        has_moments(*likelihood_moments()),
    )
    yield set_up_job("the skewed target", skewed, 0, 1, few=COUNT)
    yield set_up_job("the likelihood", likelihood, -5, 5, few=COUNT // 64)
