"""A Student t proposal from the mode and curvature of a log-density."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.arguments import (
    as_scalar,
    broadcast_shape,
    check_callable,
    require,
    require_positive,
)
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.conversion import as_floats, check_limits, describe, is_number_list
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.status import Status, first_failure, missing_unless
from jaxmc._core.tracing.jaxprs import uses
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, trace_log_density
from jaxmc._core.types import Converted, LogDensity, Numbers, Point, PyTree
from jaxmc._numerics.optimize import maximize
from jaxmc.distributions._bijectors import Constraint
from jaxmc.distributions._multivariate import MultivariateStudentT
from jaxmc.fitting._laplace_distribution import (
    ConstrainedLaplaceProposal,
    LaplaceProposal,
    bijector_of,
)

_MAX_ROUNDS = 20
_STEPS_PER_ROUND = 40
_DISTANCE_TOLERANCE = 0.02  # The distance from the mode, in standard deviations.
# A difference of gradients takes the trial step over which the second difference of the
# log-density is nearest to the value below. That is a tenth of a standard deviation in any units.
_TRIAL_STEPS, _SECOND_DIFFERENCE = 0.1 * 4.0 ** np.arange(-10, 7), 0.01
_KINDS = '"real", "positive", "simplex" or (low, high)'
_NO_GRADIENT = (
    "laplace_proposal cannot be differentiated. An importance sampling estimate is right for any "
    "fixed proposal, so wrap it: jax.lax.stop_gradient(jaxmc.laplace_proposal(...))."
)


def laplace_proposal(
    log_target: LogDensity,
    x0: Point,
    *,
    support: PyTree = None,
    df: Numbers = 5.0,
    throw: bool = True,
) -> LaplaceProposal:
    """A Student t at the mode of `log_target`, scaled by the inverse Hessian there.

    Rounds of L-BFGS alternate with rescaling by the Hessian, so parameters may differ in scale by
    many orders of magnitude. It finds only the mode that is uphill from `x0`.

    Args:
        log_target: a twice differentiable log-density of one point.
        x0: where to start: a number, an array or a pytree of them. Draws have its structure.
        support: with the structure of `x0`, "real", "positive", "simplex" (on the last axis) or
            (low, high) for each leaf. The fit is then on a log or logit scale, but `log_target`,
            `x0`, the draws and their density all stay in the caller's own coordinates.
        df: degrees of freedom. Fewer give heavier, safer tails; more suit a near-normal target.
        throw: if there is no mode, raise `SamplingError` in an eager call.

    Returns:
        A `LaplaceProposal`: a distribution that also has `loc` (the mode), `cov` and `df`.

    Raises:
        SamplingError: if the target rises for ever, is flat or kinked at the top, or peaks on a
            boundary.
        ValueError: if `x0` is not strictly inside `support`.

    Examples:
        >>> proposal = mc.laplace_proposal(lambda x: -0.5 * (x["a"] - 3) ** 2, {"a": 0})
        >>> print(f"{proposal.loc['a']:.3f}")
        3.000
    """
    check_callable("log_target", log_target)
    start, constraints = checked_point("x0", x0, support)
    df = require_positive("df", as_scalar("df", df))
    return raise_or_warn(
        _laplace_proposal(Partitioned(log_target, "log_target"), start, df, constraints), throw
    )


def checked_point(
    name: str, point: Point, support: PyTree
) -> tuple[Point, tuple[Constraint, ...] | None]:
    """Convert a starting point to floats, and its `support` to a constraint for each leaf."""
    paths, structure = jax.tree.flatten_with_path(point, is_leaf=is_number_list)
    if not paths:
        raise ValueError(f"{name} must hold at least one number; got {point!r}.")
    named = {f"{name}{jax.tree_util.keystr(path)}": leaf for path, leaf in paths}
    named = dict(zip(named, as_floats(**named), strict=True))
    constraints = None if support is None else _as_constraints(name, support, structure, named)
    return jax.tree.unflatten(structure, named.values()), constraints


def _as_constraints(
    name: str, support: PyTree, structure: PyTree, x0: dict[str, Converted]
) -> tuple[Constraint, ...]:
    """Return a constraint for each named leaf of `x0`, which must lie inside it."""
    try:
        kinds = (
            [support] * len(x0) if isinstance(support, str) else structure.flatten_up_to(support)
        )
    except ValueError:
        raise ValueError(
            f"support must have the structure of {name}, {structure}, with {_KINDS} for each leaf; "
            f"got {describe(support)}."
        ) from None
    return tuple(map(_as_constraint, kinds, x0, x0.values()))


def _as_constraint(kind: PyTree, name: str, x: Converted) -> Constraint:
    named = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "simplex": (0, 1)}
    ends = named.get(kind) if isinstance(kind, str) else kind
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ValueError(f"the support of {name} must be {_KINDS}; got {describe(kind)}.")
    low, high = (end.astype(x.dtype) for end in as_floats(low=ends[0], high=ends[1]))
    check_limits(x.dtype, low=ends[0], high=ends[1])
    if broadcast_shape(low=low, high=high, x0=x) != x.shape:
        raise ValueError(f"the support of {name} must broadcast to its shape, {x.shape}.")
    require(name, "strictly inside its support", lambda x, a, b: (a < x) & (x < b), x, low, high)
    if is_simplex := isinstance(kind, str) and kind == "simplex":
        if x.shape[-1:] < (2,):
            raise ValueError(
                f"{name} needs a last axis of at least 2 entries; got shape {x.shape}."
            )
        require(f"the sum of {name}", "1", lambda total: abs(total - 1) < 0.01, x.sum(-1))
    return Constraint(jnp.broadcast_to(low, x.shape), jnp.broadcast_to(high, x.shape), is_simplex)


class _Fit(NamedTuple):
    x: Array
    axes: Array  # Columns are one standard deviation long.
    found: Array
    rounds: Array


@cached_jit(staged=True)
def _laplace_proposal(
    log_target: Partitioned, x0: Point, df: Array, constraints: tuple[Constraint, ...] | None
) -> LaplaceProposal:
    program = trace_log_density("log_target", log_target, x0)
    structure, shapes = jax.tree.structure(x0), tuple(leaf.shape for leaf in jax.tree.leaves(x0))
    if constraints is None:
        flat, status = _student_at_mode(program, x0, df)
        return LaplaceProposal(flat=flat, status=status, _structure=structure, _shapes=shapes)
    bijector = bijector_of(constraints, structure)

    def unconstrained(z: Point) -> Array:
        x, log_jacobian = bijector.to_point(z)
        return program(x) + log_jacobian

    z0 = bijector.from_point(x0)
    flat, status = _student_at_mode(Program.trace("log_target", unconstrained, z0), z0, df)
    shapes = tuple(leaf.shape for leaf in jax.tree.leaves(z0))
    return ConstrainedLaplaceProposal(
        flat=flat, status=status, _structure=structure, _shapes=shapes, _constraints=constraints
    )


def _student_at_mode(program: Program, x0: Point, df: Array) -> tuple[MultivariateStudentT, Array]:
    """Return the t over the flattened point, and the status of the search for the mode."""
    start, unravel = ravel_pytree(lax.stop_gradient(x0))
    frozen = lax.stop_gradient(program)

    def objective(x: Array) -> Array:
        return frozen(unravel(x))

    valid_start = jnp.isfinite(objective(start))
    with jax.default_matmul_precision("highest"):
        first = _Fit(start, jnp.eye(len(start), dtype=start.dtype), jnp.array(False), jnp.int32(0))
        fit = staged_while(
            lambda fit: ~fit.found & (fit.rounds < _MAX_ROUNDS) & valid_start,
            lambda fit: _improve(objective, fit),
            first,
        )
        # QR gives the Cholesky factor of axes @ axes.T without squaring its condition number.
        factor = jnp.linalg.qr(fit.axes.T, mode="r").T
    factor = factor * jnp.sign(jnp.diagonal(factor))[None]
    status = first_failure((~valid_start, Status.NAN_DENSITY), (~fit.found, Status.NOT_CONVERGED))
    loc, factor = refuse_gradient(missing_unless(fit.found, (fit.x, factor)), program, _NO_GRADIENT)
    flat = MultivariateStudentT(df.astype(loc.dtype), loc, jnp.eye(len(loc), dtype=loc.dtype))
    return flat._replace(scale_tril=factor), status


def _improve(objective: Callable[[Array], Array], fit: _Fit) -> _Fit:
    """Maximise in the current axes, then fit the axes to the curvature where the search ended."""
    at = jax.vmap(jax.vmap(jax.value_and_grad(lambda z: objective(fit.x + fit.axes @ z))))
    origin = np.zeros((1, len(fit.x)), fit.x.dtype)
    z, maximum = maximize(stage(lambda z: at(z), optimize=False), origin, _STEPS_PER_ROUND)
    return stage(
        lambda: _refitted(objective, fit, fit.x + fit.axes @ z[0], maximum[0]), optimize=False
    )()


def _refitted(objective: Callable[[Array], Array], fit: _Fit, x: Array, maximum: Array) -> _Fit:
    origin = jnp.zeros_like(x)
    gradient, hessian = _gradient_and_hessian(lambda z: objective(x + fit.axes @ z), origin)
    change, eigenvalues = whiten(-hessian)
    axes, newton = fit.axes @ change, change.T @ gradient

    # Rounding in the value or in x limits how close any search can come.
    eps = float(jnp.finfo(x.dtype).eps)
    noise = 16 * eps * jnp.abs(maximum)
    resolution = jnp.sum(jnp.abs(jnp.linalg.solve(axes, jnp.diag(eps * jnp.abs(x)))))
    distance = jnp.linalg.norm(newton)
    near = distance <= jnp.minimum(_DISTANCE_TOLERANCE + jnp.sqrt(noise) + resolution, 3)
    x = jnp.where(near, x + axes @ newton, x)

    # A function that levels off for ever has a vanishing Newton step too. A mode has lower values
    # on every side, the way that the search was heading included.
    heading = axes @ (newton / jnp.maximum(distance, 1e-30) + (distance == 0))
    directions = jnp.concatenate([axes.T, -axes.T, heading[None], -heading[None]])
    probes = directions * jnp.sqrt(1 + 8 * noise)
    drops = maximum - lax.map(lambda step: objective(x + step), probes, batch_size=64)
    encircled = jnp.all(jnp.nan_to_num(drops, nan=jnp.inf) > 0.01)
    # In axes that already fitted the curvature, a true direction stands well clear of rounding.
    found = near & encircled & (jnp.min(eigenvalues) > 1e-3) & jnp.isfinite(maximum)
    return _Fit(x=x, axes=axes.astype(x.dtype), found=found, rounds=fit.rounds + 1)


def _gradient_and_hessian(
    objective: Callable[[Array], Array], origin: Array
) -> tuple[Array, Array]:
    """Differentiate by autodiff, or by differences of gradients if only reverse mode works."""
    gradient, axes = jax.grad(objective), jnp.eye(len(origin), dtype=origin.dtype)
    if not uses(Program.trace("log_target", objective, origin).jaxpr, ("custom_vjp_call",)):
        at_origin, along = jax.linearize(gradient, origin)
        return at_origin, jax.vmap(along)(axes)
    maximum, lengths = objective(origin), jnp.asarray(_TRIAL_STEPS, origin.dtype)

    def difference(axis: Array) -> Array:
        steps = jnp.concatenate([lengths, -lengths])[:, None] * axis[None]
        bends = jnp.abs(2 * maximum - jnp.sum(jax.vmap(objective)(steps).reshape(2, -1), axis=0))
        wanted = _SECOND_DIFFERENCE + 64 * jnp.finfo(maximum.dtype).eps * jnp.abs(maximum)
        misfits = jnp.nan_to_num(jnp.abs(jnp.log(bends / wanted)), nan=jnp.inf, posinf=jnp.inf)
        length = lengths[jnp.argmin(misfits)]
        ahead, behind = jax.vmap(gradient)(jnp.stack([length * axis, -length * axis]))
        return (ahead - behind) / (2 * length)

    return gradient(origin), lax.map(difference, axes)


def whiten(curvature: Array) -> tuple[Array, Array]:
    """Find axes in which `curvature` is the identity, and its eigenvalues with a unit diagonal.

    Negative or vanishing directions get usable axes too, so that the search can go on.
    """
    curvature = jnp.nan_to_num((curvature + curvature.T) / 2, posinf=0, neginf=0)
    diagonal = jnp.abs(jnp.diagonal(curvature))
    scale = lax.rsqrt(jnp.where(diagonal > 1e-30, diagonal, 1))
    values, vectors = jnp.linalg.eigh(curvature * scale[:, None] * scale[None])
    lengths = lax.rsqrt(jnp.where(values == 0, 1, jnp.maximum(jnp.abs(values), 1e-6)))
    return scale[:, None] * vectors * lengths[None], values
