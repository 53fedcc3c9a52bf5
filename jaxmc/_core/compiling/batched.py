"""A user's function of one point, prepared to give its values at batch after batch."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.compiling.executables import estimated_work
from jaxmc._core.compiling.rewrites import with_faster_forms
from jaxmc._core.compiling.stages import stage
from jaxmc._core.record import Record
from jaxmc._core.settings import on_cpu
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.program import Program, dependent_equations
from jaxmc._core.types import Points, PyTree

# A CPU takes so many points at a time that the function's largest temporary has at most this many
# scalars. Smaller chunks run no faster, and larger ones can spill the cache.
_CHUNK_SCALARS = 2**20
_MIN_HOISTED_WORK = 2**10  # Less `estimated_work` than this does not repay another executable.
# XLA does these for nothing where their results are read, so they are not worth storing.
_FREE = ("broadcast_in_dim", "iota", "number", "reshape", "squeeze", "stop_gradient", "transpose")


class Batched(Record):
    """Like `jax.vmap` of a program, but faster, and with no derivative."""

    program: Program

    @classmethod
    def of(cls, program: Program) -> Self:
        """Use faster forms, and compute now whatever does not depend on the point."""
        program = lax.stop_gradient(program)
        if program.jaxpr.effects:  # A callback or a print must run as it is written.
            return cls(program)
        once, for_each = _split(program.jaxpr, len(program.constants))
        hoisted = _compute(*program.constants, jaxpr=once) if once.outvars else []
        return cls(program._replace(constants=[*program.constants, *hoisted], jaxpr=for_each))

    def __call__(self, points: Points, axis: int = 0) -> PyTree:
        """Stack the results on `axis`. A CPU works in chunks whose temporaries stay in cache."""
        count, program = len(jax.tree.leaves(points)[0]), self.program
        most = max(_CHUNK_SCALARS // program.largest_temporary, 1)
        num_chunks = -(-count // (1 << most.bit_length() - 1))
        if not on_cpu() or num_chunks == 1 or program.jaxpr.effects:
            return jax.vmap(program, out_axes=axis)(points)
        size = -(-count // num_chunks)

        def evaluate_chunk(number: Array, values: PyTree) -> PyTree:
            start = number * size  # JAX moves the last chunk back, so that it ends with the batch.
            chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), points)
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
                values,
                jax.vmap(program)(chunk),
            )

        values = jax.tree.map(lambda y: jnp.zeros((count, *y.shape), y.dtype), program.output)
        values = lax.fori_loop(0, num_chunks, evaluate_chunk, values)
        return jax.tree.map(lambda y: jnp.moveaxis(y, 0, axis), values)


@stage(optimize=True, store=True)
def _compute(*constants: Array, jaxpr: Jaxpr) -> list[Array]:
    return jaxprs.evaluate(jaxpr, *constants)


@jaxprs.cached_per_program
def _split(jaxpr: Jaxpr, num_constants: int) -> tuple[Jaxpr, Jaxpr]:
    """Split a jaxpr into the part that depends only on its constants, and the rest.

    The rest takes the constants, then the results of the first part, and then the point.
    """
    jaxpr = with_faster_forms(jaxpr)
    constants, point = jaxpr.invars[:num_constants], jaxpr.invars[num_constants:]
    live = jaxprs.live_equations(jaxpr.eqns, jaxpr.outvars, keep_effects=False)
    varying = {id(equation) for equation, *_ in dependent_equations(jaxpr, set(point))}

    def split(hoisted: set[Var]) -> tuple[Jaxpr, Jaxpr]:
        rest = [equation for equation in live if hoisted.isdisjoint(equation.outvars)]
        rest = jaxprs.live_equations(rest, jaxpr.outvars, keep_effects=False)
        read = [*(v for equation in rest for v in equation.invars), *jaxpr.outvars]
        passed = list(dict.fromkeys(v for v in read if isinstance(v, Var) and v in hoisted))
        first = jaxprs.live_equations(live, passed, keep_effects=False)
        return (
            jaxprs.assembled(jaxpr, constants, first, passed),
            jaxprs.assembled(jaxpr, [*constants, *passed, *point], rest, jaxpr.outvars),
        )

    parts = split({v for e in live if id(e) not in varying and _is_costly(e) for v in e.outvars})
    return parts if estimated_work(parts[0]) >= _MIN_HOISTED_WORK else split(set())


def _is_costly(equation: JaxprEqn) -> bool:
    sizes = [jaxprs.type_of(v).size for v in (*equation.invars, *equation.outvars)]
    name = equation.primitive.name
    is_opaque = name == "pure_callback" or bool(jaxprs.inner_programs(equation))
    return is_opaque or (name not in _FREE and max(sizes) > 1)
