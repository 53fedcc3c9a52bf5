"""A defensive mixture of Gaussians over standard normals.

Each region has a Gaussian that fits it closely, and a wider twin. Two centred ones bound the
weights and cover what the search has missed: the standard normal, and one as wide as the event is
far.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import map_once, take
from jaxmc._kernels.variates import normals, uniforms


class Mixture(NamedTuple):
    """Pairs of Gaussians with one mean and one set of axes. The last pair is the centred one."""

    fractions: Array  # (2, pairs)
    means: Array  # (pairs, dim)
    scales: Array  # (2, pairs, dim)
    axes: Array | None  # (pairs, dim, dim), as rows, or None for the coordinate axes.


@stage
def draw(key: RawKey, batch: Array, mixture: Mixture, *, count: int) -> Array:
    key, (pairs, dim), dtype = subkey(key, batch), mixture.means.shape, mixture.means.dtype
    ends, u = jnp.cumsum(mixture.fractions.ravel()), uniforms(subkey(key, 0), count, dtype)
    # Each Gaussian gets its exact fraction of the batch. The error bar takes no credit for that.
    u = (lax.iota(dtype, count) + u) / count
    chosen = map_once(lambda u: jnp.sum(ends[:-1] < u * ends[-1], dtype=jnp.int32), u)
    noise = normals(subkey(key, 1), count * dim, dtype).reshape(count, dim)
    offsets = noise * take(mixture.scales.reshape(-1, dim), chosen)
    if mixture.axes is not None:
        offsets = jnp.sum(offsets[:, :, None] * take(mixture.axes, chosen % pairs), axis=1)
    return take(mixture.means, chosen % pairs) + offsets


@stage
def weigh(mixture: Mixture, z: Array) -> tuple[Array, Array]:
    """Return the log of the standard normal density over the mixture's, at each row of `z`.

    Also return the log of each Gaussian's part of the mixture, over the standard normal density.
    """
    precisions = mixture.scales**-2
    constants = jnp.log(mixture.fractions) - jnp.sum(jnp.log(mixture.scales), axis=2)
    if mixture.axes is None:
        pulls = precisions * mixture.means[None]
        constants -= jnp.sum(pulls * mixture.means[None], axis=2) / 2
        logs = jnp.einsum("tkd,nd->tkn", pulls, z)
        logs -= jnp.einsum("tkd,nd->tkn", precisions - 1, z * z) / 2
    else:
        # Not expanded as above, which would cancel for a thin region.
        centres = jnp.sum(mixture.axes * mixture.means[:, None], axis=2)
        along = jnp.einsum("kad,nd->kan", mixture.axes, z) - centres[:, :, None]
        squares = sum(precisions[:, :, a, None] * along[None, :, a] ** 2 for a in range(z.shape[1]))
        logs = (jnp.sum(z * z, axis=1)[None, None] - squares) / 2
    logs += constants[:, :, None]
    flat = logs.reshape(-1, len(z))
    peak = jnp.max(flat, axis=0)
    return -peak - jnp.log(jnp.sum(jnp.exp(flat - peak[None]), axis=0)), logs
