"""Read the support of another library's distribution, by that library's own means.

NumPyro states a constraint, and TensorFlow Probability a bijector onto the support. Distrax states
nothing, so its classes are listed, as are TFP's discrete ones. Their formulas for the log-density
often run on past the support, and each is masked here before a mixture or a transform can use it.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, PyTree, Shapes
from jaxmc.distributions._bijectors import DEFINITE, SIMPLEX, SPHERE, UNIT_SLACK, Bijector
from jaxmc.distributions._support import image_of_box

_LIBRARIES = ("numpyro", "tensorflow_probability", "distrax", "flowjax")
_Test = Callable[[Point], Array]
ForeignDistribution: TypeAlias = Any  # No library is imported, so only its attributes are known.


class Reading(NamedTuple):
    """What a distribution says of its own density and support."""

    log_prob: Callable[[Point], Array]  # Returns the batch shape, and -inf outside the support.
    lower: Point = -np.inf  # Each end broadcasts against a draw.
    upper: Point = np.inf
    is_discrete: bool | None = False  # It is None where the library does not say.
    bijector: Bijector | None = None
    is_known: bool = True
    components: tuple[ForeignDistribution, ...] = ()  # Only a mixture has any.
    has_density: bool = True

    @property
    def is_bounded(self) -> bool:
        return not all(type(end) is float and np.isinf(end) for end in (self.lower, self.upper))


def library_of(dist: ForeignDistribution) -> str:
    packages = [cls.__module__.partition(".")[0] for cls in type(dist).__mro__]
    return next((name for name in _LIBRARIES if name in packages), "")


def is_module(dist: ForeignDistribution) -> bool:
    """Return whether the object is an Equinox module, as every FlowJAX distribution is."""
    return any(cls.__module__.partition(".")[0] == "equinox" for cls in type(dist).__mro__)


def library_claims_pathwise(dist: ForeignDistribution) -> bool:
    """Return whether the library vouches for the first derivative of its draws."""
    kind = str(getattr(dist, "reparameterization_type", ""))
    return "FULLY" in kind or (library_of(dist) == "numpyro" and bool(dist.has_rsample))


def factors(dist: ForeignDistribution) -> PyTree:
    """Return the pytree of distributions in a plain product, or None for anything else."""
    return dist.distributions if library_of(dist) == "distrax" and _is_a(dist, "Joint") else None


def atoms(dist: ForeignDistribution) -> Array | None:
    """Return every possible value of a scalar, if there are finitely many."""
    if getattr(dist, "has_enumerate_support", False):
        return jnp.asarray(dist.enumerate_support())
    if _is_a(dist, "Bernoulli"):
        return jnp.arange(2)
    return jnp.arange(_logits(dist).shape[-1]) if _is_a(dist, "Categorical") else None


def read(dist: ForeignDistribution) -> Reading:
    """Read a compound distribution part by part, and any other by its library's own means."""
    library = library_of(dist)
    if library == "flowjax":  # It masks its own formulas.
        return Reading(dist.log_prob)
    if not library:
        return _unknown(dist)
    for reader in (_mixture, _repeated, _for_observations, _folded, _transformed):
        if (reading := reader(dist)) is not None:
            return reading
    if library == "numpyro":
        return _by_constraint(dist)
    listed = next((cls.__name__ for cls in type(dist).__mro__ if cls.__name__ in _LISTED), None)
    if listed is not None:
        return _LISTED[listed](dist)
    if library == "distrax":
        return Reading(dist.log_prob) if _is_a(dist, *_ON_THE_LINE) else _unknown(dist)
    return _by_bijector(dist)


def total_log_prob(name: str, reading: Reading, x: Point, point: Shapes) -> Array:
    """Return the log-density of one point of type `point`, summed over the batch shape."""
    given = x
    if isinstance(x, Array) and x.dtype.kind == "f" and point.dtype.kind in "iu":
        x = x.astype(point.dtype)  # The formula may use it as an index.
    terms = jnp.asarray(Program.trace(f"{name}.log_prob", reading.log_prob, x)(x))
    terms = terms if x is given else jnp.where(jnp.all(x == given), terms, -jnp.inf)
    shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
    if terms.size > 1 and any(shape[: terms.ndim] != terms.shape for shape in shapes):
        raise ValueError(
            f"{name}.log_prob must return a scalar or one term per coordinate; it returned shape "
            f"{terms.shape} for a point of shapes {shapes}."
        )
    has_nan = jnp.any(jnp.stack([jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(given)]))
    total = jnp.where(has_nan, jnp.nan, jnp.sum(terms))
    return total.astype(jnp.promote_types(total.dtype, jnp.float32))


def _unknown(dist: ForeignDistribution) -> Reading:
    return Reading(dist.log_prob, is_discrete=None, is_known=False)


def _masked(log_prob: Callable[[Point], Array], contains: _Test) -> Callable[[Point], Array]:
    def masked(x: Point) -> Array:
        terms, inside = jnp.asarray(log_prob(x)), jnp.asarray(contains(x))
        inside = jnp.all(inside, axis=tuple(range(terms.ndim, inside.ndim)))
        return jnp.where(inside, terms, -jnp.inf)

    return masked


def _within(
    dist: ForeignDistribution,
    lower: ArrayLike,
    upper: ArrayLike,
    also: _Test | None = None,
    **facts: Any,
) -> Reading:
    def contains(x: Array) -> Array:
        inside = (x >= lower) & (x <= upper)
        return inside if also is None else inside & also(x)

    return Reading(_masked(dist.log_prob, contains), lower, upper, **facts)


def _counts(
    dist: ForeignDistribution,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    total: ArrayLike | None = None,
) -> Reading:
    def is_valid(x: Array) -> Array:
        x = x.astype(jnp.result_type(x, float))
        # The slack is for a count that came back through the inverse of a transform.
        is_whole = jnp.abs(x - jnp.round(x)) <= 4 * jnp.finfo(x.dtype).eps * jnp.abs(x)
        return is_whole if total is None else is_whole & (x.sum(-1) == total)[..., None]

    return _within(dist, lower, upper, is_valid, is_discrete=True)


def _simplex(dist: ForeignDistribution) -> Reading:
    def sums_to_one(x: Array) -> Array:
        return jnp.abs(jnp.sum(x, -1, keepdims=True) - 1) < UNIT_SLACK

    return _within(dist, 0.0, 1.0, sums_to_one, bijector=SIMPLEX)


def _sphere(dist: ForeignDistribution) -> Reading:
    def has_unit_length(x: Array) -> Array:
        return jnp.abs(jnp.sum(x * x, -1) - 1) < UNIT_SLACK

    return Reading(_masked(dist.log_prob, has_unit_length), bijector=SPHERE)


def _definite(dist: ForeignDistribution) -> Reading:
    def is_definite(x: Array) -> Array:
        is_symmetric = jnp.abs(x - x.mT) <= UNIT_SLACK * jnp.max(jnp.abs(x))
        return is_symmetric & jnp.isfinite(jnp.linalg.cholesky(x))

    return Reading(_masked(dist.log_prob, is_definite), bijector=DEFINITE)


_ON_THE_LINE = ("Normal", "Laplace", "Logistic", "Gumbel")
_LISTED: dict[str, Callable[[ForeignDistribution], Reading]] = {
    name: reader
    for names, reader in {
        "Bernoulli ProbitBernoulli": lambda d: _counts(d, 0.0, 1.0),
        "Categorical": lambda d: _counts(d, 0.0, _logits(d).shape[-1] - 1.0),
        "OrderedLogistic StoppingRatioLogistic": lambda d: _counts(d, 0.0, d.cutpoints.shape[-1]),
        "Binomial BetaBinomial": lambda d: _counts(d, 0.0, d.total_count),
        "Poisson Geometric NegativeBinomial PoissonLogNormalQuadratureCompound": _counts,
        "Zipf": lambda d: _counts(d, 1.0),
        "Skellam": lambda d: _counts(d, -np.inf),
        "Quantized QuantizedDistribution": lambda d: _counts(
            d, -np.inf if d.low is None else d.low, np.inf if d.high is None else d.high
        ),
        "OneHotCategorical": lambda d: _counts(d, total=1),
        "Multinomial DirichletMultinomial": lambda d: _counts(d, total=d.total_count),
        "Deterministic VectorDeterministic FiniteDiscrete Empirical": lambda d: Reading(
            d.log_prob, is_discrete=True
        ),
        "Gamma": lambda d: _within(d, 0.0, np.inf),
        "Beta": lambda d: _within(d, 0.0, 1.0),
        # TFP starts some uniforms at the smallest float, where it means zero.
        "Uniform": lambda d: _within(d, jnp.where(abs(d.low) < 1e-37, 0, d.low), d.high),
        "CategoricalUniform": lambda d: _within(d, d.low, d.high),
        "VonMises": lambda d: _within(d, -np.pi, np.pi),
        "Dirichlet": _simplex,
        # TFP's bijectors for these reach only a part of the support.
        "WishartLinearOperator": lambda d: _unknown(d) if d.input_output_cholesky else _definite(d),
        "SphericalUniform VonMisesFisher PowerSpherical": _sphere,
    }.items()
    for name in names.split()
}


def _by_constraint(dist: ForeignDistribution) -> Reading:
    constraint = base = dist.support
    while hasattr(base, "base_constraint"):
        base = base.base_constraint
    if _is_a(base, "_Dependent"):
        return _unknown(dist)
    if _is_a(base, "_Simplex", "_Sphere"):
        return _simplex(dist) if _is_a(base, "_Simplex") else _sphere(dist)
    reading = Reading(_masked(dist.log_prob, constraint), is_discrete=bool(constraint.is_discrete))
    if _is_a(dist, "Delta"):
        return reading._replace(is_discrete=True)
    if not base.event_dim:
        ends = getattr(base, "lower_bound", -np.inf), getattr(base, "upper_bound", np.inf)
        return reading._replace(lower=ends[0], upper=ends[1])
    if constraint.is_discrete:
        return reading
    try:
        onto = importlib.import_module("numpyro.distributions").biject_to(constraint)
    except NotImplementedError:
        return reading

    def to_point(z: Array) -> tuple[Array, Array]:
        x = onto(z)
        return x, jnp.sum(onto.log_abs_det_jacobian(z, x))

    return reading._replace(bijector=Bijector(to_point, onto.inv))


def _by_bijector(dist: ForeignDistribution) -> Reading:
    onto = None
    with contextlib.suppress(NotImplementedError, ValueError, TypeError, AttributeError):
        onto = dist.experimental_default_event_space_bijector()
    if onto is None:
        return _unknown(dist)
    if _is_a(onto, "Identity"):
        return Reading(dist.log_prob)
    if _is_a(onto, "SoftmaxCentered"):
        return _simplex(dist)
    if onto.forward_min_event_ndims == 0:
        # Some bijectors would turn infinity into NaN.
        far = jnp.full(_shape_of(dist), 1e30, dist.dtype)
        ends = jnp.stack([onto.forward(-far), onto.forward(far)])
        ends = jnp.where(jnp.abs(ends) > 1e25, ends * jnp.inf, ends)
        ends = jnp.where(jnp.abs(ends) < 1e-25, 0, ends)
        return _within(dist, jnp.min(ends, axis=0), jnp.max(ends, axis=0))

    def comes_back(x: Point) -> Array:
        # The copy keeps the bijector from answering out of its cache.
        back = onto.forward(jax.tree.map(jnp.copy, onto.inverse(x)))
        pairs = zip(jax.tree.leaves(back), jax.tree.leaves(x), strict=True)
        return jnp.stack(
            [jnp.all(abs(a - b) <= 1e-3 * (abs(b).max() + 1e-3)) for a, b in pairs]
        ).all()

    def to_point(z: Point) -> tuple[Point, Array]:
        volume = onto.forward_log_det_jacobian(z, jax.tree.map(jnp.ndim, z))
        return onto.forward(z), jnp.sum(volume)

    return Reading(_masked(dist.log_prob, comes_back), bijector=Bijector(to_point, onto.inverse))


def _repeated(dist: ForeignDistribution) -> Reading | None:
    """Read a distribution that only regroups or repeats the coordinates of another."""
    is_plain_sample = _is_a(dist, "Sample") and not len(dist.batch_shape)
    if not (
        _is_a(dist, "Independent", "ExpandedDistribution", "BatchBroadcast") or is_plain_sample
    ):
        return None
    inner = read(_inner(dist))
    if not inner.is_known:
        return None

    def log_prob(x: Array) -> Array:
        terms = inner.log_prob(x)
        return jnp.sum(terms, axis=tuple(range(len(dist.batch_shape), terms.ndim)))

    return inner._replace(log_prob=log_prob, components=())


def _for_observations(dist: ForeignDistribution) -> Reading | None:
    """Read NumPyro's likelihoods whose `log_prob` is not the density of their own draws."""
    if _is_a(dist, "MaskedDistribution", "LeftCensoredDistribution", "RightCensoredDistribution"):
        return read(_inner(dist))  # They draw from their base distribution.
    if _is_a(dist, "IntervalCensoredDistribution"):
        return Reading(dist.log_prob, has_density=False)
    if _is_a(dist, "HurdleProbs", "HurdleLogits") and not dist.support.is_discrete:
        return Reading(dist.log_prob, has_density=False)  # It has an atom at zero.
    return None


def _folded(dist: ForeignDistribution) -> Reading | None:
    """Read NumPyro's absolute value, which is a transformed distribution but no bijection."""
    if not _is_a(dist, "FoldedDistribution"):
        return None
    inner = read(_inner(dist))

    def log_prob(x: Array) -> Array:
        mirrored = inner.log_prob(-x)
        # A discrete zero is its own mirror image, and must count once.
        mirrored = jnp.where(x == 0, -jnp.inf, mirrored) if inner.is_discrete else mirrored
        return jnp.where(x >= 0, jnp.logaddexp(inner.log_prob(x), mirrored), -jnp.inf)

    lower = jnp.maximum(0.0, jnp.maximum(inner.lower, jnp.negative(inner.upper)))
    upper = jnp.maximum(jnp.abs(inner.lower), jnp.abs(inner.upper))
    return Reading(log_prob, lower, upper, is_discrete=inner.is_discrete, is_known=inner.is_known)


def _transformed(dist: ForeignDistribution) -> Reading | None:
    if not _is_a(dist, "Transformed", "TransformedDistribution"):
        return None
    base, inner = _inner(dist), read(_inner(dist))
    if not inner.has_density:
        return Reading(dist.log_prob, has_density=False)
    if not inner.is_known or inner.bijector or _shape_of(base) != _shape_of(dist):
        return None
    if library_of(dist) == "numpyro":
        steps = [(step, step.inv) for step in dist.transforms]
    else:
        steps = [(dist.bijector.forward, dist.bijector.inverse)]

    def forward(x: Array) -> Array:
        return functools.reduce(lambda x, step: step[0](x), steps, x)

    def contains(y: Array) -> Array:
        x = functools.reduce(lambda y, step: step[1](y), reversed(steps), y)
        if not (inner.is_discrete or inner.components):
            return (x >= inner.lower) & (x <= inner.upper)
        possible = inner.log_prob(x) > -jnp.inf
        return possible.reshape(possible.shape + (1,) * (y.ndim - possible.ndim))

    dtype, shape = jnp.result_type(float), _shape_of(dist)
    box = (jnp.broadcast_to(jnp.asarray(end, dtype), shape) for end in (inner.lower, inner.upper))
    lower, upper = image_of_box(forward, *box) or (-np.inf, np.inf)
    return _within(dist, lower, upper, contains, is_discrete=inner.is_discrete)


def _mixture(dist: ForeignDistribution) -> Reading | None:
    dists: tuple[ForeignDistribution, ...]
    if _is_a(dist, "MixtureSameFamily"):
        dists = (_first_of(dist, "components_distribution", "component_distribution"),)
    elif _is_a(dist, "Mixture", "MixtureGeneral"):
        dists = tuple(_first_of(dist, "components", "component_distributions"))
    elif _is_a(dist, "MixtureOfTwo"):
        dists = dist._component_a, dist._component_b
    else:
        return None
    parts = [read(each) for each in dists]
    if not all(part.has_density for part in parts):
        return Reading(dist.log_prob, has_density=False)
    if not all(part.is_known for part in parts):
        return _unknown(dist)

    def log_prob(x: Array) -> Array:
        if _is_a(dist, "MixtureSameFamily"):
            terms = parts[0].log_prob(jnp.expand_dims(x, -1 - len(dist.event_shape)))
        else:
            terms = jnp.stack([part.log_prob(x) for part in parts], axis=-1)
        if _is_a(dist, "MixtureOfTwo"):
            logits = jnp.log(jnp.stack([dist.prob_a, dist.prob_b], axis=-1))
        else:
            logits = _logits(_first_of(dist, "mixture_distribution", "mixing_distribution", "cat"))
        return jax.nn.logsumexp(jax.nn.log_softmax(logits) + terms, axis=-1)

    reading = parts[0]._replace(log_prob=log_prob, components=dists, lower=-np.inf, upper=np.inf)
    if not all(part.is_bounded for part in parts):
        return reading
    lower = functools.reduce(jnp.minimum, [jnp.min(part.lower) for part in parts])
    upper = functools.reduce(jnp.maximum, [jnp.max(part.upper) for part in parts])
    return reading._replace(lower=lower, upper=upper)


def _is_a(dist: ForeignDistribution, *names: str) -> bool:
    return any(cls.__name__ in names for cls in type(dist).__mro__)


def _first_of(dist: ForeignDistribution, *names: str) -> Any:
    return next(getattr(dist, name) for name in names if hasattr(dist, name))


def _inner(dist: ForeignDistribution) -> ForeignDistribution:
    return _first_of(dist, "base_dist", "distribution")


def _logits(dist: ForeignDistribution) -> Array:
    return jnp.asarray(
        dist.logits_parameter() if hasattr(dist, "logits_parameter") else dist.logits
    )


def _shape_of(dist: ForeignDistribution) -> tuple[int, ...]:
    return (*dist.batch_shape, *dist.event_shape)
