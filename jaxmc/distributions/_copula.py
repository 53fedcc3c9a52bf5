"""Dependent variables with given marginal distributions."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arguments import require
from jaxmc._core.conversion import as_floats, describe
from jaxmc._core.record import stack
from jaxmc._core.status import is_traced
from jaxmc._core.types import Numbers, Proposal, RawKey
from jaxmc._numerics.normal_interval import log_tail_beyond, normal_at_log_tail
from jaxmc._numerics.special import LOG_SQRT_2PI, normal_quantile
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._derivatives import edges_of
from jaxmc.distributions._distribution import BuiltIn, Distribution, impl_of, implements
from jaxmc.distributions._elementary import Coordinatewise
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._multivariate import MultivariateNormal, NotPositiveDefinite
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._product import as_distribution, product_of
from jaxmc.distributions._support import Support
from jaxmc.distributions._survival import log_tail, tail_quantile

_SLACK = 1e-4  # How far a diagonal entry of the correlation matrix may be from 1.


class GaussianCopula(BuiltIn):
    """A vector whose entries have the given distributions, and depend as correlated normals do.

    Entry i is the quantile of `marginals[i]` at the level of the i-th normal. This is also called
    the Nataf model. Both tails of every entry are resolved, so it suits `rare_event`.

    Args:
        marginals: a list of one-dimensional distributions. If any is discrete, the copula can be
            drawn from but has no `log_prob`.
        correlation: the correlation matrix of the normals, or one number for every pair. That of
            the entries themselves differs a little. For a Spearman correlation r, pass
            2 sin(pi r / 6).

    Raises:
        TypeError: unless `marginals` is a list of distributions of one number each.
        ValueError: unless `correlation` is positive definite, with ones on its diagonal.

    Examples:
        >>> loads = mc.GaussianCopula([mc.Exponential(), mc.Gumbel(10, 2)], 0.6)
        >>> draws = loads.sample(jax.random.key(0), (100_000,))
        >>> print(f"{draws[:, 0].mean():.1f} {jnp.corrcoef(draws.T)[0, 1]:.1f}")
        1.0 0.6
    """

    marginals: tuple[Distribution, ...]
    _normals: MultivariateNormal

    def __init__(self, marginals: Sequence[Proposal], correlation: Numbers) -> None:
        if not isinstance(marginals, list | tuple) or not marginals:
            raise TypeError(
                f"marginals must be a list of distributions; got {describe(marginals)}."
            )
        dists, count = tuple(as_distribution("each marginal", x) for x in marginals), len(marginals)
        for number, dist in enumerate(dists):
            if getattr(impl_of(dist).point_type(), "size", None) != 1:
                raise TypeError(f"marginals[{number}] must be one-dimensional; got {dist!r}.")
        (matrix,), identity = as_floats(correlation=correlation), np.eye(count, dtype=bool)
        if matrix.ndim == 0:
            xp = jnp if is_traced(matrix) else np
            matrix = xp.where(identity, np.ones((), matrix.dtype), matrix)
        if matrix.shape != identity.shape:
            raise ValueError(
                f"correlation must be a number, or have shape {identity.shape} to match the "
                f"marginals; got {matrix.shape}."
            )
        diagonal = require(
            "the diagonal of correlation", "1", lambda x: abs(x - 1) < _SLACK, matrix.diagonal()
        )
        try:
            normals = MultivariateNormal(0, matrix / (diagonal[:, None] * diagonal[None]) ** 0.5)
        except ValueError as error:
            wanted = "positive definite" if isinstance(error, NotPositiveDefinite) else "symmetric"
            raise ValueError(f"correlation must be finite and {wanted}.") from None
        self._set(marginals=dists, _normals=normals)

    @property
    def correlation(self) -> Array:
        """The correlation matrix of the normals."""
        return self._normals.cov


@implements(GaussianCopula)
class GaussianCopulaImpl(DistributionImpl):
    marginals: tuple[DistributionImpl, ...]
    normals: DistributionImpl

    @property
    def is_pathwise(self) -> bool:  # type: ignore[override]
        return all(part.is_pathwise for part in self.marginals)

    def point_type(self) -> jax.ShapeDtypeStruct:
        types = (part.point_type() for part in (self.normals, *self.marginals))
        return jax.ShapeDtypeStruct((len(self.marginals),), jnp.result_type(*types))

    def _groups(self) -> list[tuple[np.ndarray, DistributionImpl]]:
        """Merge the built-ins of each kind into one, so that the code does not grow with them.

        Returns the positions of each group's entries, and its distribution.
        """
        kinds: dict[object, list[int]] = {}
        for i, part in enumerate(self.marginals):
            kind = (type(part), part.point_type()) if isinstance(part, Coordinatewise) else i
            kinds.setdefault(kind, []).append(i)
        parts = [[self.marginals[i] for i in members] for members in kinds.values()]
        merged = [own[0] if len(own) == 1 else stack(own) for own in parts]
        return list(zip(map(np.array, kinds.values()), merged, strict=True))

    def _by_group(self, functions: Sequence[Callable[[Array], Array]], x: Array) -> Array:
        """Apply each group's function to its entries of a vector."""
        positions = [members for members, _ in self._groups()]
        pairs = zip(functions, positions, strict=True)
        joined = jnp.concatenate([jnp.ravel(function(x[members])) for function, members in pairs])
        return joined[np.argsort(np.concatenate(positions))].astype(self.point_type().dtype)

    def _from_scores(self, is_reused: bool) -> NormalMap:
        """Return the map from the correlated normals to a point."""
        maps = [_quantile_map(part, is_reused) for _, part in self._groups()]
        functions, lost = [each.to_point for each in maps], sum(each.lost for each in maps)

        def is_saturated(z: Array) -> Array:
            pairs = zip(maps, self._groups(), strict=True)
            return jnp.any(jnp.stack([own.is_saturated(z[members]) for own, (members, _) in pairs]))

        to_point = functools.partial(self._by_group, functions)
        return NormalMap(len(self.marginals), to_point, lost, is_saturated)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        return jax.vmap(self._from_scores(False).to_point)(self.normals.draw_batch(key, count))

    def point_from_uniform(self, u: Array) -> Array:
        limits = jnp.finfo(u.dtype)
        z = normal_quantile(jnp.clip(u, limits.tiny, 1 - limits.epsneg))
        return self.own_normal_map(False).to_point(z)

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        correlate, marginal = normal_map(self.normals).to_point, self._from_scores(is_reused)
        return marginal._replace(
            to_point=lambda z: marginal.to_point(correlate(z)),
            is_saturated=lambda z: marginal.is_saturated(correlate(z)),
        )

    def log_pdf(self, x: Array) -> Array:
        if not all(part.static_support().is_continuous for part in self.marginals):
            raise TypeError("a GaussianCopula with a discrete marginal has no log_prob.")
        groups = self._groups()
        own = sum(part.log_pdf(_shaped(x[members], part)) for members, part in groups)
        z = self._by_group([lambda x, part=part: _normal_score(part, x) for _, part in groups], x)  # type: ignore[misc]
        z = jnp.where(own == -jnp.inf, 0, z)
        return own + (self.normals.log_pdf(z) + 0.5 * jnp.sum(z * z) + len(z) * LOG_SQRT_2PI)

    def support_set(self) -> Support:
        parts = product_of(*self.marginals).support_set()
        ends = (jnp.concatenate(jax.tree.map(jnp.ravel, end)) for end in parts.ends)
        support = Support.box(self.point_type(), *ends, discrete=parts.is_discrete)
        return support._replace(is_known=parts.is_known, is_pieced=parts.is_pieced)

    def probe_points(self) -> ProbePoints:
        parts = product_of(*self.marginals).probe_points()
        if parts is None or not all(p.static_support().is_continuous for p in self.marginals):
            return None
        return jnp.concatenate([part.reshape(*part.shape[:2], 1) for part in parts], axis=2)

    def edges_from_parts(self) -> list[Array]:
        return [edge for part in self.marginals for edge in edges_of(part)]


def _shaped(x: Array, dist: DistributionImpl) -> Array:
    return x.reshape(dist.point_type().shape)


def _quantile_map(dist: DistributionImpl, is_reused: bool) -> NormalMap:
    """Return the increasing map from a standard normal to a one-dimensional distribution."""
    own = dist.own_normal_map(is_reused)
    if own is not None and dist.has_monotone_normal_map:
        return own
    if own is None and dist.static_support().is_continuous:
        tabulated = normal_map(dist)
        direction = _direction(tabulated)
        return tabulated._replace(to_point=lambda z: tabulated.to_point(direction * z))

    def to_point(z: Array) -> Array:
        tail = jnp.maximum(jnp.exp(log_tail_beyond(z)), 4 * jnp.finfo(z.dtype).tiny)
        return tail_quantile(dist, _shaped(tail, dist), _shaped(z > 0, dist))

    if own is None or own.dim != 1:
        return NormalMap(1, to_point)
    return NormalMap(1, to_point, own.lost, lambda z: own.is_saturated(_direction(own) * z))


def _direction(mapping: NormalMap) -> Array:
    """Return -1 if a map of one normal falls, as the `icdf` of a `Custom` may, and otherwise 1."""
    low, high = jax.vmap(mapping.to_point)(jnp.array([[-1.0], [1.0]])).ravel()
    return jnp.where(low <= high, 1, -1)


def _normal_score(dist: DistributionImpl, x: Array) -> Array:
    """Return the standard normal that has the same tails as x, from the smaller of the two."""
    x, sides = _shaped(x, dist), jnp.array([False, True])
    below, above = jax.vmap(lambda is_upper: log_tail(dist, x, is_upper))(sides)
    is_lower = ~(below > -math.log(2))
    # On the very end of the support the tail is zero, though a draw may have rounded to there.
    smaller = jnp.where(is_lower, below, above)
    smaller = jnp.where(smaller == -jnp.inf, math.log(jnp.finfo(x.dtype).tiny), smaller)
    return jnp.where(is_lower, -1, 1) * normal_at_log_tail(smaller)
