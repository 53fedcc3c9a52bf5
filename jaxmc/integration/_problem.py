"""Set up one averaging problem from the user's functions, run it, and make its `Estimate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.compiling.batched import Batched
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.components import Components, is_complex, real_dtype
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.estimate import Estimate
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.norms import safe_norm
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.status import Status
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Point, PRNGKey, PyTree, RawKey
from jaxmc._core.uncertainty.sources import Sources, source_of_key
from jaxmc._driver.driver import Driver, driven
from jaxmc._kernels.backend import max_joined_batches, next_power_of_two
from jaxmc._kernels.bits import raw_key
from jaxmc._numerics.error_bars.error_bar import as_estimate
from jaxmc._proposals.point_sets import PointSet
from jaxmc._proposals.ratio import LogRatio
from jaxmc.distributions._derivatives import at_own_draws, terms_under
from jaxmc.distributions._impl import DistributionImpl, Gradient
from jaxmc.distributions._merging import merged
from jaxmc.importance._undefined import doubt_from_pilot
from jaxmc.integration._averaging import Average, Averaging, AveragingToTolerance
from jaxmc.integration._batches import Stream, finite_sample_correction
from jaxmc.integration._estimand import Estimand
from jaxmc.integration._stopping import Tolerance

_STOPPING_BATCH = 2**14  # With a tolerance, a smaller batch stops closer to it.
_NO_GRADIENT = (
    "an estimate that stops at rtol or atol has a random size and cannot be differentiated. Leave "
    "them out and fix num_samples."
)


class Problem(NamedTuple):
    """Estimate the mean of `f`, or with no `f`, the log of the mean weight."""

    distribution: DistributionImpl
    point_set: PointSet
    f: Partitioned | None = None
    log_target: Partitioned | None = None
    control: tuple[Partitioned, PyTree] | None = None
    tolerance: Tolerance | None = None


@cached_jit(staged=True)
@driven("estimate")
def solve(key: PRNGKey, problem: Problem, **options: PyTree) -> Estimate:
    control = problem.control and problem.control[0]
    functions = {"f": problem.f, "log_target": problem.log_target, "the control": control}
    distribution, merging = merged(problem.distribution, functions)
    problem = problem._replace(
        distribution=distribution,
        f=merging.adapt(problem.f),
        log_target=merging.adapt(problem.log_target),
        control=problem.control and (merging.adapt(control), problem.control[1]),
    )
    return solve_on_device(key, problem, **options)[0]


def solve_on_device(
    key: PRNGKey,
    problem: Problem,
    *,
    driver: Driver,
    count: int,
    over_density: bool = False,
    gradient: Gradient = "auto",
) -> tuple[Estimate, PyTree]:
    """Return the estimate, and the doubt of each of its components.

    With `over_density`, each value is divided by the density, so the mean is an integral. After a
    missed tolerance or a mismatched control, the estimate holds what was obtained.
    """
    key, distribution, target = raw_key(key), problem.distribution, None
    if problem.log_target is not None:
        target = LogRatio.trace(problem.log_target, distribution)
    estimand, stream = _trace(problem, target, count, over_density, gradient)
    stream_key, average = _average(key, estimand, stream, problem.tolerance, driver)

    error_bar, doubts = average.error_bar, average.error_bar.doubts
    if target is not None:
        doubts |= doubt_from_pilot(key, target, distribution)
    missed = distribution.missed_fraction(average.num_evals)
    if missed is not None and (over_density or target is not None):
        size = 1 if estimand.is_normalizer else safe_norm(error_bar.value, 0)
        doubts |= flag(missed * size > safe_norm(error_bar.stderr, 0), Doubt.MISSED_MASS)

    usable = np.array([Status.OK, Status.NOT_CONVERGED, Status.CONTROL_MISMATCH])
    is_shown = jnp.isin(average.status, usable)
    estimate = as_estimate(
        error_bar._replace(doubts=doubts),
        average.deviations,
        estimand.components,
        Sources.single(source_of_key(stream_key)).with_log(estimand.is_normalizer),
        num_evals=average.num_evals,
        status=average.status,
        dof=estimand.design.dof,
        is_shown=is_shown,
    )
    return estimate, estimand.components.unflatten_shared(jnp.where(is_shown, doubts, 0))


def _average(
    key: RawKey, estimand: Estimand, stream: Stream, tolerance: Tolerance | None, driver: Driver
) -> tuple[RawKey, Average]:
    """Cut the stream into batches and run it. Return the key of its points too."""
    design, num_devices = stream.design, driver.devices.count
    most = min(stream.batch_capacity, next_power_of_two(-(-design.num_points // num_devices)))
    # Replicates need two convergence checks before they can stop.
    capacity = (
        most if tolerance is None else min(most, _STOPPING_BATCH // (1 + design.is_replicated))
    )
    num_batches, size = design.batches(capacity)
    num_steps, max_joined = -(-num_batches // num_devices), max_joined_batches(most, capacity)
    is_padded = max_joined > 1 or num_steps * num_devices * size * design.rows > design.num_points

    key = design.stream_key(key, stream.distribution, capacity)
    draw = Program.trace("f", lambda number: stream.draw(key, number, size), jnp.int32(0))
    evaluate = Program.trace("f", lambda draws: stream.evaluate(draws, is_padded), draw.output)
    fields = {
        "draw": draw,
        "control_means": stream.control_means,
        "estimand": estimand,
        "batch_type": evaluate.output,
        "num_steps": num_steps,
        "devices": driver.devices,
    }
    if tolerance is not None:
        scalars = size * design.rows * tree_size(stream.distribution.point_type())
        method = AveragingToTolerance(
            **fields, tolerance=tolerance, batch_scalars=scalars, max_joined=max_joined
        )
        average = driver.run_fused(method, evaluate)
        return key, refuse_gradient(average, (draw, evaluate), _NO_GRADIENT)

    average = driver.scan(Averaging(**fields), evaluate)
    if not (estimand.is_weighted and design.is_iid):
        return key, average
    term = finite_sample_correction(
        draw, evaluate, design, num_steps * num_devices, estimand.is_normalizer
    )
    value = average.error_bar.value + term[: estimand.components.size]
    return key, average._replace(error_bar=average.error_bar._replace(value=value))


def _trace(
    problem: Problem, target: LogRatio | None, count: int, over_density: bool, gradient: Gradient
) -> tuple[Estimand, Stream]:
    """Join the user's functions into one, from a point to its log weight and a flat vector."""
    distribution, point = problem.distribution, problem.distribution.point_type()
    design = problem.point_set.design(count, distribution)
    if problem.tolerance is not None and not design.is_random:
        raise ValueError("rtol and atol need an error bar, which points='midpoint' does not have.")
    f = Program.trace("f", problem.f or (lambda x: ()), point)
    control, stated_means = problem.control or (lambda x: (), ())
    g = Program.trace("the control", control, point)
    of_f, of_g = Components.of(f.output), Components.of(g.output)
    if problem.f is not None and not of_f.size:
        raise TypeError("f must return an array or a pytree of arrays; it returned nothing.")
    weight = jax.ShapeDtypeStruct((), jnp.float32 if target is None else target.dtype)
    dtype = real_dtype(f.output, g.output, point, weight)
    control_means = _control_means(stated_means, of_g, dtype)

    def terms(x: Point) -> tuple[Array | None, Array]:
        z = jnp.concatenate([of_f.flatten(f(x), dtype), of_g.flatten(g(x), dtype)])
        if over_density:
            # Divide in two halves, because 1 / density can overflow where f / density does not.
            half = jnp.exp(-0.5 * at_own_draws(distribution.log_pdf(x))).astype(dtype)
            z = z * half * half
        if of_g.size:
            z = z - jnp.pad(control_means, (of_f.size, 0))
        return None if target is None else target.at_own_draws(x).astype(dtype), z

    def separate_terms(x: Point) -> tuple[Array, tuple[Array, Array]]:
        # With no target, use the proposal's density, so that every weight is 1. If it has no
        # density, a flat one stands in.
        log_q = distribution.log_pdf(x) if distribution.has_density else jnp.zeros((), dtype)
        return log_q if target is None else target.log_target(x), (log_q, terms(x)[1])

    probes, is_normalizer = distribution.probe_points(), problem.f is None
    analysed = terms_under(distribution, Program.trace("f", terms, point), gradient)
    stream = Stream(
        terms=analysed,
        batched=None if target is None else Batched.of(analysed.program),
        distribution=distribution,
        point_set=problem.point_set,
        design=design,
        control_means=control_means,
        atoms=None if probes is None else (Program.trace("f", separate_terms, point), probes),
        gradient=gradient,
    )
    is_pieced = distribution.static_support().is_pieced
    estimand = Estimand(
        design=design,
        components=Components.of(weight) if is_normalizer else of_f,
        roughness=(Roughness.SMOOTH,) if is_normalizer else tuple(of_f.repeat(f.roughness)),
        is_weighted=target is not None,
        is_normalizer=is_normalizer,
        stepped=is_pieced or g.may_jump or bool(target and target.may_jump),
        is_over_density=over_density,
    )
    return estimand, stream


def _control_means(means: PyTree, controls: Components, dtype: DTypeLike) -> Array:
    """Lay out the controls' stated means, given as one number or one for each, as a vector."""
    given = [jnp.ravel(leaf) for leaf in jax.tree.leaves(means)]
    sizes = [leaf.size for leaf in controls.leaves]
    if not sizes:
        return jnp.zeros(0, dtype)
    flat = jnp.concatenate(given) if given else jnp.zeros(0)
    if flat.size not in (1, sum(sizes)):
        raise ValueError(
            f"the control has {sum(sizes)} components, but {flat.size} means. Pass one for each."
        )
    if is_complex(flat) and not any(map(is_complex, controls.leaves)):
        raise TypeError("the control is real, so its mean must be too; got a complex one.")
    leaves = jnp.split(jnp.broadcast_to(flat, (sum(sizes),)), np.cumsum(sizes)[:-1])
    pairs = zip(leaves, controls.leaves, strict=True)
    return controls.flatten([x if is_complex(like) else jnp.real(x) for x, like in pairs], dtype)
