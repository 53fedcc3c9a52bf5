"""A user's Markov move, as a function or as an `AdaptiveMove`, behind the interface of `Move`."""

from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc._core.conversion import describe
from jaxmc._core.record import brief_type, static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import PyTree, RawKey
from jaxmc._kernels.bits import split, typed_key
from jaxmc.sequential._mixing import Move, Parameters, Sweep, halves, joined, swapped
from jaxmc.sequential._tempered_target import Particles, TemperedTarget


class UserMove(Move):
    wrapped: Partitioned
    methods: frozenset[str] = static()  # Those of `AdaptiveMove` that it has. A function has none.
    to_point: Program | None = None  # From a flat vector to a point.

    @classmethod
    def of(cls, move: object) -> Self:
        if callable(move) and not isinstance(move, type):
            return cls(Partitioned(move, "move"), frozenset())
        methods = {name for name in ("init", "adapt", "tune", "step") if hasattr(move, name)}
        if not {"init", "step"} <= methods or isinstance(move, type):
            raise TypeError(
                "move must be a function move(key, x, log_density), or an instance with the "
                f"methods of jaxmc.types.AdaptiveMove; got {describe(move)}."
            )
        return cls(Partitioned(move, "move"), frozenset(methods))

    def init(self, x: Array) -> Parameters:
        if not self.methods:
            return ()
        first = jax.vmap(lambda x: self._call("init", self._points(x)))(halves(x))
        return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), first)

    def adapt(self, parameters: Parameters, x: Array, weights: Array) -> Parameters:
        def of_half(old: Parameters, x: Array, weights: Array) -> Parameters:
            total = jnp.sum(weights)
            new = self._updated("adapt", old, self._points(x), weights / total)
            return optax.tree.where(total > 0, new, old)

        if "adapt" not in self.methods:
            return parameters
        return jax.vmap(of_half)(parameters, *halves((x, weights)))

    def tune(self, parameters: Parameters, acceptance_rate: Array) -> Parameters:
        if "tune" not in self.methods:
            return parameters
        return jax.vmap(lambda old: self._updated("tune", old, acceptance_rate), axis_size=2)(
            parameters
        )

    def sweep(
        self, key: RawKey, target: TemperedTarget, particles: Particles, parameters: Parameters
    ) -> Sweep:
        def move_one(key: RawKey, x: Array, parameters: Parameters) -> Array:
            point = target.to_point(x)
            args = typed_key(key, default_kind=True), point, target.log_density(point)
            moved = self._call("step", *args, parameters) if self.methods else self.wrapped(*args)
            if (flat := ravel_pytree(moved)[0]).shape != x.shape:
                raise ValueError("move must return the next point alone, in the structure of x.")
            return flat.astype(x.dtype)

        def move_half(rows: tuple[Array, Array], parameters: Parameters) -> Array:
            move_each = jax.vmap(lambda row: move_one(row[0], row[1], parameters))
            return target.driver.spread(move_each, rows)

        rows = halves((split(key, len(particles.x)), particles.x))
        x = joined(jax.vmap(move_half)(rows, swapped(parameters)))
        rate = jnp.mean(jnp.any(x != particles.x, axis=1), dtype=particles.log_ratio.dtype)
        # The move's own evaluations count as one, and the next weights need another.
        return Sweep(target.evaluate(x), acceptance_rate=rate, num_evals=2)

    def _points(self, x: Array) -> PyTree:
        assert self.to_point is not None
        return jax.vmap(self.to_point)(x)

    def _call(self, name: str, *args: PyTree) -> PyTree:
        return self.wrapped.trace(_call_method, *args, name=name)

    def _updated(self, name: str, old: Parameters, *args: PyTree) -> Parameters:
        """Call a method that returns new parameters, which a loop needs in the type of the old."""
        new = self._call(name, old, *args)
        shapes = [
            (jax.tree.structure(x), list(map(jnp.shape, jax.tree.leaves(x)))) for x in (old, new)
        ]
        cannot_hold = shapes[0] != shapes[1] or any(
            not jnp.issubdtype(a.dtype, jnp.inexact) and jnp.issubdtype(b.dtype, jnp.inexact)
            for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
        )
        if cannot_hold:
            raise ValueError(
                f"the move's {name} must return parameters like those of its init, "
                f"{brief_type(old)}; got {brief_type(new)}."
            )
        return jax.tree.map(lambda a, b: b.astype(a.dtype), old, new)


def _call_method(move: Partitioned, *args: PyTree, name: str) -> PyTree:
    return jax.tree.map(jnp.asarray, getattr(move.open(), name)(*args))
