"""Newton's method for a mode, with a Hessian from differences of gradients along fitted axes."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import optax
from jax import Array

from jaxmc.adaptive._flat_target import GradientRequest
from jaxmc.fitting._laplace import whiten

_PROBE = 0.05  # Gradients are compared this many standard deviations to each side.
_SPIKE = 0.1  # A drop over that distance, which the gradients do not explain, shows a spike.
_NEAR = 0.1  # A point within this many standard deviations of a mode is at it.
# There, the curvature along each axis is within this factor of 1, and no direction is much flatter.
_CURVATURE_FACTOR, _FLATTEST = 2, 0.25
MAX_NEWTON_STEPS = 16


class Newton(NamedTuple):
    """The state of one run."""

    x: Array
    value: Array
    axes: Array  # At a mode, the columns are one standard deviation long.
    step: Array  # From x to the next trial point.
    num_steps: Array

    @classmethod
    def at(cls, x: Array, axes: Array) -> Self:
        return cls(x, jnp.array(-jnp.inf, x.dtype), axes, jnp.zeros_like(x), jnp.int32(0))

    def request(self, num_rows: int) -> GradientRequest:
        """Ask for the trial point, and a point to each side of it along each axis."""
        sides = _PROBE * self.axes.T
        offsets = jnp.concatenate([jnp.zeros_like(sides[:1]), sides, -sides])
        count = len(offsets)
        x = (self.x + self.step)[None] + jnp.pad(offsets, ((0, num_rows - count), (0, 0)))
        scales = jnp.broadcast_to(jnp.linalg.norm(self.axes, axis=1)[None], x.shape)
        return GradientRequest(x, scales, jnp.int32(count))

    def advanced(self, values: Array, gradients: Array) -> tuple[Self, Array]:
        """Accept or shorten the step, and fit the axes to the curvature. Say if this is a mode."""
        dim, axes = len(self.x), self.axes
        along_axes = gradients[: 2 * dim + 1] @ axes
        hessian = (along_axes[1 : dim + 1] - along_axes[dim + 1 :]) / (2 * _PROBE)
        # An axis is taken to be eight times too long if it reaches a wall, or steps off a spike.
        rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values[0])
        drops = values[0] - jnp.mean(values[1 : 2 * dim + 1].reshape(2, dim), axis=0)
        is_seen = drops < _SPIKE + rounding + _PROBE**2 * jnp.abs(jnp.diag(hessian))
        is_seen &= jnp.all(jnp.isfinite(hessian), axis=1)
        walled = 64 * jnp.eye(dim, dtype=axes.dtype)
        curvature = jnp.where(jnp.outer(is_seen, is_seen), -hessian, walled)
        change, eigenvalues = whiten(curvature)
        whitened_step = change.T @ along_axes[0]

        is_accepted = (values[0] >= self.value - rounding - _NEAR**2) & jnp.isfinite(values[0])
        is_accepted &= jnp.all(jnp.isfinite(whitened_step))
        # At a mode the step is short, and the axes that measured the curvature already fitted it.
        is_near = jnp.sum(whitened_step**2) < _NEAR**2 + rounding
        is_fitted = jnp.abs(jnp.log(jnp.diag(curvature))) < math.log(_CURVATURE_FACTOR)
        has_settled = jnp.all(is_fitted) & (jnp.min(eigenvalues) > _FLATTEST)
        moved = self._replace(
            x=self.x + self.step,
            value=values[0],
            axes=axes @ change,
            step=axes @ (change @ whitened_step),
        )
        after = optax.tree.where(is_accepted, moved, self._replace(step=self.step / 8))
        return after._replace(num_steps=self.num_steps + 1), is_accepted & is_near & has_settled
