"""SciPy's frozen distributions, as tables that JAX reads. `_scipy_tables.py` builds them."""

import warnings
import weakref
from collections.abc import MutableMapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

from jaxmc._core.conversion import describe
from jaxmc._core.record import brief, static
from jaxmc._core.status import is_traced
from jaxmc._core.types import RawKey
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import normals, strictly_inside
from jaxmc._numerics.normal_interval import log_tail_beyond
from jaxmc._numerics.special import normal_quantile, safe_log
from jaxmc.distributions import _scipy_tables as tables
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_from
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._impl import DistributionImpl, NormalMap, map_leading
from jaxmc.distributions._scipy_tables import Frozen, NotTabulated
from jaxmc.distributions._support import Support

T = TypeVar("T")

_MAX_COORDINATES = 1000
_SLOW = "SciPy computes each value of its density by a slow integral"
_REFUSED = {
    "levy_stable": _SLOW,
    "studentized_range": _SLOW,
    "vonmises": "SciPy repeats its density along the whole line; use vonmises_line",
}
# The conversions of each frozen distribution, by their floating-point type.
_BUILT: MutableMapping[Frozen, dict[np.dtype, "SciPyDistribution"]] = weakref.WeakKeyDictionary()


class _Continuous(NamedTuple):
    """The `ContinuousArrays` of one coordinate, and its log-density at the ends of its support."""

    ends: Array
    score_ends: Array
    log_density: Array
    score: Array
    quantile: Array
    support: Array
    at_support: Array

    def log_pdf(self, x: Array) -> Array:
        cell, place = _locate(self.ends, x)
        # A table stops a few floats short of a finite end, or where the density has vanished.
        is_near = jnp.abs(x - jnp.clip(x, self.ends[0, 0], self.ends[-1, 1])) <= _slack(x)
        inside = jnp.where(
            is_near | jnp.isnan(x), _polynomial(self.log_density, cell, place), -jnp.inf
        )
        low, high = self.support
        outside = jnp.where(
            x == low, self.at_support[0], jnp.where(x == high, self.at_support[1], -jnp.inf)
        )
        return jnp.where((x <= low) | (x >= high), outside, inside)

    def log_tail(self, x: Array, is_upper: Array) -> Array:
        cell, place = _locate(self.ends, x)
        z = _within(self.score_ends, cell, _polynomial(self.score, cell, place))
        is_before = (x < self.ends[0, 0]) | (x <= self.support[0])
        is_after = (x > self.ends[-1, 1]) | (x >= self.support[1])
        inside = special.log_ndtr(jnp.where(is_upper, -z, z))
        return jnp.where(is_before | is_after, jnp.where(is_after == is_upper, -jnp.inf, 0), inside)

    def at_normal(self, z: Array) -> Array:
        cell, place = _locate(self.score_ends, z)
        x = _within(self.ends, cell, _polynomial(self.quantile, cell, place))
        return strictly_inside(x, *self.support)

    def tail_quantile(self, p: Array, is_upper: Array) -> Array:
        is_end = (p == 0) | (p == 1)
        z = normal_quantile(jnp.where(is_end, 0.5, p))
        end = jnp.where((p == 0) == is_upper, self.support[1], self.support[0])
        return jnp.where(is_end, end, self.at_normal(jnp.where(is_upper, -z, z)))


class _Discrete(NamedTuple):
    """The `DiscreteArrays` of one coordinate."""

    values: Array
    log_masses: Array
    cdf: Array
    sf: Array
    support: Array

    def _at_most(self, x: Array) -> Array:
        """Return the position of the last value that is at most x, or -1."""
        return jnp.searchsorted(self.values, x, side="right") - 1

    def log_pdf(self, x: Array) -> Array:
        values, logs = take((self.values, self.log_masses), jnp.maximum(self._at_most(x), 0))
        return jnp.where(values == x, logs, jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf))

    def tail(self, x: Array, is_upper: Array) -> Array:
        position = self._at_most(x)
        cdf, sf = take((self.cdf, self.sf), jnp.maximum(position, 0))
        tail = jnp.where(position < 0, is_upper, jnp.where(is_upper, sf, cdf))
        return jnp.where(jnp.isnan(x), jnp.nan, tail)

    def log_tail(self, x: Array, is_upper: Array) -> Array:
        return safe_log(self.tail(x, is_upper))

    def at_normal(self, z: Array) -> Array:
        tail = jnp.maximum(jnp.exp(log_tail_beyond(z)), jnp.finfo(z.dtype).tiny)
        return self.tail_quantile(tail, z > 0)

    def tail_quantile(self, p: Array, is_upper: Array) -> Array:
        # The slack lets a level that has been through `log_tail` find its own value again.
        slack = 4 * jnp.finfo(p.dtype).eps * p * -jnp.log(jnp.maximum(p, 1e-37))
        from_above = jnp.searchsorted(-self.sf, -p - slack)
        position = jnp.where(is_upper, from_above, jnp.searchsorted(self.cdf, p - slack))
        # The CDF rounds to 1 long before the last value.
        position = jnp.where(p == 1, jnp.where(is_upper, 0, len(self.values)), position)
        return take(self.values, jnp.minimum(position, len(self.values) - 1))


def _locate(ends: Array, x: Array) -> tuple[Array, Array]:
    """Return the cell that holds x, or the nearest, and the place of x in it, from -1 to 1."""
    cell = jnp.minimum(jnp.searchsorted(ends[:, 1], lax.stop_gradient(x)), len(ends) - 1)
    left, right = take(ends, cell)
    return cell, _clipped(2 * ((x - left) / jnp.where(right > left, right - left, 1)) - 1)


def _within(ends: Array, cell: Array, place: Array) -> Array:
    left, right = take(ends, cell)
    return left + (right - left) * ((_clipped(place) + 1) / 2)


def _clipped(place: Array) -> Array:
    """Clip to [-1, 1]. Unlike `jnp.clip`, this keeps the whole derivative at the ends."""
    fixed = lax.stop_gradient(place)
    return jnp.where(
        jnp.abs(fixed) > 1.001, jnp.sign(fixed), place + (jnp.clip(fixed, -1, 1) - fixed)
    )


def _polynomial(coefficients: Array, cell: Array, place: Array) -> Array:
    constant, *powers = take(coefficients, cell)
    total = powers.pop()
    for coefficient in reversed(powers):
        total = total * place + coefficient
    return constant + total * place


def _slack(x: Array) -> Array:
    limits = jnp.finfo(x.dtype)
    return jnp.minimum(2.0**-42 * jnp.abs(x), limits.max) + 4 * limits.tiny


class SciPyDistribution(BuiltIn):
    """One of SciPy's distributions, held as tables. `from_scipy` returns one.

    Attributes:
        name: SciPy's name for the family.
        error: the largest error in the CDF, as measured against SciPy's. Rounding adds to it.
        smallest_tail: tail probabilities down to this are right to 0.1%, where the spacing of
            floats allows. Beyond it, `log_prob` may be -inf.

    Raises:
        TypeError: from `cdf`, `sf` and their inverses, if SciPy's parameters were arrays.

    Examples:
        >>> from scipy import stats
        >>> rice = mc.from_scipy(stats.rice(2))
        >>> print(rice.name, rice.error < 2e-6, rice.smallest_tail < 1e-30)
        rice True True
    """

    error: Array
    smallest_tail: Array
    _table: _Continuous | _Discrete  # Each array starts with the shape of a point.
    name: str = static()

    def _shown(self) -> dict[str, str]:
        return {
            "name": self.name,
            "error": brief(self.error),
            "smallest_tail": brief(self.smallest_tail),
        }


@implements(SciPyDistribution)
class SciPyDistributionImpl(DistributionImpl):
    smallest_tail: Array
    table: _Continuous | _Discrete

    has_monotone_normal_map = True

    @property
    def is_pathwise(self) -> bool:  # type: ignore[override]
        return isinstance(self.table, _Continuous)

    def point_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.table.support.shape[:-1], self.table[0].dtype)

    def _each(self, method: str, *arguments: Array) -> Array:
        """Call a method of each coordinate's table. No derivative enters a table."""
        shape, table = self.point_type().shape, lax.stop_gradient(self.table)
        arrays = [jnp.broadcast_to(x, shape) for x in arguments]
        return map_leading(lambda own: getattr(own[0], method)(*own[1]), (table, arrays), shape)

    def _real(self, x: Array) -> Array:
        return jnp.asarray(x, self.table.support.dtype)

    def _at_normal(self, z: Array) -> Array:
        return self._each("at_normal", self._real(z).reshape(self.point_type().shape))

    def draw_batch(self, key: RawKey, count: int) -> Array:
        z = normals(key, count * self.uniform_dim, self.table.support.dtype)
        return jax.vmap(self._at_normal)(z.reshape(count, -1))

    def log_pdf(self, x: Array) -> Array:
        return jnp.sum(self._each("log_pdf", self._real(x) if self.is_pathwise else x))

    def point_from_uniform(self, u: Array) -> Array:
        limits = jnp.finfo(u.dtype)
        return super().point_from_uniform(jnp.clip(u, limits.tiny, 1 - limits.epsneg))

    def point_cdf(self, x: Array) -> Array:
        if isinstance(self.table, _Discrete):
            return self._each("tail", x, jnp.array(False))
        return jnp.exp(self.own_log_tail(x, jnp.array(False)))

    def point_icdf(self, u: Array) -> Array:
        return self._each("tail_quantile", self._real(u), jnp.array(False))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        return self._each("log_tail", self._real(x) if self.is_pathwise else x, is_upper)

    def own_tail_quantile(self, p: Array, is_upper: Array) -> Array:
        x = self._each("tail_quantile", self._real(p), is_upper)
        is_lost = (p > 0) & (p < self.smallest_tail * 1e-3)
        return jnp.where(is_lost, jnp.nan, x) if self.is_pathwise else x

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        # Up to 0.1% of the smallest resolved tail may be unaccounted for.
        return NormalMap(self.uniform_dim, self._at_normal, lost=self.smallest_tail * 1e-3)

    def support_set(self) -> Support:
        low, high = jnp.moveaxis(lax.stop_gradient(self.table.support), -1, 0)
        return Support.box(self.point_type(), low, high, discrete=not self.is_pathwise)

    def probe_points(self) -> ProbePoints:
        if not isinstance(table := lax.stop_gradient(self.table), _Continuous):
            return None
        atoms = jnp.stack([table.ends[..., 0, 0], table.ends[..., -1, 1]])
        # Where the density is infinite, the float nearest to the end has appreciable probability.
        has_atom = jnp.moveaxis(table.at_support, -1, 0) == jnp.inf
        return probes_from(jnp.where(has_atom, atoms, jnp.nan), jnp.moveaxis(table.support, -1, 0))


def is_scipy(value: object) -> bool:
    """Whether this is one of SciPy's distributions, frozen or not."""
    homes = [kind.__module__ for kind in type(value).__mro__]
    return any(home.startswith("scipy.stats") for home in homes) and (
        hasattr(value, "rvs") or hasattr(value, "iccdf")
    )


def from_scipy(distribution: Frozen) -> SciPyDistribution:
    """Convert a frozen distribution of `scipy.stats`, continuous or discrete, to tables.

    Any call that takes a distribution does this by itself. Call it to get methods such as
    `log_prob` and `isf`, or to read the accuracy of the tables. They are built once, on the host,
    from SciPy's density, and are checked against its CDF. After that nothing calls SciPy.

    Args:
        distribution: such as `scipy.stats.gamma(2, scale=3)`. Parameters that are arrays make one
            point of up to 1,000 independent coordinates.

    Returns:
        A `SciPyDistribution`.

    Raises:
        TypeError: if it is multivariate, lacks its parameters, or has traced ones.
        ValueError: if it cannot be tabulated accurately. The message names it and says why.

    Examples:
        >>> from scipy import stats
        >>> print(f"{mc.from_scipy(stats.genextreme(-0.1)).isf(1e-20):.0f}")
        990
    """
    if not is_scipy(distribution):
        raise TypeError(f"distribution must be one of scipy.stats; got {describe(distribution)}.")
    built, dtype = _BUILT.setdefault(distribution, {}), jnp.result_type(float)
    if dtype not in built:
        built[dtype] = _converted(_frozen(distribution), dtype)
    return built[dtype]


def _frozen(dist: Frozen) -> Frozen:
    if hasattr(dist, "numargs"):  # It is a whole family, or else a histogram or a list of values.
        if dist.numargs:
            raise TypeError(f"call SciPy's {dist.name} with its parameters, {dist.shapes}.")
        return dist()
    if not hasattr(dist, "dist") or not hasattr(dist, "ppf"):
        name = type(dist).__name__.removesuffix("_frozen").removesuffix("_gen")
        raise TypeError(
            f"SciPy's {name} is not supported: only frozen univariate distributions are, such as "
            "scipy.stats.norm(0, 1). For vectors, use jaxmc.MultivariateNormal, "
            "MultivariateStudentT, Dirichlet or GaussianCopula."
        )
    if is_traced((dist.args, dist.kwds)):
        raise TypeError(
            f"the parameters of SciPy's {dist.dist.name} are traced, but its tables are built on "
            "the host. Use one of jaxmc's own distributions, or Transformed of a fixed one."
        )
    return dist


def _converted(dist: Frozen, dtype: np.dtype) -> SciPyDistribution:
    name = dist.dist.name or type(dist.dist).__name__
    given = jax.tree.map(lambda x: np.asarray(x).tolist(), (dist.args, dist.kwds))
    shape = np.shape(dist.dist.support(*given[0], **given[1])[0])
    if not 0 < np.prod(shape) <= _MAX_COORDINATES:
        raise ValueError(f"SciPy's {name} must have 1 to 1,000 coordinates; got shape {shape}.")

    def coordinate(index: tuple[int, ...]) -> Frozen:
        def entry(x: ArrayLike) -> ArrayLike:
            return np.broadcast_to(x, shape)[index].item() if shape else x

        return dist.dist(*map(entry, given[0]), **{k: entry(x) for k, x in given[1].items()})

    build = _discrete_table if hasattr(dist.dist, "pmf") else _continuous_table
    try:
        if name in _REFUSED:
            raise NotTabulated(_REFUSED[name])
        # The tables reach further out than SciPy's formulas expect. They are checked afterwards.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            parts = [build(coordinate(index), dtype) for index in np.ndindex(shape)]
    except NotTabulated as reason:
        advice = "" if dtype == np.float64 or name in _REFUSED else " Enabling x64 may help."
        raise ValueError(
            f"SciPy's {name} cannot be used with these parameters: {reason}.{advice}"
        ) from None
    error, smallest_tail = np.max([accuracy for _, accuracy in parts], axis=0).astype(dtype)
    table = _stacked([table for table, _ in parts], shape, dtype)
    with jax.ensure_compile_time_eval():  # The result is kept, so it must hold no tracer.
        error, smallest_tail, table = jax.tree.map(jnp.asarray, (error, smallest_tail, table))
    return SciPyDistribution(error, smallest_tail, table, name)


def _continuous_table(dist: Frozen, dtype: np.dtype) -> tuple[_Continuous, tables.Accuracy]:
    arrays, accuracy = tables.continuous_arrays(dist, dtype)
    support = np.array(dist.support(), float)
    logs = np.where(np.isinf(support), -np.inf, tables.log_density(dist, support))
    logs = np.where(np.isnan(logs), -np.inf, logs)
    return _Continuous(*arrays, support, logs), accuracy  # type: ignore[arg-type]


def _discrete_table(dist: Frozen, dtype: np.dtype) -> tuple[_Discrete, tables.Accuracy]:
    arrays, accuracy = tables.discrete_arrays(dist, dtype)
    values, whole = arrays.values, jax.dtypes.canonicalize_dtype(int)
    if np.all(values == np.round(values)) and np.max(np.abs(values)) < np.iinfo(whole).max:
        values = values.astype(whole)
    elif len(np.unique(values.astype(dtype))) < len(values):
        raise NotTabulated(f"{dtype} cannot tell its values apart")
    return _Discrete(values, *arrays[1:], np.array(dist.support(), float)), accuracy  # type: ignore[arg-type]


def _stacked(parts: Sequence[T], shape: tuple[int, ...], dtype: np.dtype) -> T:
    """Stack the coordinates' tables, and pad them by repeating their last rows.

    Their length is a power of two, so that other parameters seldom need another compilation.
    """

    def stack(*arrays: np.ndarray) -> np.ndarray:
        length = 1 << (max(map(len, arrays)) - 1).bit_length()
        whole = np.stack([x[np.minimum(np.arange(length), len(x) - 1)] for x in arrays])
        with np.errstate(over="ignore"):  # A log-density may be below the lowest float.
            whole = whole.astype(dtype) if whole.dtype.kind == "f" else whole
        return whole.reshape(shape + whole.shape[1:])

    return jax.tree.map(stack, *parts)  # type: ignore[no-any-return]
