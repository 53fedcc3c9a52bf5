"""A user's function of one point, prepared to give its values at batch after batch."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.compiling.executables import estimated_work
from jaxmc._core.compiling.factorisations import has_factorisation
from jaxmc._core.compiling.rewrites import with_faster_forms
from jaxmc._core.compiling.stages import stage
from jaxmc._core.record import Record
from jaxmc._core.settings import on_cpu
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.program import Program, dependent_equations
from jaxmc._core.types import Points, PyTree, Shapes

T = TypeVar("T")

# A CPU takes so many points at a time that the function's largest temporary has at most this many
# scalars. Smaller chunks run no faster, and larger ones can spill the cache.
_CHUNK_SCALARS = 2**20
# XLA fuses nothing with a factorisation, so several copies of each matrix must fit in the cache.
_FACTORISED_CHUNK_SCALARS = 2**15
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
        points = lax.stop_gradient(points)
        count, program = len(jax.tree.leaves(points)[0]), self.program
        scalars = _FACTORISED_CHUNK_SCALARS if has_factorisation(program.jaxpr) else _CHUNK_SCALARS
        most = max(scalars // program.largest_temporary, 1)
        power_of_two = 1 << (most.bit_length() - 1)  # Most batches are then cut up evenly.
        num_chunks = -(-count // power_of_two)
        if not on_cpu() or num_chunks == 1 or program.jaxpr.effects:
            return jax.vmap(program, out_axes=axis)(points)
        size = -(-count // num_chunks)

        def evaluate_chunk(_: Array, start: Array) -> PyTree:
            chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), points)
            return jax.vmap(program)(chunk)

        values = in_chunks(evaluate_chunk, program.output, count, size)
        return jax.tree.map(lambda y: jnp.moveaxis(y, 0, axis), values)


def in_chunks(make: Callable[[Array, Array], T], row: Shapes, count: int, size: int) -> T:
    """Fill `count` rows of the given type, from `make(number, start)`, which gives `size` of them.

    The last chunk overlaps the one before it, so that no shorter one has to be compiled.
    """

    def write(number: Array, whole: T) -> T:
        start = jnp.minimum(number * size, count - size)
        part = make(number, start)
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), whole, part
        )

    empty = jax.tree.map(lambda y: jnp.zeros((count, *y.shape), y.dtype), row)
    return lax.fori_loop(0, -(-count // size), write, empty)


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
    is_opaque = name.endswith("callback") or bool(jaxprs.inner_programs(equation))
    return is_opaque or (name not in _FREE and max(sizes) > 1)
