"""Every sampler lowers for CUDA, with no host callback and no loop that runs once per element."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._kernels import backend
from tests.checks import KEY, standard_normal, with_default_backend

N = 100_000
WIDE = mc.Normal(np.zeros(2), 2)


def variates(key, x):
    r, a = mc.random, x + 1
    one = [
        f(key, a)
        for f in (r.gamma, r.loggamma, r.chisquare, r.t, r.poisson, r.dirichlet, r.bernoulli)
    ]
    two = [f(key, a, x) for f in (r.beta, r.binomial, r.truncated_normal)]
    plain = [f(key, (N,)) for f in (r.uniform, r.normal, r.exponential, r.box_muller)]
    return one, two, plain, r.categorical(key, x, shape=(9 * N,)), r.choice(key, x, (N,), p=a)


def weights(key, x):
    weighted = mc.importance_sample(
        key, standard_normal, mc.Mixture([0, 0], [WIDE, mc.UniformBall(2)]), N
    )
    indices = [
        mc.resample_indices(key, x, method=m) for m in ("stratified", "residual", "multinomial")
    ]
    return (
        indices,
        mc.resample(key, weighted).expectation(),
        mc.resample(key, weighted, strata=x),
        mc.psis(x),
    )


def estimators(key, x):
    kinds = ("iid", "antithetic", "latin", "sobol", "halton", "midpoint")
    grid = mc.vegas_proposal(key, jnp.sum, [0, 0], 1, N)
    return [
        mc.integrate(key, jnp.sum, grid if kind == "iid" else WIDE, N, points=kind)
        for kind in kinds
    ]


CALLS = {
    "variates": variates,
    "weights": weights,
    "estimators": estimators,
    "rejection": lambda key, x: mc.rejection_sample(
        key, standard_normal, mc.laplace_proposal(standard_normal, x[:2]), N
    ),
    "one dimension": lambda key, x: (
        mc.adaptive_rejection_sample(key, standard_normal, N),
        mc.numerical_inverse(standard_normal).sample(key, (N,)),
    ),
    "sequential": lambda key, x: (
        mc.fit_proposal(key, standard_normal, WIDE),
        mc.smc_sample(key, standard_normal, WIDE, N),
        mc.particle_filter(
            key, WIDE, lambda x, t: mc.Normal(x), lambda x, y, t: x[0] * y, x[:9], N
        ),
    ),
}


@pytest.fixture(scope="module", autouse=True)
def _gpu_batch_sizes():
    with with_default_backend("gpu"):
        assert backend.batch_capacity(1) == 2**22 and backend.batch_capacity(1024) == 2**13
        yield


def lowered(call):
    flat = jax.jit(lambda key, x: jax.tree.leaves(call(key, x)))
    return jax.export.export(flat, platforms=["cuda"])(KEY, jnp.zeros(N)).mlir_module()


def longest_counted_loop(text):
    """The largest integer constant that the condition of a loop compares a scalar with."""
    longest = 0
    for function in text.split("func.func")[1:]:
        constants = dict(
            re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<u?i", function)
        )
        for operands, condition in re.findall(
            r"stablehlo.while\((.*?)\).*?cond \{(.*?)\} do", function, re.DOTALL
        ):
            # A limit may also come in as part of the loop's state.
            sources = dict(re.findall(r"(%\w+) = (%\w+)", operands))
            pairs = re.findall(
                r"compare +\w+, (%\w+), (%\w+),.*\(tensor<u?i\d+>, tensor<u?i\d+>\)", condition
            )
            names = [sources.get(name, name) for pair in pairs for name in pair]
            longest = max([longest, *(int(constants.get(name, 0)) for name in names)])
    return longest


@pytest.mark.parametrize(
    "loop",
    [
        lambda x: jax.lax.scan(lambda total, v: (total + v, total), 0.0, x),
        lambda x: jax.lax.fori_loop(0, N, lambda i, total: total + x[i], 0.0),
        lambda x: jax.lax.fori_loop(0, jnp.int32(N), lambda i, total: total + x[i], 0.0),
        lambda x: jax.jit(lambda x: jax.lax.map(jnp.sin, x))(x),
        lambda x: jax.lax.while_loop(
            lambda s: (s[0] < N) & (s[1] < 9), lambda s: (s[0] + 1, s[1] + x[s[0]]), (0, 0.0)
        ),
    ],
)
def test_the_check_sees_a_loop_over_the_elements(loop):
    assert longest_counted_loop(lowered(lambda key, x: loop(x))) == N


def adds_floats_atomically(text):
    """At more than one index."""
    pattern = r'"stablehlo.scatter"(.*?)stablehlo.return.*?\}\) : \(tensor<.*?>, tensor<(\d+)x'
    return any(
        re.search(r"stablehlo.add .*: tensor<f", region) and int(indices) > 1
        for region, indices in re.findall(pattern, text, re.DOTALL)
    )


def test_the_check_sees_a_scatter_of_floats():
    assert adds_floats_atomically(lowered(lambda key, x: jax.ops.segment_sum(x, x.astype(int), 8)))


@pytest.mark.parametrize("name", CALLS)
def test_it_lowers_for_cuda(name):
    text = lowered(CALLS[name])
    assert "callback" not in text and not adds_floats_atomically(text)
    assert longest_counted_loop(text) <= 1000  # The budget of temperatures, which is the longest.
