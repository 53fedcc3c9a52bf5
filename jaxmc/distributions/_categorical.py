"""A distribution over 0, 1, ..., N - 1."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import centred_logs, require
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_floats
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.status import Status, is_traced, missing_unless
from jaxmc._core.types import Numbers, RawKey
from jaxmc._kernels import fixed_point as fixed
from jaxmc._kernels.alias import AliasTable, build_alias_table, draw_from_alias_table
from jaxmc._kernels.blocks import in_blocks
from jaxmc._numerics.normal_interval import log_tail_beyond
from jaxmc._numerics.special import safe_log
from jaxmc._numerics.weights import scale_weights
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._support import Support
from jaxmc.random._choice import check_logits


class Categorical(BuiltIn):
    """Class i with probability `softmax(logits)[i]`, or in proportion to `probs[i]`.

    Points are int32 scalars. The constructor builds an alias table in O(N); a draw costs O(1).

    Args:
        logits: a vector of unnormalised log probabilities.
        probs: a vector of unnormalised probabilities, in place of `logits`.

    Raises:
        ValueError: unless some class is possible, and none is NaN or negative.
        TypeError: unless exactly one of the two is given.

    Examples:
        >>> mc.Categorical(probs=[0.25, 0.75]).icdf([0.2, 0.3])
        Array([0, 1], dtype=int32)
    """

    logits: Array
    _table: AliasTable

    def __init__(self, logits: Numbers | None = None, *, probs: Numbers | None = None) -> None:
        logits = as_logits(logits, probs)
        self._set(logits=logits, _table=_table_of(logits))


@implements(Categorical)
class CategoricalImpl(DistributionImpl):
    logits: Array
    table: AliasTable

    def point_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), jnp.int32)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        return in_blocks(
            lambda k, n, _: draw_from_alias_table(k, n, self.table), key, (count,), jnp.int32
        )

    def log_pdf(self, x: Array) -> Array:
        index = jnp.clip(x, 0, len(self.logits) - 1).astype(jnp.int32)
        return jax.nn.log_softmax(self.logits)[index] + jnp.where(index == x, 0, -jnp.inf)

    def support_set(self) -> Support:
        return Support.box(self.point_type(), 0, len(self.logits) - 1)

    def finite_support(self) -> Array:
        return lax.iota(jnp.int32, len(self.logits))

    def point_cdf(self, x: Array) -> Array:
        index = jnp.clip(jnp.floor(x), 0, len(self.logits) - 1).astype(jnp.int32)
        exact = cumulative_probabilities(self.logits)
        table = exact + score_term(jnp.cumsum(jax.nn.softmax(self.logits)))
        return jnp.where(x < 0, 0, jnp.where(jnp.isnan(x), jnp.nan, table[index]))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        index = jnp.clip(jnp.floor(x), -1, len(self.logits) - 1).astype(jnp.int32) + 1
        masses = jax.nn.softmax(self.logits)
        below = jnp.pad(jnp.cumsum(masses), (1, 0))
        above = jnp.pad(lax.cumsum(masses, reverse=True), (0, 1))
        tail = jnp.minimum(jnp.where(is_upper, above[index], below[index]), 1)
        return jnp.where(jnp.isnan(x), jnp.nan, safe_log(tail))

    def point_icdf(self, u: Array) -> Array:
        return class_at(cumulative_probabilities(self.logits), u)

    def point_from_uniform(self, u: Array) -> Array:
        return self.point_icdf(u[0])

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        choose = class_at_normal(self.logits)
        return NormalMap(1, lambda z: choose(z[0]))


def as_logits(logits: Numbers | None, probs: Numbers | None) -> Array:
    if (logits is None) == (probs is None):
        raise TypeError("pass either logits or probs=, and not both.")
    name = "logits" if probs is None else "probs"
    (array,) = as_floats(**{name: cast(Numbers, probs) if logits is None else centred_logs(logits)})
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be a vector; got shape {array.shape}. Use jax.vmap for many."
        )
    if probs is not None:
        array = require("probs", "finite and at least 0", lambda p: (p >= 0) & (p < np.inf), array)
        if not is_traced(array) and not np.any(array):
            raise ValueError("probs must have at least one positive entry.")
        array = _log_of(array)
    check_logits(name, array, 0)
    return jnp.asarray(array)


_log_of = cached_jit(safe_log)  # An impossible class must not make every gradient NaN.


def cumulative_probabilities(logits: Array) -> Array:
    """Return a monotone CDF that ends at exactly 1, or NaN for invalid logits, with no gradient."""
    scaled = scale_weights(lax.stop_gradient(logits))
    positions = fixed.to_float(fixed.cumulative_positions(scaled.weights, 2**30), logits.dtype)
    return missing_unless(scaled.status == Status.OK, positions * 2.0**-30)


def class_at(cumulative: Array, u: Array) -> Array:
    """Return the first class of positive probability whose cumulative probability reaches `u`."""
    method = "compare_all" if len(cumulative) <= 32 else "scan"
    index = jnp.searchsorted(cumulative, jnp.maximum(u, jnp.finfo(u.dtype).tiny), method=method)
    return missing_unless(cumulative[-1] == 1, index.astype(jnp.int32))


def class_at_normal(logits: Array) -> Callable[[Array], Array]:
    """Return a function from a standard normal to the class at its level, from the nearer end.

    A rare class between two common ones would be a thin slab, which no search can find. So on each
    side of the likeliest class, the classes are put in order of falling probability. That keeps the
    listed order wherever the probabilities have a single peak.
    """
    index = lax.iota(jnp.int32, len(logits))
    is_after_peak = index > jnp.argmax(logits)
    sort_keys = is_after_peak, jnp.where(is_after_peak, -logits, logits)
    *_, order = lax.sort((*sort_keys, index), num_keys=2)
    log_probs = jax.nn.log_softmax(logits)[order]
    from_ends = lax.cumlogsumexp(jnp.stack([log_probs, log_probs[::-1]]), axis=1)
    method = "compare_all" if len(logits) <= 32 else "scan"

    def choose(z: Array) -> Array:
        level = log_tail_beyond(z).astype(from_ends.dtype)
        first, last = (jnp.searchsorted(row, level, method=method) for row in from_ends)
        chosen = jnp.where(z < 0, first, len(logits) - 1 - last).astype(jnp.int32)
        return missing_unless(~jnp.isnan(from_ends[0, -1]), order[chosen])

    return choose


@cached_jit
def _table_of(logits: Array) -> AliasTable:
    scaled = scale_weights(lax.stop_gradient(logits))
    threshold, alias = build_alias_table(scaled.weights)
    valid = scaled.status == Status.OK
    return AliasTable(jnp.where(valid, threshold, 0), missing_unless(valid, alias))
