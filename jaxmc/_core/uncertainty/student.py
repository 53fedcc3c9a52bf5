"""Student's t distribution: degrees of freedom, and the critical values of intervals."""

import functools
import math
import statistics

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_DOF = 100  # Past this many points, a normal 95% interval is within 1.2% of Student's.
_INTERPOLATION_NODES = 12


def dof_of(independent_points: int) -> float:
    """Return Student's degrees of freedom, or infinity once a normal interval is as good."""
    return independent_points - 1 if 1 < independent_points <= _MOST_DOF else math.inf


def traced_dof_of(independent_points: Array) -> Array:
    """Like `dof_of`, for a count that is an array."""
    is_few = (independent_points > 1) & (independent_points <= _MOST_DOF)
    return jnp.where(is_few, independent_points - 1, jnp.inf)


def welch(sizes: Array, dofs: Array, total: Array) -> Array:
    """Return Welch's (1947) degrees of freedom for a sum of errors, in its worst component.

    Args:
        sizes: the standard error of each independent part, along the last axis.
        dofs: the degrees of freedom of each part.
        total: the standard error of the sum, which may include parts that are known exactly.
    """
    sizes, total = lax.stop_gradient((sizes, total))
    is_known = (total > 0) & (total < jnp.inf)
    fractions = (sizes / jnp.where(is_known, total, 1)[..., None]).astype(dofs.dtype)
    inverse_dofs = lax.broadcast_to_rank(1 / jnp.maximum(dofs, 1), sizes.ndim)
    inverse = jnp.sum(fractions**4 * inverse_dofs, axis=-1)
    return 1 / jnp.max(jnp.where(is_known, inverse, 0), initial=0)


def critical_value(level: float, dof: float | Array) -> float | Array:
    """Return the t with a chance of `level` between -t and t. A `dof` below 1 counts as 1."""
    if isinstance(dof, int | float):
        return _by_quadrature(level, max(dof, 1) if dof > 0 else math.inf)
    inverse = jnp.where(dof > 0, 1 / jnp.maximum(dof, 1), 0)
    coefficients = jnp.asarray(_polynomial(level), inverse.dtype)
    return jnp.exp(jnp.polyval(coefficients, 2 * inverse - 1))


@functools.lru_cache(maxsize=64)
def _polynomial(level: float) -> np.ndarray:
    """Interpolate the log of the critical value, which is smooth in 2 / dof - 1."""
    nodes = np.cos(np.linspace(0, np.pi, _INTERPOLATION_NODES))
    dofs = [2 / (node + 1) if node > -1 else math.inf for node in nodes]
    return np.polyfit(nodes, np.log([_by_quadrature(level, dof) for dof in dofs]), len(nodes) - 1)


def _by_quadrature(level: float, dof: float) -> float:
    if dof > 10_000:
        return statistics.NormalDist().inv_cdf((1 + level) / 2)
    # With t = sqrt(dof) tan(angle), the angle's density is proportional to cos^(dof - 1).
    edges = np.linspace(0, min(np.pi / 2, 12 / math.sqrt(dof)), 20_001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (dof - 1))
    return math.sqrt(dof) * math.tan(np.interp(level * mass[-1], np.append(0, mass), edges))
