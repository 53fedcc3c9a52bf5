"""One averaging problem, from the user's functions to its `Estimate`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from jaxmc._core.bits import raw_key
from jaxmc._core.compilation import Boxed, compiled
from jaxmc._core.estimate import Estimate
from jaxmc._core.moments import Moments
from jaxmc._core.program import Program, tree_size
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._core.status import Status, blank_unless, first_failure
from jaxmc._core.weights import peak_status
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.design import Design
from jaxmc.distributions.ratio import LogRatio
from jaxmc.integration import errors
from jaxmc.integration.reducer import Stream, pool, reduce

_MIN_EVALS = 1000  # Before this many, an error bar is too noisy to stop on.
_MIN_EVALS_IF_CONSTANT = 2**20  # An integrand that looks constant may just be rarely different.


class Problem(NamedTuple):
    """Estimate the mean of `f`, or with no `f`, the log of the mean weight."""

    distribution: Distribution
    f: Boxed | None = None
    log_target: Boxed | None = None
    control: tuple[Boxed, Any] | None = None
    tolerance: tuple[Array, Array] | None = None  # Relative, absolute.


class Outcome(NamedTuple):
    estimate: Estimate
    ess: Array
    weight_squares: Array  # Their sum, where the largest weight is 1.


@compiled
def solve(key: Array, problem: Problem, *, mesh: Mesh | None, **options: Any) -> Outcome:
    run = functools.partial(solve_on_device, devices=Devices(mesh), **options)
    return Devices(mesh).run(run, (key, problem), split_in=False, split_out=False)


def solve_on_device(
    key: Array,
    problem: Problem,
    *,
    count: int,
    points: str,
    over_density: bool,
    throw: bool,
    devices: Devices = ONE_DEVICE,
    progress: bool = False,
) -> Outcome:
    """With `over_density`, each value is divided by the density, so the mean is an integral."""
    design = Design.plan(points, count, problem.distribution)
    stream, unravel = _stream(problem, design, over_density)
    tolerance = lax.stop_gradient(problem.tolerance)

    def assess(moments: Moments, total: Moments, evals: Array) -> tuple[Array, Array, Array]:
        if problem.f is None:
            (value, stderr), is_off = (
                errors.log_mean_weight_and_error(moments, total, design),
                False,
            )
        else:
            value, stderr, is_off = errors.mean_and_error(moments, total, design)  # type: ignore[assignment]
        met = True if tolerance is None else _is_met(value, stderr, evals, tolerance, design.count)
        weights = peak_status(total.log_scale)
        status = first_failure(
            (weights != Status.OK, weights),
            (~jnp.all(jnp.isfinite(value)), Status.NAN_INTEGRAND),
            (is_off, Status.CONTROL_MISMATCH),
            (jnp.logical_not(met), Status.NOT_CONVERGED),
        )
        return value, stderr, status

    def is_enough(moments: Moments, evals: Array) -> Array:
        status = assess(moments, pool(moments), evals)[2]
        return (status != Status.NOT_CONVERGED) & (status != Status.ZERO_WEIGHTS)

    moments, evals = reduce(
        raw_key(key), stream, None if tolerance is None else is_enough, devices, progress
    )
    total = pool(moments)
    value, stderr, status = assess(moments, total, evals)
    obtained = (status == Status.NOT_CONVERGED) | (status == Status.CONTROL_MISMATCH)
    value, stderr = blank_unless((status == Status.OK) | (obtained & (not throw)), (value, stderr))
    total = lax.stop_gradient(total)
    estimate = Estimate(unravel(value), unravel(stderr), evals, status, design.dof)
    return Outcome(estimate, total.weight**2 / total.weight_squares, total.weight_squares)


def _is_met(
    value: Array, stderr: Array, evals: Array, tolerance: tuple[Array, Array], budget: int
) -> Array:
    needed = jnp.where(jnp.any(stderr == 0), _MIN_EVALS_IF_CONSTANT, _MIN_EVALS)
    within = jnp.all(stderr <= jnp.maximum(tolerance[0] * jnp.abs(value), tolerance[1]))
    return within & (evals >= jnp.minimum(needed, min(budget, _MIN_EVALS_IF_CONSTANT)))


def _stream(
    problem: Problem, design: Design, over_density: bool
) -> tuple[Stream, Callable[[Array], Any]]:
    """The vector to average at each point, and the map from such a vector to f's structure."""
    distribution, point = problem.distribution, problem.distribution._point()
    ratio = None if problem.log_target is None else LogRatio.trace(problem.log_target, distribution)
    f = Program.trace("f", problem.f or (lambda x: ()), point)
    if problem.f is not None and not tree_size(f.output):
        raise TypeError("f must return an array or a pytree of arrays; it returned nothing.")
    g = Program.trace("the control", problem.control[0] if problem.control else lambda x: (), point)
    outputs = jax.tree.leaves((f.output, g.output))
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in outputs):
        raise TypeError("f must be real. For a complex f, return (value.real, value.imag).")
    floats = [x for x in jax.tree.leaves((outputs, point)) if jnp.issubdtype(x.dtype, jnp.floating)]
    dtype = jnp.result_type(jnp.float32 if ratio is None else ratio.dtype, *floats)
    size, controls = tree_size(f.output), tree_size(g.output)
    known = jnp.zeros(0, dtype)
    if problem.control is not None:
        known = ravel_pytree(problem.control[1])[0].astype(dtype)
        if known.size not in (1, controls):
            raise ValueError(f"the control has {controls} components, but its mean {known.size}.")

    def terms(x: Any) -> tuple[Array | None, Array]:
        leaves = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves((f(x), g(x)))]
        z = jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)
        if over_density:
            # In two halves, because 1 / density can overflow where f / density does not.
            half = jnp.exp(-0.5 * distribution._log_prob(x)).astype(dtype)
            z = z * half * half
        if controls:
            z = z - jnp.pad(jnp.broadcast_to(known, (controls,)), (size, 0))
        return None if ratio is None else ratio(x).astype(dtype), z

    stream = Stream(Program.trace("f", terms, point), distribution, design, controls)
    like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, dtype), f.output)
    return stream, (lambda value: value) if problem.f is None else ravel_pytree(like)[1]
