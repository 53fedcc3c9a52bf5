"""Expectations, integrals and normalisers that stream in batches and keep no samples."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_box, as_count, as_scalar, check_callable, check_key, require
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.components import Components
from jaxmc._core.conversion import as_data_tree, describe
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.estimate import Estimate, as_fields, from_fields, with_known_dof
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, is_traced, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import (
    Converted,
    Count,
    Integrand,
    LogDensity,
    Numbers,
    Point,
    PointSequence,
    PRNGKey,
    Proposal,
    PyTree,
)
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._proposals.point_sets import PointSet, as_point_set
from jaxmc.distributions._derivatives import check_gradient
from jaxmc.distributions._elementary import Uniform
from jaxmc.distributions._impl import DistributionImpl, Gradient
from jaxmc.distributions._product import as_impl, product_of
from jaxmc.integration._limits import as_domain, is_pair_of_limits
from jaxmc.integration._problem import Problem, solve, solve_on_device
from jaxmc.integration._stopping import Tolerance

MAX_EVALS = 2**44
_HIT_GRADIENT = "hit_or_miss counts hits, so it has no gradient. Differentiate jaxmc.integrate."


def expectation(
    key: PRNGKey,
    f: Integrand,
    distribution: Proposal,
    num_samples: Count,
    *,
    log_target: LogDensity | None = None,
    points: str | PointSequence = "iid",
    control: tuple[Integrand, PyTree] | None = None,
    rtol: Numbers | None = None,
    atol: Numbers | None = None,
    gradient: Gradient = "auto",
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """The mean of `f` under `distribution`, or under `log_target` by importance sampling.

    Without a tolerance it is differentiable in `f`, the target and the distribution.

    Args:
        key: a JAX key.
        f: a function of one point that returns an array or a pytree of them, real or complex.
        distribution: where the points come from.
        num_samples: the number of evaluations; with `rtol` or `atol`, the budget.
        log_target: an unnormalised log-density. The estimate is then self-normalised.
        points: "iid", "antithetic", "latin", "sobol", "halton", or "midpoint" for the largest
            regular grid of at most `num_samples` points, whose `stderr` is NaN. Or pass a sequence
            of your own, as `jaxmc.types.PointSequence` describes.
        control: `(g, mean_of_g)`, where `g` may return a vector or a pytree of several controls.
            Their coefficients are fitted by least squares.
        rtol: stop once every `stderr` is at most `rtol * abs(value)`, or at most `atol`.
        atol: see `rtol`. If the budget runs out first, the status is `NOT_CONVERGED`.
        gradient: how `jax.grad` treats the parameters of the distribution. "score" uses the score
            function, which is right for any function. "pathwise" differentiates through the draws,
            on your promise that the functions are continuous. "auto" is pathwise only where jaxmc
            can establish continuity.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the batches over these devices.
        progress: show a tqdm progress bar.

    Returns:
        An `Estimate`, with the structure of what `f` returns.

    Raises:
        SamplingError: for a NaN, no positive weight, a control whose mean is wrong, or a tolerance
            that was not met.

    Examples:
        >>> key = jax.random.key(0)
        >>> estimate = mc.expectation(key, jnp.exp, mc.Normal(), 2**20, points="sobol")
        >>> print(f"{estimate.value:.3f}")
        1.649
    """
    check_callable("f", f)
    if log_target is not None:
        check_callable("log_target", log_target)
    problem = Problem(
        distribution=as_impl("distribution", distribution),
        point_set=as_point_set(points),
        f=Partitioned(f, "f"),
        log_target=None if log_target is None else Partitioned(log_target, "log_target"),
        control=_as_control(control),
        tolerance=_as_tolerance(rtol, atol),
    )
    return _estimate(key, problem, num_samples, gradient, throw, mesh, progress)


def integrate(
    key: PRNGKey,
    f: Integrand,
    proposal: Proposal | tuple[Numbers, Numbers],
    num_samples: Count,
    *,
    points: str | PointSequence = "iid",
    control: tuple[Integrand, PyTree] | None = None,
    rtol: Numbers | None = None,
    atol: Numbers | None = None,
    gradient: Gradient = "auto",
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """The integral of `f` over the support of `proposal`: the mean of f(x) / proposal(x).

    Args:
        key: a JAX key.
        f: a function of one point that returns an array or a pytree of them, real or complex.
        proposal: a distribution, or limits `(lower, upper)`: numbers or arrays, which may be
            infinite. An infinite range is sampled mostly within a few units of its finite end, or
            of zero.
        num_samples: the number of evaluations; with `rtol` or `atol`, the budget.
        points: the kind of points, as in `expectation`.
        control: `(g, integral_of_g)`, otherwise as in `expectation`.
        rtol: stop once every `stderr` is at most `rtol * abs(value)`, or at most `atol`.
        atol: see `rtol`.
        gradient: "auto", "pathwise" or "score", as in `expectation`.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the batches over these devices.
        progress: show a tqdm progress bar.

    Returns:
        An `Estimate`, with the structure of what `f` returns.

    Raises:
        SamplingError: for a NaN, a control whose integral is wrong, or a tolerance that was not
            met.

    Examples:
        >>> f = lambda x: 4 / (1 + x**2)
        >>> area = mc.integrate(jax.random.key(0), f, mc.Uniform(0, 1), 2**14, points="sobol")
        >>> print(f"{area.value:.4f}")
        3.1416
    """
    check_callable("f", f)
    problem = Problem(
        distribution=as_domain("proposal", proposal),
        point_set=as_point_set(points),
        f=Partitioned(f, "f"),
        control=_as_control(control),
        tolerance=_as_tolerance(rtol, atol),
    )
    return _estimate(key, problem, num_samples, gradient, throw, mesh, progress, over_density=True)


def log_normalizer(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    num_samples: Count,
    *,
    points: str | PointSequence = "iid",
    gradient: Gradient = "auto",
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """The log of the integral of exp(`log_target`): the log of the mean importance weight.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution that covers the target's support, or a dict or tuple of them.
        num_samples: the number of evaluations.
        points: the kind of points, as in `expectation`.
        gradient: "auto", "pathwise" or "score", as in `expectation`.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the batches over these devices.
        progress: show a tqdm progress bar.

    Returns:
        An `Estimate`.

    Raises:
        SamplingError: if a weight is NaN, or all are zero.

    Examples:
        >>> log_target = lambda x: -0.5 * x**2
        >>> key = jax.random.key(0)
        >>> print(f"{mc.log_normalizer(key, log_target, mc.Normal(0, 2), 1e6).value:.2f}")
        0.92
    """
    check_callable("log_target", log_target)
    problem = Problem(
        distribution=as_impl("proposal", proposal),
        point_set=as_point_set(points),
        log_target=Partitioned(log_target, "log_target"),
    )
    return _estimate(key, problem, num_samples, gradient, throw, mesh, progress)


def hit_or_miss(
    key: PRNGKey,
    f: Integrand,
    domain: Proposal | tuple[Numbers, Numbers],
    num_samples: Count,
    *,
    f_max: Numbers,
    f_min: Numbers = 0.0,
    points: str | PointSequence = "iid",
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """The integral of a scalar `f` over `domain`, from the fraction of a box under its graph.

    `integrate` always has less variance.

    Args:
        key: a JAX key.
        f: a scalar function of one point.
        domain: a distribution such as `Uniform(low, high)`, or a `(low, high)` pair.
        num_samples: the number of evaluations.
        f_max: an upper bound on `f`. If `f` is complex, it bounds the real and the imaginary part.
        f_min: a lower bound.
        points: the kind of points, as in `expectation`.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the batches over these devices.
        progress: show a tqdm progress bar.

    Returns:
        An `Estimate`.

    Raises:
        SamplingError: if a value of `f` is NaN, or outside `f_min` to `f_max`.

    Examples:
        >>> f = lambda x: 4 * jnp.sqrt(1 - x**2)
        >>> key = jax.random.key(0)
        >>> print(f"{mc.hit_or_miss(key, f, mc.Uniform(0, 1), 1e6, f_max=4).value:.1f}")
        3.1
    """
    check_key(key)
    check_callable("f", f)
    estimate = _hit_or_miss(
        key,
        Partitioned(f, "f"),
        _as_finite_domain(domain),
        as_point_set(points),
        *map(as_scalar, ("f_min", "f_max"), as_box(f_min=f_min, f_max=f_max)),
        count=as_count("num_samples", num_samples, maximum=MAX_EVALS),
        throw=throw,
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    return raise_or_warn(estimate, throw)


def _as_finite_domain(domain: PyTree) -> DistributionImpl:
    if is_pair_of_limits(domain):
        domain = Uniform(*as_box(**{"domain[0]": domain[0], "domain[1]": domain[1]}))
    return as_impl("domain", domain)


@cached_jit(staged=True)
@driven("estimate")
def _hit_or_miss(
    key: PRNGKey,
    f: Partitioned,
    domain: DistributionImpl,
    point_set: PointSet,
    low: Array,
    high: Array,
    *,
    driver: Driver,
    count: int,
    throw: bool,
) -> Estimate:
    program = Program.trace("f", f, domain.point_type())
    if getattr(program.output, "size", 0) != 1:
        raise ValueError(f"f must return a scalar for hit_or_miss; it returned {program.output}.")
    inputs, parts = (program, domain, low, high), Components.of(program.output)
    program, domain, low, high = lax.stop_gradient(inputs)
    slack = 8 * jnp.finfo(low.dtype).eps * (jnp.abs(low) + jnp.abs(high))

    def hit_and_excess(point: tuple[Point, Array]) -> tuple[Array, Array]:
        x, height = point
        value = parts.flatten(program(x), low.dtype)
        hit = jnp.where(height * (high - low) < value - low, high, low)
        outside = jnp.any((value > high + slack) | (value < low - slack))
        return parts.unflatten(jnp.where(jnp.isnan(value), jnp.nan, hit)).reshape(()), outside

    box = product_of(domain, as_impl("domain", Uniform(jnp.zeros_like(low), 1)))
    problem = Problem(box, point_set, f=Partitioned(hit_and_excess))
    both, doubts = solve_on_device(key, problem, driver=driver, count=count, over_density=True)
    status = jnp.where(both.value[1] > 0, jnp.int32(Status.BOUND_VIOLATED), both.status)
    is_shown, fields = (status == Status.OK) | (not throw), as_fields(both)
    value, stderr = missing_unless(is_shown, (both.value[0], both.stderr[0]))
    fields = fields._replace(
        value=value, stderr=stderr, status=status, doubt=doubts[0], errors=fields.errors[0]
    )
    return refuse_gradient(from_fields(fields), inputs, _HIT_GRADIENT)


def _as_control(control: tuple[Integrand, PyTree] | None) -> tuple[Partitioned, PyTree] | None:
    if control is None:
        return None
    if not (isinstance(control, tuple | list) and len(control) == 2 and callable(control[0])):
        raise TypeError(
            f"control must be a pair (g, mean_of_g); got {describe(control)}. For several "
            "controls, let g return a vector."
        )
    return Partitioned(control[0], "the control"), as_data_tree("the control's mean", control[1])


def _as_tolerance(rtol: Numbers | None, atol: Numbers | None) -> Tolerance | None:
    def checked(name: str, value: Numbers | None) -> Converted:
        scalar = as_scalar(name, 0 if value is None else value)
        return require(name, "at least 0", lambda x: x >= 0, scalar)

    if rtol is None and atol is None:
        return None
    return Tolerance(relative=checked("rtol", rtol), absolute=checked("atol", atol))


def _estimate(
    key: PRNGKey,
    problem: Problem,
    num_samples: Count,
    gradient: Gradient,
    throw: bool,
    mesh: Mesh | None,
    progress: bool,
    over_density: bool = False,
) -> Estimate:
    check_key(key)
    check_gradient(gradient)
    count = as_count("num_samples", num_samples, maximum=MAX_EVALS)
    estimate = solve(
        key,
        problem,
        count=count,
        over_density=over_density,
        gradient=gradient,
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    raise_or_warn(estimate, throw)
    if is_traced(estimate.status):
        # An eager call has raised, with the value that it reached. A traced one can only give NaN.
        if throw and (problem.tolerance is not None or problem.control is not None):
            value, stderr, doubt = _unless_failed(estimate)
            estimate = estimate._replace(value=value, stderr=stderr, doubt=doubt)
        return with_known_dof(estimate, problem.point_set.design(count, problem.distribution).dof)
    if count >= 2**31 and problem.tolerance is None:  # float32 would round the count.
        design = problem.point_set.design(count, problem.distribution)
        return estimate._replace(num_evals=np.float64(design.num_points))
    return estimate


@cached_jit
def _unless_failed(estimate: Estimate) -> tuple[PyTree, PyTree, Array]:
    """Return the value, standard error and doubt, or after a failure NaN, NaN and no doubt."""
    is_ok = estimate.status == Status.OK
    value, stderr = missing_unless(is_ok, (estimate.value, estimate.stderr))
    return value, stderr, jnp.where(is_ok, estimate.doubt, 0)
