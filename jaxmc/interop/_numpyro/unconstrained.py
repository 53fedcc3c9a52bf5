"""The distribution of one latent site on NumPyro's unconstrained scale.

Drawing a value and then unconstraining it loses every draw that rounds onto an edge of the support,
which is nine in ten for Gamma(0.001, 0.001) in float32. The families whose mass can lie that close
to an edge are therefore drawn, and their densities computed, on the unconstrained scale itself.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxmc._core.types import PRNGKey
from jaxmc._kernels.variates import strictly_inside
from jaxmc.distributions._libraries import ForeignDistribution
from jaxmc.interop._optional import optional_module
from jaxmc.random import loggamma, logistic

Shape = tuple[int, ...]

# Transforms with no parameters, so that two of one class are the same function.
_PLAIN_TRANSFORMS = (
    "ExpTransform",
    "OrderedTransform",
    "SigmoidTransform",
    "StickBreakingTransform",
)
# How far inside its support a value on an edge is moved, to see whether the density still changes:
# by this many floats, or beside zero and infinity, where floats are dense, by this factor.
_INWARD_FLOATS, _INWARD_FACTOR = 8, 2.0**24


def distributions() -> ModuleType:
    return optional_module("numpyro.distributions", "from_numpyro")


class Unconstrained(NamedTuple):
    """A distribution of the unconstrained value z."""

    draw: Callable[[PRNGKey, Shape], Array]  # This takes the batch shape to draw.
    # This takes z, its constrained value and the log Jacobian. It gives a term per batch element.
    log_density: Callable[[Array, Array, Array], Array]


def unwrap(distribution: ForeignDistribution) -> tuple[ForeignDistribution, Array | bool]:
    """Remove masks, expansions and `to_event`, in any order.

    Returns the distribution inside and the combined mask, which broadcasts against its batch shape.
    """
    library = distributions()
    wrappers = library.MaskedDistribution, library.ExpandedDistribution, library.Independent
    if not isinstance(distribution, wrappers):
        return distribution, True
    inner, mask = unwrap(distribution.base_dist)
    own = distribution._mask if isinstance(distribution, library.MaskedDistribution) else True
    if isinstance(own, bool):
        return inner, mask if own else False
    regrouped = distribution.event_dim - inner.event_dim
    return inner, mask & own.reshape(own.shape + (1,) * regrouped)


def without_masks(distribution: ForeignDistribution) -> ForeignDistribution:
    """Return the distribution that `distribution.sample` draws from, as draws ignore masks."""

    def is_masked(node: object) -> bool:
        return isinstance(node, distributions().MaskedDistribution)

    if not any(map(is_masked, jax.tree.leaves(distribution, is_leaf=is_masked))):
        return distribution
    return jax.tree.map(
        lambda node: without_masks(node.base_dist) if is_masked(node) else node,
        distribution,
        is_leaf=is_masked,
    )


def constrain(
    support: ForeignDistribution, z: Array, inward: bool = False
) -> tuple[Array, Array, Array]:
    """Map z into the support, by NumPyro's bijection.

    Args:
        support: a NumPyro constraint.
        z: the unconstrained value.
        inward: move any entry that rounded onto an edge a little way inside.

    Returns:
        The value, which is strictly inside an interval or a simplex; the log Jacobian, summed over
        the support's event axes; and whether any entry rounded onto an edge.
    """
    bijection = distributions().biject_to(support)
    if support is distributions().constraints.simplex:
        x, log_jacobian = _break_stick(z)
    else:
        x = bijection(z)
        log_jacobian = bijection.log_abs_det_jacobian(z, x)
    if (ends := _ends(support, x)) is None:
        return x, log_jacobian, jnp.array(False)
    x = strictly_inside(x, *ends)
    inside = _moved_off_edges(lax.stop_gradient(x), *lax.stop_gradient(ends))
    return inside if inward else x, log_jacobian, jnp.any(inside != x)


def _ends(support: ForeignDistribution, x: Array) -> tuple[Array, Array] | None:
    """Return the least and greatest values of each entry, if the support is a box or a simplex."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is distributions().constraints.simplex:
        return jnp.zeros_like(x), jnp.ones_like(x)
    if not (hasattr(support, "lower_bound") or hasattr(support, "upper_bound")):
        return None
    ends = getattr(support, "lower_bound", -jnp.inf), getattr(support, "upper_bound", jnp.inf)
    lower, upper = (jnp.broadcast_to(jnp.asarray(end, x.dtype), x.shape) for end in ends)
    return lower, upper


def _moved_off_edges(x: Array, lower: Array, upper: Array) -> Array:
    limits = jnp.finfo(x.dtype)
    for end, direction in ((lower, 1), (upper, -1)):
        spacing = limits.eps * jnp.abs(end)
        is_near = jnp.abs(x - end) <= jnp.maximum(2 * spacing, 4 * limits.tiny)
        gap = jnp.maximum(_INWARD_FLOATS * spacing, _INWARD_FACTOR * limits.tiny)
        x = jnp.where(is_near & jnp.isfinite(end), end + direction * gap, x)
    return jnp.where(jnp.abs(x) >= limits.max, x / _INWARD_FACTOR, x)


def _stick_logits(z: Array) -> Array:
    """Return the logit of the fraction that each piece takes of what remains of the stick."""
    pieces_left = jnp.arange(z.shape[-1], 0, -1, dtype=z.dtype)
    return z - lax.broadcast_to_rank(jnp.log(pieces_left), z.ndim)


def _break_stick(z: Array) -> tuple[Array, Array]:
    """Map z onto the simplex as NumPyro does, but in logs, to keep the small entries.

    jaxmc's own `SIMPLEX` would not do, because z must mean what it means to NumPyro.
    """
    logits = _stick_logits(z)
    taken, left = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    zero = jnp.zeros((*z.shape[:-1], 1), z.dtype)
    remaining = jnp.concatenate([zero, jnp.cumsum(left, axis=-1)], axis=-1)
    log_entries = jnp.concatenate([taken, zero], axis=-1) + remaining
    return jnp.exp(log_entries), jnp.sum(log_entries, axis=-1)


def unconstrained(distribution: ForeignDistribution) -> Unconstrained:
    """Return the distribution of z for a distribution that `unwrap` has returned."""
    library = distributions()

    def is_a(family: type[ForeignDistribution]) -> bool:  # A subclass with another density is not.
        return isinstance(distribution, family) and type(distribution).log_prob is family.log_prob

    if is_a(library.Gamma):
        return _log_gamma(distribution.concentration, distribution.rate, sign=1)
    if is_a(library.Exponential):
        return _log_gamma(1.0, distribution.rate, sign=1)
    if is_a(library.InverseGamma):
        return _log_gamma(distribution.concentration, distribution.rate, sign=-1)
    if is_a(library.Beta):
        return _logit_beta(distribution.concentration1, distribution.concentration0)
    if is_a(library.Dirichlet):
        return _stick_breaking(distribution.concentration)
    if is_a(library.Uniform):
        return _logit_uniform(distribution.low, distribution.high)
    if is_a(library.TransformedDistribution) and (base := _before_bijection(distribution)):
        return Unconstrained(
            lambda key, shape: base.expand(shape).sample(key), lambda z, *_: base.log_prob(z)
        )
    return _through_constrained(distribution)


def _log_gamma(concentration: Array | float, rate: Array, sign: int) -> Unconstrained:
    """Describe the log of a gamma variate, or with `sign=-1` of its reciprocal."""

    def draw(key: PRNGKey, shape: Shape) -> Array:
        return sign * (loggamma(key, concentration, shape) - jnp.log(jnp.broadcast_to(rate, shape)))

    def log_density(z: Array, x: Array, log_jacobian: Array) -> Array:
        y = sign * z + jnp.log(rate)
        return concentration * y - jnp.exp(y) - special.gammaln(concentration)

    return Unconstrained(draw, log_density)


def _logit_beta(a: Array, b: Array) -> Unconstrained:
    def draw(key: PRNGKey, shape: Shape) -> Array:
        first, second = jax.random.split(key)
        return loggamma(first, a, shape) - loggamma(second, b, shape)

    def log_density(z: Array, x: Array, log_jacobian: Array) -> Array:
        return a * jax.nn.log_sigmoid(z) + b * jax.nn.log_sigmoid(-z) - special.betaln(a, b)

    return Unconstrained(draw, log_density)


def _stick_breaking(concentration: Array) -> Unconstrained:
    """Describe a Dirichlet, whose pieces take independent beta fractions of the rest of a stick."""
    concentration = jnp.asarray(concentration, jnp.result_type(concentration, float))
    later = lax.cumsum(concentration[..., 1:], axis=concentration.ndim - 1, reverse=True)
    fractions = _logit_beta(concentration[..., :-1], later)

    def draw(key: PRNGKey, shape: Shape) -> Array:
        logits = fractions.draw(key, (*shape, later.shape[-1]))
        return logits - _stick_logits(jnp.zeros_like(logits))

    return Unconstrained(
        draw, lambda z, *rest: jnp.sum(fractions.log_density(_stick_logits(z), *rest), axis=-1)
    )


def _logit_uniform(low: Array, high: Array) -> Unconstrained:
    def log_density(z: Array, x: Array, log_jacobian: Array) -> Array:
        # The width cancels, but an empty interval must still make the density undefined.
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) + 0 * jnp.log(high - low)

    return Unconstrained(lambda key, shape: logistic(key, shape), log_density)


def _before_bijection(distribution: ForeignDistribution) -> ForeignDistribution | None:
    """If a transformed distribution ends in its support's own bijection, return the rest of it."""

    def steps(transform: ForeignDistribution) -> list[ForeignDistribution]:
        if hasattr(transform, "base_transform"):
            return steps(transform.base_transform)
        if hasattr(transform, "parts"):
            return [step for part in transform.parts for step in steps(part)]
        return [transform]

    library = distributions()
    own = [step for transform in distribution.transforms for step in steps(transform)]
    ending = [type(step) for step in steps(library.biject_to(distribution.support))]
    is_plain = all(kind.__name__ in _PLAIN_TRANSFORMS for kind in ending)
    if not is_plain or [type(step) for step in own[-len(ending) :]] != ending:
        return None
    earlier, base = own[: -len(ending)], distribution.base_dist
    base = library.TransformedDistribution(base, earlier) if earlier else base
    return base.to_event(distribution.event_dim - base.event_dim)


def _through_constrained(distribution: ForeignDistribution) -> Unconstrained:
    """Describe any other distribution, by its own draws and density."""

    def draw(key: PRNGKey, shape: Shape) -> Array:
        x = jnp.asarray(distribution.expand(shape).sample(key))
        if (ends := _ends(distribution.support, x)) is not None:
            x = strictly_inside(x, *ends)
        return jnp.asarray(distributions().biject_to(distribution.support).inv(x))

    return Unconstrained(draw, lambda z, x, log_jacobian: distribution.log_prob(x) + log_jacobian)
