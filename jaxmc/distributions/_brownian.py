"""Brownian motion at given times, built so that quasi-random points work well."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import check_option, require
from jaxmc._core.conversion import as_floats
from jaxmc._core.record import static
from jaxmc._core.status import is_traced
from jaxmc._core.types import Converted, Numbers, RawKey
from jaxmc._kernels.rows import map_once, take
from jaxmc._kernels.variates import normals
from jaxmc._numerics.special import LOG_SQRT_2PI, normal_quantile
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._support import Support

_MOST_FOR_PCA = 4096  # Its set-up takes the cube of the number of times, and a path the square.
_MOST_FOR_A_MATRIX = 512  # Up to here, one matrix product is faster than sums or gathers.


class BrownianMotion(BuiltIn):
    """Standard Brownian motion from zero. A point is the vector of its values at `times`.

    The construction does not change the distribution. It says what each coordinate of a
    quasi-random point controls. Such points are most even in their first coordinates, so those
    should set the broad shape of the path.

    Args:
        times: a vector of positive, increasing times. Leave out time 0, where the value is 0.
        construction: "pca" takes the principal components in order of their variance, for up to
            4,096 times. "bridge" takes the last value first, and then ever finer midpoints. "steps"
            takes the increments in order.

    Raises:
        ValueError: unless the times are positive and increasing.

    Examples:
        >>> paths = mc.BrownianMotion(jnp.arange(1, 65) / 64)
        >>> top = mc.expectation(jax.random.key(0), jnp.max, paths, 2**14, points="sobol")
        >>> print(f"{top.value:.2f}")
        0.72
    """

    times: Array
    _rotation: Array | None  # For "pca", the orthogonal matrix from components to increments.
    construction: str = static()

    def __init__(self, times: Numbers, *, construction: str = "pca") -> None:
        check_option("construction", construction, ("pca", "bridge", "steps"))
        (array,) = as_floats(times=times)
        if array.ndim != 1 or not array.size:
            raise ValueError(f"times must be a vector that is not empty; got shape {array.shape}.")
        if construction == "pca" and len(array) > _MOST_FOR_PCA:
            raise ValueError(
                f'construction="pca" takes at most {_MOST_FOR_PCA:,} times; got {len(array):,}. '
                'Use construction="bridge".'
            )
        earlier = (jnp if is_traced(array) else np).pad(array[:-1], (1, 0))
        rule = "finite, and each above the one before, starting above 0"
        array = require("times", rule, lambda t, s: (t > s) & (t < np.inf), array, earlier)
        rotation = _principal_rotation(array) if construction == "pca" else None
        self._set(times=jnp.asarray(array), _rotation=rotation, construction=construction)


def _principal_rotation(times: Converted) -> Array:
    """Return the right singular vectors of L, where a path is L times its scaled increments.

    Any orthogonal matrix gives the right distribution, so this one needs no derivative, and its
    accuracy matters only to the evenness of the points.
    """
    xp, t = (jnp, lax.stop_gradient(times)) if is_traced(times) else (np, np.asarray(times, float))
    roots, later = xp.sqrt(xp.diff(t, prepend=0 * t[:1])), np.arange(len(t), 0, -1)
    gram = xp.outer(roots, roots) * np.minimum.outer(later, later).astype(t.dtype)
    return jnp.asarray(xp.linalg.eigh(gram)[1][:, ::-1], times.dtype)


def _bisections(count: int) -> list[np.ndarray]:
    """List the levels of the bridge after the first, where time 0 has the position 0.

    Each has four rows, with an entry for each time: the left end, the middle and the right end of
    the interval that holds it, and the number of the normal that sets that middle.
    """
    levels, edges, positions = [], np.array([0, count]), np.arange(1, count + 1)
    while len(edges) <= count:
        middles, is_split = (edges[:-1] + edges[1:]) // 2, np.diff(edges) > 1
        numbers = len(edges) - 2 + np.cumsum(is_split)
        rows = np.stack([edges[:-1], middles, edges[1:], numbers])
        levels.append(rows[:, np.searchsorted(edges, positions) - 1].astype(np.int32))
        edges = np.union1d(edges, middles)
    return levels


@implements(BrownianMotion)
class BrownianMotionImpl(DistributionImpl):
    times: Array
    rotation: Array | None
    construction: str = static()

    is_pathwise = has_smooth_density = True

    def point_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.times.shape, self.times.dtype)

    def support_set(self) -> Support:
        return Support.box(self.point_type())

    @property
    def _step_sizes(self) -> Array:
        return jnp.sqrt(jnp.diff(self.times, prepend=0))

    def log_pdf(self, x: Array) -> Array:
        z = jnp.diff(x, prepend=0) / self._step_sizes
        return -0.5 * jnp.sum(z * z) - jnp.sum(jnp.log(self._step_sizes)) - len(x) * LOG_SQRT_2PI

    def _by_steps(self, z: Array) -> Array:
        return jnp.cumsum(self._step_sizes * z)

    def _by_bridge(self, z: Array) -> Array:
        """Add a tent function for each midpoint, as in the construction of Levy and Ciesielski."""
        t, with_zero = self.times, jnp.pad(self.times, (1, 0))
        path = z[0] * t * lax.rsqrt(t[-1])
        for level in _bisections(len(t)):
            # An interval of one step has no middle, and holds only its right end.
            is_split = level[0] < level[1]
            left, middle, right = take(with_zero, jnp.asarray(level[:3]))
            before, after = jnp.where(is_split, middle - left, 1), right - middle
            tent = jnp.where(t <= middle, (t - left) / before, (right - t) / after)
            path += take(z, level[3]) * tent * jnp.sqrt(before * after / (right - left))
        return path

    def _from_normal(self, z: Array) -> Array:
        z, count = z.astype(self.times.dtype), len(self.times)
        build = self._by_bridge if self.construction == "bridge" else self._by_steps
        if self.rotation is None and count > _MOST_FOR_A_MATRIX:
            return build(z)
        columns = jnp.eye(count, dtype=z.dtype) if self.rotation is None else self.rotation
        return jnp.matmul(z, jax.vmap(build, in_axes=1)(columns), precision="highest")

    def draw_batch(self, key: RawKey, count: int) -> Array:
        z = normals(key, count * len(self.times), self.times.dtype).reshape(count, -1)
        return jax.vmap(self._replace(rotation=None, construction="steps")._from_normal)(z)

    def point_from_uniform(self, u: Array) -> Array:
        return self._from_normal(normal_quantile(u))

    def batch_from_uniforms(self, u: Array) -> Array:
        # The quantile vectorises over a flat array, but not over rows.
        return jax.vmap(self._from_normal)(map_once(normal_quantile, u.ravel()).reshape(u.shape))

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        return NormalMap(len(self.times), self._from_normal)
