"""Keep the tangents of matrix products away from a fault in XLA.

On a CPU in JAX 0.10, a fused matrix product reads out of bounds if its operand is a broadcast
scalar, as a tangent often is. XLA does not fuse a `select` in that way.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.rules import is_float, with_rule

_IS_AFFECTED = jax.__version_info__ < (0, 12, 2)  # This is the first that is known to be right.


def with_stored_tangent(operand: Array) -> Array:
    """Return an operand of a matrix product, with a tangent that cannot be fused into it."""
    return _unchanged(operand) if _IS_AFFECTED and is_float(operand) else operand


@with_rule
def _unchanged(x: Array) -> Array:
    return x


@_unchanged.defjvp
def _unchanged_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _unchanged(*primals), jnp.where(jnp.isnan(primals[0]), 0, tangents[0])
