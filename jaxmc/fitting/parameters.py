"""Unconstrained steps in a distribution's parameters, measured in its own current scale.

A step of 1 moves a location by one standard deviation, or multiplies a scale by e. Every step gives
valid parameters, and one learning rate suits any scaling of the problem. Degrees of freedom stay
fixed: they are the user's choice of tails.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import subkey
from jaxmc._core.status import per_row
from jaxmc._core.variates import normals
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.derived import Joint
from jaxmc.distributions.elementary import Exponential, Normal, Uniform
from jaxmc.distributions.gamma_family import Beta, Gamma, StudentT
from jaxmc.distributions.mixture import Mixture
from jaxmc.distributions.multivariate import MultivariateNormal, MultivariateStudentT, UniformBall
from jaxmc.distributions.product import Product
from jaxmc.distributions.transformed import Transformed
from jaxmc.fitting.laplace import LaplaceProposal

_INNER = {
    Product: "factors",
    Mixture: "components",
    Transformed: "base",
    Joint: "marginal",
    LaplaceProposal: "flat",
}
_MIN_SURVIVORS = 100


def _inner(q: Distribution) -> tuple[Distribution, ...]:
    held = getattr(q, _INNER[type(q)]) if type(q) in _INNER else ()
    return held if isinstance(held, tuple) else (held,)


def zero_step(q: Distribution) -> dict[str, Any]:
    """A step that changes nothing. Its "spread" entries widen the distribution when positive."""
    if isinstance(q, Normal | StudentT | Gamma | Beta | Exponential):
        zeros = jnp.zeros(q._point().shape, q._point().dtype)
        return (
            {"spread": zeros} if isinstance(q, Exponential) else {"centre": zeros, "spread": zeros}
        )
    if isinstance(q, MultivariateNormal | MultivariateStudentT):
        zeros = jnp.zeros_like(q.loc)
        return {"centre": zeros, "spread": zeros, "shear": jnp.zeros_like(q.scale_tril)}
    own = {"logits": jnp.zeros_like(q.logits)} if isinstance(q, Mixture) else {}
    return {**own, "inner": [zero_step(part) for part in _inner(q)]}


def moved(q: Any, step: dict[str, Any]) -> Any:
    """`q` after `step`, which has the structure of `zero_step(q)`."""
    if "inner" in step:
        if "logits" in step:
            # Slower than the components, so that none is starved before it finds its mode.
            q = q._replace(logits=jax.nn.log_softmax(q.logits + 0.3 * step["logits"]))
        parts = tuple(map(moved, _inner(q), step["inner"]))
        if not parts:
            return q
        return q._replace(
            **{_INNER[type(q)]: parts if isinstance(q, Product | Mixture) else parts[0]}
        )
    growth = jnp.exp(step["spread"])
    if isinstance(q, Exponential):
        return q._replace(rate=q.rate / growth)
    if isinstance(q, Gamma):
        shift = step["centre"] * jax.lax.rsqrt(1 + q.shape)
        return q._replace(shape=q.shape / growth, rate=q.rate / growth * jnp.exp(-shift))
    if isinstance(q, Beta):
        shift = step["centre"] * jnp.sqrt(1 / (1 + q.a) + 1 / (1 + q.b))
        return q._replace(a=q.a / growth * jnp.exp(shift / 2), b=q.b / growth * jnp.exp(-shift / 2))
    if isinstance(q, Normal | StudentT):
        return q._replace(loc=q.loc + q.scale * step["centre"], scale=q.scale * growth)
    change = jnp.diag(growth) + jnp.tril(step["shear"], -1) / len(growth) ** 0.5
    return q._replace(
        loc=q._colour(step["centre"]),
        scale_tril=jnp.matmul(q.scale_tril, change, precision="highest"),
    )


def step_in(name: str, q: Distribution, size: Callable[[int, Array], Array]) -> dict[str, Any]:
    """A step that is `size(number, zeros)` in each entry called `name`, and zero elsewhere."""
    entries, structure = jax.tree.flatten_with_path(zero_step(q))
    values = [size(i, x) if path[-1].key == name else x for i, (path, x) in enumerate(entries)]
    return jax.tree.unflatten(structure, values)


def with_ties_broken(key: Array, q: Distribution) -> Distribution:
    """Nudge the centres apart: identical components of a mixture would get identical gradients."""

    def nudge(number: int, zeros: Array) -> Array:
        return 0.1 * normals(subkey(key, number), zeros.size, zeros.dtype).reshape(zeros.shape)

    return moved(q, step_in("centre", q, nudge)) if _has(q, (Mixture,), _inner) else q


def has_free_edges(q: Distribution) -> bool:
    return _has(q, (Uniform, UniformBall), lambda q: q.factors if isinstance(q, Product) else ())


def _has(q: Distribution, kinds: tuple[type, ...], parts: Callable[..., Any]) -> bool:
    return isinstance(q, kinds) or any(_has(part, kinds, parts) for part in parts(q))


def shrunk(q: Any, points: Any, matters: Array) -> Any:
    """Pull the edges of uniform factors in to the points that matter, with a safe margin.

    No gradient can do this: a support that is too small makes every objective infinite.
    """
    if isinstance(q, Product):
        parts = zip(q.factors, q._structure.flatten_up_to(points), strict=True)
        return q._replace(factors=tuple(shrunk(part, x, matters) for part, x in parts))
    if not isinstance(q, Uniform | UniformBall):
        return q
    survivors = jnp.sum(matters)
    margin = jnp.where(survivors >= _MIN_SURVIVORS, 0.02 + 20 / survivors, jnp.inf)
    if isinstance(q, UniformBall):
        furthest = jnp.max(jnp.where(matters, jnp.linalg.norm(points, axis=1), 0))
        return q._replace(radius=jnp.fmin(q.radius, furthest * (1 + margin)).astype(points.dtype))
    low = jnp.min(jnp.where(per_row(matters, points), points, jnp.inf), axis=0)
    high = jnp.max(jnp.where(per_row(matters, points), points, -jnp.inf), axis=0)
    room = (jnp.abs(high - low) * margin).astype(points.dtype)
    return q._replace(low=jnp.fmax(q.low, low - room), high=jnp.fmin(q.high, high + room))
