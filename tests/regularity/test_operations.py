"""Each claim that an operation is smooth or continuous, checked along a line through its domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.scipy import linalg, special

from jaxmc._core.regularity import operations
from jaxmc._core.regularity.analysis import Kind, Roughness
from jaxmc._core.tracing.jaxprs import CALLS
from jaxmc._core.tracing.program import Program
from jaxmc._numerics import special as own

pytestmark = [pytest.mark.tracing, pytest.mark.usefixtures("x64", "rank_promotion")]

PRIMITIVES = {
    value.name: value
    for module in (lax, lax.linalg, core.primitives)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
}
CLAIMED = operations.SMOOTH | operations.KINKED
FUNCTIONS = operations.JAX_FUNCTIONS | operations.OWN_FUNCTIONS
WEIGHTS, ROWS = np.array([1.0, -2.0, 0.5, 3.0]), np.array([2, 0, 2, 1])


def vector(t):
    """Its entries change their signs and their order as t goes from -1 to 1."""
    return WEIGHTS * t + np.array([0.1, 0.3, -0.2, 0.45])


def matrix(t):
    """It is never singular, but its pivots change."""
    return jnp.array([[jnp.cos(2 * t), -jnp.sin(2 * t)], [jnp.sin(2 * t), 2 * jnp.cos(2 * t)]])


def positive(t):
    return 1.6 + t


def on(function, *arguments):
    return lambda t: function(*(argument(t) for argument in arguments))


def window(start, combine):
    return lambda t: lax.reduce_window(vector(t), start, combine, (2,), (1,), "VALID")


def scatter(method):
    return lambda t: getattr(vector(-t).at[ROWS[1:]], method)(vector(t)[1:], unique_indices=True)


def fraction(t):
    return 0.5 + 0.4 * t


def other(t):
    return 0.3 - 2 * t


def same(t):
    return t


BINARY = ["add", "sub", "mul", "max", "min", "complex"]
EXAMPLES = {
    **{name: on(getattr(lax, name), same, other) for name in BINARY},
    **{name: on(getattr(jnp, name), same, other) for name in ("hypot", "logaddexp", "logaddexp2")},
    **{
        name: on(getattr(lax, name, None), positive)
        for name in ("digamma", "lgamma", "log", "log2", "rsqrt", "sqrt")
    },
    **{name: on(getattr(lax, name), positive, fraction) for name in ("igamma", "igammac", "pow")},
    **{name: on(getattr(special, name), other, fraction) for name in ("xlog1py", "xlogy")},
    **{name: on(getattr(special, name), fraction) for name in ("logit", "ndtri")},
    **{name: on(getattr(special, name), lambda t: 30 * t) for name in ("ndtr", "log_ndtr")},
    **{
        name: on(getattr(lax, name), vector)
        for name in ("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum", "sort")
    },
    **{f"reduce_{n}": on(getattr(jnp, n), vector) for n in ("max", "min", "prod", "sum")},
    **{f"scatter-{n}": scatter(n) for n in ("add", "max", "min", "mul")},
    **{name: on(getattr(jnp.linalg, name), matrix) for name in ("det",)},
    **{name: on(getattr(jnp, name), lambda t: t + 1j * t * t) for name in ("conj", "real", "imag")},
    "acosh": lambda t: lax.acosh(2.5 + t),
    "add_any": jax.grad(lambda t: t * t),
    "betaln": lambda t: special.betaln(8 + 5 * t, 7 - 3 * t),
    "broadcast_in_dim": lambda t: jnp.full(3, t),
    "cholesky": lambda t: jnp.linalg.cholesky(matrix(t) @ matrix(t).T),
    "clamp": lambda t: lax.clamp(other(t), t, 0.7),
    "concatenate": lambda t: jnp.concatenate([vector(t), WEIGHTS]),
    "conv_general_dilated": lambda t: jnp.convolve(vector(t), vector(-t)),
    "convert_element_type": lambda t: t.astype(complex),
    "div": on(lax.div, other, positive),
    "dot_general": lambda t: vector(t) @ vector(-t),
    "dynamic_slice": lambda t: lax.dynamic_slice(vector(t), [1], [2]),
    "dynamic_update_slice": lambda t: lax.dynamic_update_slice(vector(t), t[None], [1]),
    "eigh": lambda t: jnp.linalg.eigvalsh(jnp.diag(vector(t))),
    "expm": lambda t: linalg.expm(3 * t * matrix(t)),
    "expm1_minus_x": own.expm1_minus_x,
    "fft": on(jnp.fft.fft, vector),
    "fma": lambda t: lax.fma(t, other(t), t),
    "fmuladd": lambda t: PRIMITIVES["fmuladd"].bind(t, other(t), t),
    "gather": lambda t: vector(t)[ROWS],
    "i0": lambda t: jnp.i0(10 * t),
    "integer_pow": lambda t: t**3,
    "log1mexp": lambda t: own.log1mexp(t - 1.2),
    "log_ratio": on(own.log_ratio, positive, fraction),
    "logsumexp": on(special.logsumexp, vector),
    "normal_quantile": on(own.normal_quantile, fraction),
    "pad": lambda t: lax.pad(vector(t), t, [(1, 1, 1)]),
    "polygamma": lambda t: lax.polygamma(1.0, positive(t)),
    "polynomial": lambda t: lax.polynomial(t, [1.0, other(t), 3.0]),
    "reduce_window_max": window(-np.inf, lax.max),
    "reduce_window_min": window(np.inf, lax.min),
    "reduce_window_sum": window(0.0, lax.add),
    "regularized_incomplete_beta": on(lax.betainc, positive, positive, fraction),
    "reshape": lambda t: vector(t).reshape(2, 2),
    "rev": lambda t: vector(t)[::-1],
    "scatter": scatter("set"),
    "scatter-sub": scatter("subtract"),
    "select_n": lambda t: lax.select(WEIGHTS > 0, vector(t), vector(-t)),
    "sinc": lambda t: jnp.sinc(3 * t),
    "slice": lambda t: vector(t)[1:3],
    "slogdet": lambda t: jnp.linalg.slogdet(matrix(t))[1],
    "softmax": on(jax.nn.softmax, vector),
    "solve": lambda t: jnp.linalg.solve(matrix(t), vector(t)[:2]),
    "split": lambda t: jnp.split(vector(t), 2)[1],
    "squeeze": lambda t: lax.squeeze(vector(t)[None], [0]),
    "stack": lambda t: jnp.stack([t, other(t)]),
    "stirling_error": lambda t: own.stirling_error(9 + 8 * t),
    "svd": lambda t: jnp.linalg.svd(jnp.diag(vector(t)), compute_uv=False),
    "tanpi": lambda t: lax.tanpi(0.4 * t),
    "tile": lambda t: lax.tile(vector(t), (2,)),
    "top_k": lambda t: lax.top_k(vector(t), 2)[0],
    "transpose": lambda t: matrix(t).T,
    "triangular_solve": lambda t: linalg.solve_triangular(3 * jnp.eye(2) + matrix(t), WEIGHTS[:2]),
    "tridiagonal_solve": lambda t: lax.linalg.tridiagonal_solve(
        vector(t).at[0].set(0), 9 + vector(t), vector(-t).at[3].set(0), vector(t)[:, None]
    ),
    "unstack": lambda t: jnp.unstack(vector(t))[1],
    "x_minus_log1p": lambda t: own.x_minus_log1p(0.9 * t),
    "zeta": on(lax.zeta, lambda t: 3 + t, positive),
}


def example(name):
    """Any other operation is a function of one number, whose domain includes -0.9 to 0.9."""
    return EXAMPLES.get(name) or (lambda t: getattr(lax, name)(0.9 * t))


def measured(function):
    """How its largest differences shrink on a grid that is 16 times finer.

    A jump does not shrink. The second differences shrink 16 times at a kink, and else 256 times.
    """
    fine = np.asarray(jax.jit(jax.vmap(function))(np.linspace(-1, 1, 16 * 250 + 1) + 1e-4 / 3))
    assert np.isfinite(fine).all()
    first, second = (
        [np.abs(np.diff(y, order, axis=0)).max() for y in (fine[::16], fine)] for order in (1, 2)
    )
    if second[1] <= second[0] / 100 + 1e-11:
        return "smooth"
    return "continuous" if first[1] <= first[0] / 2 else "jumps"


def analysed(function):
    analysis = Program.trace("f", function, jnp.zeros(())).analysis()
    sites = analysis.counted
    kinds = {site.kind for site in sites} - {Kind.POLE}  # The claims are made away from poles.
    return "jumps" if kinds - {Kind.KINK} else "continuous" if kinds else "smooth", analysis


@pytest.mark.parametrize("name", sorted(CLAIMED & (set(PRIMITIVES) | FUNCTIONS)))
@pytest.mark.extended
def test_a_claim_holds_numerically(name):
    claim, analysis = analysed(example(name))
    # JAX 0.10 writes two of the functions as plain operations, which are then analysed themselves.
    if name not in ("logsumexp", "ndtr", "softmax"):
        assert name in {node.op for node in analysis.graph.nodes}
        assert claim == ("smooth" if name in operations.SMOOTH else "continuous")
    allowed = {"smooth"} if name in operations.SMOOTH else {"smooth", "continuous"}
    assert measured(example(name)) in allowed


@pytest.mark.parametrize("name", sorted(operations.SMOOTH_IF_COMPLEX & operations.ELEMENTWISE))
@pytest.mark.extended
def test_a_claim_holds_across_the_negative_real_axis(name):
    arguments = {"convert_element_type": (), "integer_pow": (3,), "select_n": None}
    if name in ("add_any", "complex") or arguments.get(name, ()) is None:
        function = example(name)  # It does nothing new to complex numbers.
    else:
        more = (2 + 1j,) if name in ("add", "div", "mul", "sub") else arguments.get(name, ())
        operation = jnp.asarray if name == "convert_element_type" else getattr(lax, name)
        function = lambda t: operation(-0.5 + 1j * t, *more)
    assert measured(function) == analysed(function)[0] == "smooth"


def test_every_other_primitive_may_jump():
    """Each is given the point under its own name, apart from those that hold a program."""
    opened = operations.IDENTITIES | CALLS
    others = set(PRIMITIVES) - CLAIMED - opened - {"argmax", "cond", "scan", "while"}
    # These are no jumps of a smooth operand: a test for one value, and a stop_gradient.
    others -= operations.EQUALITIES | {"is_finite", "stop_gradient"}
    assert len(others) > 50
    for name in [*others, "added_by_a_later_jax"]:
        stand_in = core.Primitive(name)
        stand_in.def_abstract_eval(lambda x: x)
        claim, analysis = analysed(stand_in.bind)
        assert claim == "jumps" and analysis.total.roughness == Roughness.JUMPS, name


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (jnp.sin, "smooth"),
        (jnp.abs, "continuous"),
        (lambda t: t + 1e-2 * jnp.floor(t), "jumps"),
        (lambda t: jnp.arctan2(t, -1.0), "jumps"),
        (lambda t: jnp.sqrt(-1 + 1j * t), "jumps"),
        (lambda t: lax.sort((vector(t), WEIGHTS))[1], "jumps"),
        (lambda t: jnp.linalg.eigh(jnp.diag(vector(t)))[1], "jumps"),
        (lambda t: jnp.linalg.slogdet(jnp.diag(vector(t)))[0], "jumps"),
        (lambda t: jnp.linalg.qr(matrix(t))[1], "jumps"),
        (lambda t: lax.linalg.lu(matrix(t))[0], "jumps"),
    ],
)
def test_the_measurement_and_the_analysis_tell_the_three_apart(function, truth):
    assert measured(function) == analysed(function)[0] == truth
