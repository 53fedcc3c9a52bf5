"""One averaging problem, from the user's functions to its `Estimate`."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.components import Components, is_complex, real_dtype
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.estimate import Estimate
from jaxmc._core.norms import safe_norm
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._core.status import Status, first_failure
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, PRNGKey, PyTree
from jaxmc._core.uncertainty.sources import Sources
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.moments import Moments
from jaxmc._kernels.vmap_control import branch
from jaxmc._numerics.error_bars.error_bar import (
    ErrorBar,
    as_estimate,
    bessel_factor,
    error_bar,
    plain_error_bar,
)
from jaxmc._numerics.error_bars.statistics import ErrorStatistics, Spread, WeightStatistics
from jaxmc._numerics.weights import peak_status
from jaxmc._proposals.design import Design
from jaxmc._proposals.ratio import LogRatio
from jaxmc.distributions._boundary_atoms import boundary_atom_doubt
from jaxmc.distributions._derivatives import Gradient, at_own_draws, terms_under
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.importance._undefined import doubt_from_pilot
from jaxmc.integration import _spread as spreads
from jaxmc.integration import _stopping as stopping
from jaxmc.integration._reducer import (
    Plan,
    StoppingRule,
    Stream,
    finite_sample_term_of,
    reduce_all,
    reduce_until,
)
from jaxmc.integration._tally import Tally, pool


class Problem(NamedTuple):
    """Estimate the mean of `f`, or with no `f`, the log of the mean weight."""

    distribution: DistributionImpl
    f: Partitioned | None = None
    log_target: Partitioned | None = None
    control: tuple[Partitioned, PyTree] | None = None
    tolerance: tuple[Array, Array] | None = None  # Relative, absolute.


class _Findings(NamedTuple):
    bar: ErrorBar
    evals: Array
    status: Array


class _Question(NamedTuple):
    """How to read a problem's answer from its tally."""

    design: Design
    is_normalizer: bool
    components: Components
    roughness: np.ndarray
    stepped: bool
    over_density: bool = False
    target: LogRatio | None = None

    @classmethod
    def trace(
        cls, problem: Problem, design: Design, over_density: bool, gradient: Gradient
    ) -> tuple[Self, Stream]:
        distribution, point, target = problem.distribution, problem.distribution.point_type(), None
        if problem.log_target is not None:
            target = LogRatio.trace(problem.log_target, distribution)
        f = Program.trace("f", problem.f or (lambda x: ()), point)
        control = problem.control or (lambda x: (), ())
        g = Program.trace("the control", control[0], point)
        of_f, of_g = Components.of(f.output), Components.of(g.output)
        if problem.f is not None and not of_f.size:
            raise TypeError("f must return an array or a pytree of arrays; it returned nothing.")
        weight = jax.ShapeDtypeStruct((), jnp.float32 if target is None else target.dtype)
        dtype = real_dtype(f.output, g.output, point, weight)
        known = _known_means(control[1], of_g, dtype)

        def terms(x: Point) -> tuple[Array | None, Array]:
            z = jnp.concatenate([of_f.flatten(f(x), dtype), of_g.flatten(g(x), dtype)])
            if over_density:
                # In two halves, because 1 / density can overflow where f / density does not.
                half = jnp.exp(-0.5 * at_own_draws(distribution.log_pdf(x))).astype(dtype)
                z = z * half * half
            if of_g.size:
                z = z - jnp.pad(known, (of_f.size, 0))
            return None if target is None else target.at_own_draws(x).astype(dtype), z

        def separately(x: Point) -> tuple[Array, tuple[Array, Array]]:
            # With no target, the proposal is its own; with no density, a flat one stands in.
            has_density = distribution.has_density
            log_q = distribution.log_pdf(x) if has_density else jnp.zeros((), dtype)
            return log_q if target is None else target.log_target(x), (log_q, terms(x)[1])

        probes = distribution.probe_points()
        piles = None if probes is None else (Program.trace("f", separately, point), probes)
        averaged = terms_under(distribution, Program.trace("f", terms, point), gradient)
        stream = Stream(averaged, distribution, design, known, piles, gradient)
        is_pieced = distribution.static_support().is_pieced
        stepped = is_pieced or g.may_jump or bool(target and target.may_jump)
        if problem.f is None:
            smooth = np.array([Roughness.SMOOTH])
            return cls(design, True, Components.of(weight), smooth, stepped, target=target), stream
        roughness = of_f.repeat(f.roughness)
        return cls(design, False, of_f, roughness, stepped, over_density, target), stream

    def spread(self, tally: Tally, total: Moments) -> Spread:
        of = spreads.of_log_mean_weight if self.is_normalizer else spreads.of_means
        return of(tally, total)

    def status(self, spread: Spread, tally: Tally, total: Moments) -> Array:
        weights = peak_status(total.log_scale)
        return first_failure(
            (weights != Status.OK, weights),
            (~jnp.all(jnp.isfinite(spread.value)), Status.NAN_INTEGRAND),
            (spreads.has_mismatched_control(tally, total), Status.CONTROL_MISMATCH),
        )

    def error_bar(self, spread: Spread, tally: Tally, total: Moments, evals: Array) -> ErrorBar:
        total, design, weights = lax.stop_gradient(total), self.design, None
        tally = tally._replace(extremes=tally.extremes.times(1 / total.weight))
        if tally.is_weighted:
            weights = WeightStatistics(
                terms=tally.rows_of("weights"),
                ess=total.effective_size,
                log_peak=total.log_scale,
                use="normalizer" if self.is_normalizer else "self_normalized",
            )
        statistics = ErrorStatistics(
            terms=tally.rows_of("weights" if self.is_normalizer else "f"),
            count=evals.astype(total.weight.dtype) * (design.num_terms / design.count),
            components=self.components,
            roughness=self.roughness,
            dependence=design.dependence,
            stepped=self.stepped,
            weights=weights,
            uncontrolled=tally.rows_of("uncontrolled") if tally.known.size else None,
            coarseness=tally.coarseness,
            is_over_density=self.over_density,
        )
        bar = error_bar(spread, statistics)
        if not tally.atom_bias.size:
            return bar
        bias = tally.atom_bias[-1:] if self.is_normalizer else tally.atom_bias[: len(bar.value)]
        return bar._replace(doubts=bar.doubts | boundary_atom_doubt(bias, bar.value, bar.stderr))

    def deviations(self, spread: Spread, tally: Tally, total: Moments, devices: Devices) -> Array:
        of_values, of_weights = spreads.deviations(tally, total, devices)
        return (of_weights[None] if self.is_normalizer else of_values) * bessel_factor(spread)


@cached_jit(staged=True)
def solve(key: PRNGKey, problem: Problem, *, mesh: Mesh | None, **options: Any) -> Estimate:
    run = functools.partial(solve_on_device, devices=Devices(mesh), **options)
    return Devices(mesh).run(run, (key, problem), split_in=False, split_out=False)[0]


def solve_on_device(
    key: PRNGKey,
    problem: Problem,
    *,
    count: int,
    points: str,
    over_density: bool,
    gradient: Gradient = "auto",
    devices: Devices = ONE_DEVICE,
    progress: bool = False,
) -> tuple[Estimate, PyTree]:
    """The estimate, and the doubt of each of its components.

    With `over_density`, each value is divided by the density, so the mean is an integral. After a
    missed tolerance or a mismatched control, the estimate holds what was obtained.
    """
    design = Design.plan(points, count, problem.distribution)
    question, stream = _Question.trace(problem, design, over_density, gradient)
    plan = Plan.of(raw_key(key), stream, devices, may_stop=problem.tolerance is not None)
    if problem.tolerance is None:
        tally, evals = reduce_all(plan, progress)
        total = pool(tally.moments)
        spread = question.spread(tally, total)
        bar, status = (
            question.error_bar(spread, tally, total, evals),
            question.status(spread, tally, total),
        )
        deviations = question.deviations(spread, tally, total, devices)
        if plan.is_weighted and design.kind == "iid":
            term = finite_sample_term_of(plan, of_normalizer=question.is_normalizer)
            bar = bar._replace(value=bar.value + term[: len(bar.value)])
    else:
        rule = functools.partial(_stopping_rule, question)
        (bar, evals, status), deviations = reduce_until(plan, rule, problem.tolerance, progress)
    if question.target is not None:
        doubt = doubt_from_pilot(raw_key(key), question.target, problem.distribution)
        bar = bar._replace(doubts=bar.doubts | doubt)
    missed = problem.distribution.missed_fraction(evals)
    if missed is not None and (over_density or question.target is not None):
        size = 1 if question.is_normalizer else safe_norm(bar.value, 0)
        is_missed = missed * size > safe_norm(bar.stderr, 0)
        bar = bar._replace(doubts=bar.doubts | flag(is_missed, Doubt.MISSED_MASS))

    is_shown = jnp.isin(
        status, np.array([Status.OK, Status.NOT_CONVERGED, Status.CONTROL_MISMATCH])
    )
    estimate = as_estimate(
        bar,
        deviations,
        question.components,
        Sources.single(plan.source),
        num_evals=evals,
        status=status,
        dof=design.dof,
        is_shown=is_shown,
    )
    return estimate, question.components.unflatten_shared(jnp.where(is_shown, bar.doubts, 0))


def _stopping_rule(question: _Question, plan: Plan, tolerance: tuple[Array, Array]) -> StoppingRule:
    design, size, modulus = plan.design, question.components.size, question.components.modulus

    def check(
        own: Tally, done: Array, last: tuple[_Findings, stopping.Witness]
    ) -> tuple[Array, tuple[_Findings, stopping.Witness]]:
        tally = own.combined(plan.devices)
        total, evals = pool(tally.moments), plan.count_after(done)
        spread = question.spread(tally, total)
        plain, status = plain_error_bar(spread), question.status(spread, tally, total)

        def is_met(stderr: Array) -> Array:
            return stopping.is_met(modulus(spread.value), stderr, evals, tolerance, design.count)

        is_last, is_due = done == plan.rounds, stopping.is_due(done, design)
        means = tally.moments.mean[:, :size], tally.moments.mean_low[:, :size]
        witness = optax.tree.where(is_due, last[1].after(*means, done, design), last[1])
        # How far the replicates moved since the last check is a second measure of their error. It
        # guards against stopping at a lucky moment, which the end of the budget is not.
        from_moves = modulus(jnp.where(is_last, 0, witness.stderr))
        # Inflation only widens an error bar, so it is skipped for one that is too wide already.
        is_near = (
            is_due & (status == Status.OK) & is_met(jnp.maximum(modulus(plain.stderr), from_moves))
        )
        # Combining again in there keeps the extremes out of every other check.
        bar = branch(
            is_near | is_last,
            lambda: question.error_bar(spread, own.combined(plan.devices), total, evals),
            lambda: plain,
        )
        bar = bar._replace(stderr=jnp.maximum(bar.stderr, from_moves))
        has_converged = (is_near | is_last) & is_met(bar.stderr)
        status = first_failure(
            (status != Status.OK, status), (~has_converged, Status.NOT_CONVERGED)
        )
        return stopping.is_final(status, evals), (_Findings(bar, evals, status), witness)

    def finish(own: Tally, last: tuple[_Findings, stopping.Witness]) -> tuple[_Findings, Array]:
        tally = own.combined(plan.devices)
        total = pool(tally.moments)
        return last[0], question.deviations(
            question.spread(tally, total), tally, total, plan.devices
        )

    zeros = jnp.zeros(size, plan.known.dtype)
    nothing = _Findings(
        plain_error_bar(Spread(zeros, zeros, 2, zeros)), plan.count_after(0), jnp.int32(0)
    )
    first = nothing, stopping.Witness.before(plan.empty.moments.mean[:, :size])
    return StoppingRule(first, check, finish)


def _known_means(means: PyTree, controls: Components, dtype: DTypeLike) -> Array:
    """The controls' stated means as their vector, from one number or one for each control."""
    given = [jnp.ravel(leaf) for leaf in jax.tree.leaves(means)]
    sizes = [leaf.size for leaf in controls.leaves]
    if not sizes:
        return jnp.zeros(0, dtype)
    flat = jnp.concatenate(given) if given else jnp.zeros(0)
    if flat.size not in (1, sum(sizes)):
        raise ValueError(f"the control has {sum(sizes)} components, but its mean {flat.size}.")
    if is_complex(flat) and not any(map(is_complex, controls.leaves)):
        raise TypeError("the control is real, so its mean must be too; got a complex one.")
    leaves = jnp.split(jnp.broadcast_to(flat, (sum(sizes),)), np.cumsum(sizes)[:-1])
    pairs = zip(leaves, controls.leaves, strict=True)
    return controls.flatten([x if is_complex(like) else jnp.real(x) for x, like in pairs], dtype)
