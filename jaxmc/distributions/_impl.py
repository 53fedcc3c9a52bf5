"""The interface through which the library's algorithms use a distribution."""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import ClassVar, Literal, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.record import Record
from jaxmc._core.tracing.program import Program, one_row, tree_size
from jaxmc._core.types import Converted, Point, Points, PyTree, RawKey, Shapes
from jaxmc.distributions._bijectors import IDENTITY
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._support import Support, discrete_leaves

RAW_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)
# The key of the streams that the library starts for itself. The key of a 32-bit seed has a first
# word of zero, so a user's draws never coincide with these. The words are digits of pi and e.
FIXED_KEY: Converted = np.array([3141592653, 2718281828], np.uint32)

Scored = tuple[Points, Array]  # Points, and for each a zero with the derivatives of its score.
Gradient: TypeAlias = Literal["auto", "pathwise", "score"]

_NUM_LANDMARKS = 4  # A few draws show roughly where the mass lies, and how widely.
_Method = TypeVar("_Method", bound=Callable[..., object])


class Route(NamedTuple):
    """How to differentiate through draws.

    Attributes:
        from_uniforms: the draws come from the quantile function, and not from the sampler.
        prefers: the estimator to use wherever it applies. With "auto" it is the pathwise one for
            draws that are known to be smooth in their parameters, and else the score function.
        is_bare: the draws go straight to the user, so nothing is known of what is done with them.
    """

    from_uniforms: bool
    prefers: Gradient = "auto"
    is_bare: bool = False


class NormalMap(NamedTuple):
    """A distribution written as a function of `dim` independent standard normals."""

    dim: int
    to_point: Callable[[Array], Point]
    lost: Array | float = 0.0  # The probability in the tails that the map cannot resolve.
    # Whether a user's function within the map has stopped following the normals at this point.
    is_saturated: Callable[[Array], Array] = lambda z: jnp.array(False)


def remembered(method: _Method) -> _Method:
    """Cache a method that has to trace a sampler, and whose result holds no arrays."""
    results: MutableMapping[Hashable, dict[np.dtype, object]] = weakref.WeakKeyDictionary()

    @functools.wraps(method)
    def recall(self: Hashable) -> object:
        by_precision, precision = results.setdefault(self, {}), jnp.result_type(float)
        if precision not in by_precision:
            by_precision[precision] = method(self)
        return by_precision[precision]

    return cast(_Method, recall)


class DistributionImpl(Record):
    """A distribution as the algorithms see it. `as_impl` makes one from what a user passes.

    Users never hold one. Its methods take a raw key or one point, and check no arguments. Only
    `draw_batch` and `log_pdf` have no default, and `draw_stacked` if `can_stack` is set.
    """

    is_pathwise: ClassVar[bool] = False  # Draws are known to be smooth in every parameter.
    library_claims_pathwise: ClassVar[bool] = (
        False  # Another library says so, of the first derivative.
    )
    is_entrywise: ClassVar[bool] = False  # Draws need no matrix product, so may use wide vectors.
    can_stack: ClassVar[bool] = False  # A stack of these, made by `vmap`, has `draw_stacked`.
    has_smooth_density: ClassVar[bool] = False  # There is no jump or kink inside the support.
    has_free_edges: ClassVar[bool] = False  # `fit_proposal` may pull in the support's edges.
    # For a scalar, `own_normal_map` is the quantile function at the level of one normal.
    has_monotone_normal_map: ClassVar[bool] = False
    # Some draws lie so far out that a healthy target overflows, so NaN is taken as zero density.
    draws_far_out: ClassVar[bool] = False
    quantile_error: ClassVar[Array | float] = 0.0  # The error in u of an approximate quantile.

    # Draws and densities.

    def draw_batch(self, key: RawKey, count: int) -> Points:
        raise NotImplementedError

    def draw_stacked(self, key: RawKey) -> Points:
        """Draw once from each distribution of a stack."""
        raise NotImplementedError

    def log_pdf(self, x: Point) -> Array:
        raise NotImplementedError

    @property
    def has_density(self) -> bool:
        """Whether `log_pdf` works. A `Custom` may lack it, as does a map that loses coordinates."""
        try:
            jax.eval_shape(self.log_pdf, self.point_type())
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    @remembered
    def point_type(self) -> Shapes:
        """Return the shapes and types of one point."""
        return one_row(jax.eval_shape(lambda key: self.draw_batch(key, 1), RAW_KEY))

    # Quantiles.

    @property
    def uniform_dim(self) -> int:
        """The number of uniforms that `point_from_uniform` takes."""
        return tree_size(self.point_type())

    def point_from_uniform(self, u: Array) -> Point:
        point = self.point_type()
        levels = u.reshape(point.shape).astype(jnp.result_type(point, u))
        return self.point_icdf(levels).astype(point.dtype)

    def batch_from_uniforms(self, u: Array) -> Points:
        return jax.vmap(self.point_from_uniform)(u)

    def point_cdf(self, x: Array) -> Array:
        return self.as_univariate().point_cdf(x)

    def point_icdf(self, u: Array) -> Array:
        return self.as_univariate().point_icdf(u)

    def as_univariate(self) -> "DistributionImpl":
        """For vectors of length one, return an equal distribution that has a CDF and quantiles."""
        raise TypeError(f"{type(self).__name__.removesuffix('Impl')} has no cdf or icdf.")

    # Where the mass lies.

    def support_set(self) -> Support:
        """Return the support. By default, only the sampler's operations say anything of it."""
        sampler = Program.trace("sample", lambda key: self.draw_batch(key, 1), RAW_KEY)
        support = Support.box(self.point_type())
        return support._replace(discrete=discrete_leaves(sampler), is_known=False)

    @remembered
    def static_support(self) -> Support:
        """Return the parts of the support that are not arrays, without computing anything."""
        found = []

        def evaluate() -> None:
            support = self.support_set()
            bijector = support.bijector and IDENTITY  # The real one would leak tracers.
            found.append(support._replace(lower=None, upper=None, bijector=bijector))

        jax.eval_shape(evaluate)
        return found[0]

    def probe_points(self) -> ProbePoints:
        """Return the points of `_boundary_atoms.py`, if draws can round onto an edge."""
        return None

    def landmarks(self) -> Array:
        """For a scalar, return a row of points from each separate piece of its mass."""
        draws = self.draw_batch(FIXED_KEY, _NUM_LANDMARKS)
        return jax.tree.map(lambda x: lax.stop_gradient(x)[None], draws)

    def finite_support(self) -> Points | None:
        """Return every possible point, along the first axis, if there are finitely many."""
        return None

    def missed_fraction(self, count: Array) -> Array | None:
        """For an adapted proposal, estimate the part of its target that `count` draws may miss."""
        return None

    def tightened(self, points: Points, is_kept: Array, margin: Array) -> dict[str, Array]:
        """Return the parameters that pull free edges in to a relative margin around some points."""
        return {}

    # Each of these returns None, unless this kind of distribution has a rule of its own.

    def scored_from_parts(self, route: Route) -> "DistributionImpl | None":
        """For a composite distribution, return one whose draws come paired with their scores."""
        return None

    def edges_from_parts(self) -> list[Array] | None:
        """For a composite distribution, return the parameters that may move a density's jump."""
        return None

    def own_normal_map(self, is_reused: bool) -> NormalMap | None:
        """Return a formula that maps standard normals to draws, and resolves both far tails."""
        return None

    def own_log_tail(self, x: Array, is_upper: Array) -> Array | None:
        """Return log P(X > x) where `is_upper`, and log P(X <= x) elsewhere, however small."""
        return None

    def own_tail_quantile(self, p: Array, is_upper: Array) -> Array | None:
        """Return the inverse of that tail probability, for any p from 0 to 1."""
        return None

    def mixture_parts(self) -> tuple[Array, tuple["DistributionImpl", ...]] | None:
        """Return the logits and the components of a mixture."""
        return None


def map_leading(
    function: Callable[[PyTree], PyTree], tree: PyTree, shape: tuple[int, ...]
) -> PyTree:
    """Apply a function of one point over the leading axes `shape` of every leaf."""
    if not shape:
        return function(tree)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), tree)
    return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:]), jax.vmap(function)(flat))
