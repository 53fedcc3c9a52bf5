"""Work round a deadlock in JAX 0.10's linear algebra on a CPU.

There, LAPACK splits a large batch of matrices over XLA's threads and waits for them, while itself
running on one. Two such calls side by side on two cores wait for each other for ever. A small batch
is not split, so each large one is cut into a loop over small ones.
"""

import functools
import math

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmc._core.settings import on_cpu
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import MaybeClosed

_FIXED_IN = (0, 12, 1)  # From this version of JAX on, nothing is rewritten.
# Batches began to be split at about 200,000 floating-point operations.
_MAX_OPERATIONS = 100_000
# Bounds on the operations for one matrix, as multiples of rows x columns x the widest size.
_COSTS = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 1),
    **dict.fromkeys(("geqp3", "geqrf", "householder_product", "ormqr", "qr"), 4),
    **dict.fromkeys(("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"), 25),
}


@jaxprs.cached_per_program
def has_factorisation(program: MaybeClosed) -> bool:
    return jaxprs.uses(program, tuple(_COSTS))


def in_small_batches(jaxpr: Jaxpr) -> Jaxpr:
    """Rewrite a jaxpr so that LAPACK is never given a batch that it would split."""
    if jax.__version_info__ >= _FIXED_IN or not on_cpu():
        return jaxpr
    return jaxprs.parts_of(jaxprs.rewritten(jaxpr, _as_loop, where=_has_large_batch))[0]


@jaxprs.cached_per_program
def _has_large_batch(program: MaybeClosed) -> bool:
    return any(
        _safe_size(e) is not None or any(map(_has_large_batch, jaxprs.inner_programs(e)))
        for e in jaxprs.parts_of(program)[0].eqns
    )


def _safe_size(equation: JaxprEqn) -> int | None:
    """Return how many matrices to take at a time, or None if the equation may stay as it is."""
    if equation.primitive.name not in _COSTS:
        return None
    shapes = [jaxprs.type_of(v).shape for v in equation.invars]
    if not all(isinstance(size, int) for shape in shapes for size in shape):
        return None
    widest = max(size for shape in shapes for size in shape[len(shapes[0]) - 2 :])
    cost = _COSTS[equation.primitive.name] * math.prod(shapes[0][-2:]) * widest
    most = max(_MAX_OPERATIONS // max(cost, 1), 1)
    # A power of two divides most batches, and a remainder would be compiled and copied separately.
    return 1 << (most.bit_length() - 1) if math.prod(shapes[0][:-2]) > most else None


def _as_loop(equation: JaxprEqn) -> JaxprEqn | None:
    if (size := _safe_size(equation)) is None:
        return None
    batch = jaxprs.type_of(equation.invars[0]).shape[:-2]

    def factorise(*operands: Array) -> list[Array]:
        matrices = [lax.collapse(x, 0, len(batch)) for x in operands]
        results = lax.map(functools.partial(jaxprs.apply, equation), matrices, batch_size=size)
        return [y.reshape(batch + y.shape[1:]) for y in results]

    call = jax.make_jaxpr(jax.jit(factorise))(*(v.aval for v in equation.invars)).eqns[0]
    return call.replace(invars=equation.invars, outvars=equation.outvars)
