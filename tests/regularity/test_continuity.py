"""Which functions are established to be continuous, or smooth, with no draws at all."""

import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
import pytest
from jax import lax, nn
from jax.numpy import where
from jax.scipy import special, stats

import jaxmc as mc
from jaxmc._core.gradients.jumps import Domain, Terms
from jaxmc._core.regularity.continuity import matters
from jaxmc._core.tracing.program import Program

pytestmark = [pytest.mark.tracing, pytest.mark.usefixtures("rank_promotion")]


def derivatives_allowed(f, shape=(), box=None):
    """0 if it may jump, 1 if it is continuous, and 2 if its gradient is too."""
    domain = box and Domain(*([jnp.full(shape, float(end))] for end in box), (False,))
    program = Program.trace("f", lambda x: (None, f(x)), jnp.zeros(shape))

    def allowed(terms):
        analysis, continuity = terms.analysis, terms.continuity()
        sites = analysis.counted
        flags = [[continuity.is_harmless(s, n) for s in sites if matters(s, n)] for n in (1, 2)]
        return [jnp.all(jnp.array([x is not None and x for x in each], bool)) for each in flags]

    first, second = jax.jit(allowed)(Terms(program, domain))
    return int(first) + int(first & second)


def huber(r, width):
    return where(abs(r) < width, r * r / 2, width * (abs(r) - width / 2))


SMOOTH = {
    "elu": nn.elu,
    "softplus": nn.softplus,
    "softplus by a threshold": lambda x: where(x > 20, x, jnp.log1p(jnp.exp(x))),
    "ndtr": special.ndtr,
    "ndtri": lambda x: special.ndtri(nn.sigmoid(x)),
    "huber": lambda x: huber(x - 3, 1.3),
    "cond": lambda x: lax.cond(x > 1, lambda: x * x, lambda: 2 * x - 1),
    "a pole that is not chosen": lambda x: where(x > 1, 2 - 1 / x, x),
    "an edge out of reach": lambda x: stats.gamma.logpdf(jnp.exp(x), 2.0),
    "Bernoulli": lambda x: numpyro.Bernoulli(logits=x).log_prob(1.0),
    "a scale that is checked": lambda x: mc.Normal(0, jnp.exp(x)).log_prob(2.0),
    "a positive denominator": lambda x: jnp.tanh(x / (1 + x * x)) + jnp.exp(-(jnp.exp(x) ** 2.5)),
    "a smoothed norm": lambda x: jnp.sqrt(1 + x * x),
    "mixture": mc.Mixture([0, 0], [mc.Normal(), mc.Normal(1)]).log_prob,
}
KINKED = {
    "leaky_relu": nn.leaky_relu,
    "a gamma's shape": lambda x: mc.Gamma(jnp.exp(x)).log_prob(2.0),
    "norm": lambda x: jnp.linalg.norm(x * jnp.array([3.0, 4.0])),
    "std": lambda x: jnp.std(jnp.array([x, 0.0])),
    "selu": nn.selu,
    "a mask": lambda x: x * (x > 0),
    "a difference written twice": lambda x: where(x - 100 > 0, x - 100, 0),
    "two halves": lambda x: where(x > 0, x, 0) + where(x <= 0, 2 * x, 0),
    "soft threshold": lambda x: jnp.sign(x) * jnp.maximum(abs(x) - 1, 0),
    "select": lambda x: jnp.select([x < 0, x < 1], [0 * x, x], 1.0),
    "piecewise": lambda x: jnp.piecewise(x, [x < 0, x >= 0], [jnp.negative, jnp.square]),
    "semicircle": lambda x: where(abs(x) < 1, jnp.sqrt(1 - x * x), 0),
    "interp": lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([0, 2, 1.0])),
    "in a loop": lambda x: lax.fori_loop(0, 3, lambda _, y: nn.leaky_relu(y - 1), x),
}
JUMPING = {
    "a rare step": lambda x: x > 9,
    "knock-out": lambda x: jnp.maximum(x - 100, 0) * (x < 180),
    "beside a large term": lambda x: 1e6 + (x > 0),
    "less a large term": lambda x: where(x > 1, 2e5 + 1, 2e5) - 2e5,
    "on a small scale": lambda x: where(x > 1e-6, x + 1e-7, x),
    "on one side of two": lambda x: where(abs(x) < 1, x, 1.0),
    "a wall": lambda x: where(x > 0, -x, -jnp.inf),
    "a ratio": lambda x: x / abs(x),
    "the inverse ratio": lambda x: nn.relu(x) / x,
    "a product with a reciprocal": lambda x: abs(x) * (1 / x),
    "a negative power": lambda x: jnp.arctan(x**-1.0),
    "two exponentials": lambda x: jnp.exp(-jnp.exp(1 / x)),
    "a power of zero": lambda x: 0.0 ** jnp.maximum(x, 0),
    "equal on a half-line": lambda x: x + (jnp.sqrt(x * x) == x),
    "a bounded pole": lambda x: jnp.arctan(1 / x),
    "a sawtooth": lambda x: jnp.arctan(jnp.tan(x)),
    "a replaced NaN": lambda x: jnp.nan_to_num(jnp.sqrt(x) + 1),
    "a compared NaN": lambda x: (lambda y: where(y > 0, y, 0))(jnp.sqrt(x) + 1),
    "equal on a plateau": lambda x: x + (nn.relu(x) == 0),
    "resting on the threshold": lambda x: jnp.sign(nn.relu(x)) ** 2,
    "equal knots": lambda x: jnp.interp(x, jnp.array([0, 1, 1, 2.0]), jnp.arange(4.0)),
    "an end value": lambda x: jnp.interp(x, jnp.arange(2.0), jnp.ones(2), left=0.0),
    "a count of iterations": lambda x: lax.while_loop(lambda y: y < 3, lambda y: y + 1, x),
    "a callback": lambda x: jax.pure_callback(lambda y: y, x, x),
    "through a ref": lambda x: (r := jax.new_ref(0.0), r.__setitem__(..., x), r[...] > 0)[2],
}
OF_A_VECTOR = {
    "split normal": (
        lambda z: where(z[0] < z[1], (z[0] - z[1]) / jnp.exp(z[2]), z[0] - z[1]) ** 2,
        2,
    ),
    "logsumexp": (nn.logsumexp, 2),
    "log_softmax": (nn.log_softmax, 2),
    "beta": (lambda z: stats.beta.logpdf(0.3, jnp.exp(z[0]), jnp.exp(z[1])), 2),
    "the larger": (lambda z: where(z[0] > z[1], z[0], z[1]), 1),
    "huber": (lambda z: huber(jnp.arange(5.0) - z[0], jnp.exp(z[1])).sum(), 1),
    "network": (lambda z: nn.elu(jnp.ones((4, 6)) @ nn.leaky_relu(jnp.ones((6, 3)) @ z)).sum(), 1),
    "median": (jnp.median, 1),
    "knock-out": (lambda z: jnp.maximum(z[0] - 9, 0) * (z[1] < 1), 0),
    "a product's sign": (lambda z: where(z[0] * z[1] > 0, z[0], 0), 0),
    "two conditions": (lambda z: where((z[0] > 0) & (z[1] > 5), z[0] + 1, 0), 0),
    "a gap only far out": (lambda z: where(z[0] > z[1], jnp.maximum(z[0] - 5, 0), 0), 0),
    "a gap that underflows": (lambda z: (z[0] < 0) * jnp.exp(-100 * (z[0] + z[1] - 5) ** 2), 0),
    "a gap in other units": (lambda z: where(z[0] > 0, 1 + 1e-9 * z[1], 1), 0),
    "another entry": (lambda z: (z > 0) * z[::-1], 0),
    "a gap for one sign": (lambda z: (lambda y: where(z[0] > 0, jnp.sqrt(y**2), y))(z[1]), 0),
    "a ratio's sign": (lambda z: (lambda b, a: where(a / b > 0, a, 0))(z[1], z[0]), 0),
    "a maximum behind stop_gradient": (lambda z: z[0] - lax.stop_gradient(z.max()), 0),
    "argmax": (lambda z: z[jnp.argmax(z * z)], 0),
}
CASES = [
    *(
        pytest.param(f, (), allowed, id=name)
        for allowed, table in enumerate([JUMPING, KINKED, SMOOTH])
        for name, f in table.items()
    ),
    *(pytest.param(f, (3,), n, id=f"vector: {name}") for name, (f, n) in OF_A_VECTOR.items()),
]


@pytest.mark.parametrize(("f", "shape", "allowed"), CASES)
def test_a_function_is_placed_in_its_class(f, shape, allowed):
    assert derivatives_allowed(f, shape) == allowed


def test_a_step_on_the_edge_of_the_support_is_never_crossed():
    assert derivatives_allowed(stats.expon.pdf, box=(0, 2)) == 2
    assert derivatives_allowed(stats.expon.pdf, box=(-1e-3, 2)) == 0
    assert derivatives_allowed(lambda x: stats.beta.logpdf(x, 1.0, 2.0), box=(0, 1)) == 2
