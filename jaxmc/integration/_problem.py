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

from jaxmc._core.compiling.compilation import kernel
from jaxmc._core.components import Components, is_complex, real_dtype
from jaxmc._core.doubt import any_of
from jaxmc._core.estimate import Estimate
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._core.status import Status, blank_unless, first_failure
from jaxmc._core.tracing.boxes import Boxed
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, PRNGKey, PyTree
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.lanes import branch
from jaxmc._kernels.moments import Moments
from jaxmc._numerics.judge.evidence import Evidence, Weights
from jaxmc._numerics.judge.trust import judge
from jaxmc._numerics.weights import peak_status
from jaxmc._proposals.design import Design
from jaxmc._proposals.ratio import LogRatio
from jaxmc.distributions._derivatives import Gradient, at_own_draws, terms_under
from jaxmc.distributions._law import Law
from jaxmc.distributions._piles import pile_doubt
from jaxmc.integration import _errors as errors
from jaxmc.integration import _stopping as stopping
from jaxmc.integration._reducer import (
    Plan,
    Stream,
    Watch,
    finite_sample_term_of,
    reduce_all,
    reduce_until,
)
from jaxmc.integration._tally import Tally, pool


class Problem(NamedTuple):
    """Estimate the mean of `f`, or with no `f`, the log of the mean weight."""

    distribution: Law
    f: Boxed | None = None
    log_target: Boxed | None = None
    control: tuple[Boxed, PyTree] | None = None
    tolerance: tuple[Array, Array] | None = None  # Relative, absolute.


class _Findings(NamedTuple):
    """An entry for each component, and then what they share."""

    value: Array
    stderr: Array
    doubts: Array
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

    @classmethod
    def trace(
        cls, problem: Problem, design: Design, over_density: bool, gradient: Gradient
    ) -> tuple[Self, Stream]:
        distribution, point, target = problem.distribution, problem.distribution._point(), None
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
                half = jnp.exp(-0.5 * at_own_draws(distribution._log_prob(x))).astype(dtype)
                z = z * half * half
            if of_g.size:
                z = z - jnp.pad(known, (of_f.size, 0))
            return None if target is None else target.at_own_draws(x).astype(dtype), z

        def separately(x: Point) -> tuple[Array, tuple[Array, Array]]:
            # With no target, the proposal is its own; with no density, a flat one stands in.
            has_density = distribution._has_density
            log_q = distribution._log_prob(x) if has_density else jnp.zeros((), dtype)
            return log_q if target is None else target.log_target(x), (log_q, terms(x)[1])

        rungs = distribution._rungs()
        piles = None if rungs is None else (Program.trace("f", separately, point), rungs)
        averaged = terms_under(distribution, Program.trace("f", terms, point), gradient)
        stream = Stream(averaged, distribution, design, known, piles, gradient)
        is_pieced = distribution._facts().is_pieced
        stepped = is_pieced or g.may_jump or bool(target and target.may_jump)
        if problem.f is None:
            smooth = np.array([Roughness.SMOOTH])
            return cls(design, True, Components.of(weight), smooth, stepped), stream
        return cls(design, False, of_f, of_f.repeat(f.roughness), stepped, over_density), stream

    def by_spread(self, tally: Tally, total: Moments, evals: Array) -> _Findings:
        """The answer before it is judged."""
        design, is_off = self.design, jnp.array(False)
        if self.is_normalizer:
            value, stderr = errors.log_mean_weight_and_error(tally.moments, total, design)
        else:
            value, stderr, is_off = errors.mean_and_error(tally, total)
        weights = peak_status(total.log_scale)
        status = first_failure(
            (weights != Status.OK, weights),
            (~jnp.all(jnp.isfinite(value)), Status.NAN_INTEGRAND),
            (is_off, Status.CONTROL_MISMATCH),
        )
        value, stderr = value.ravel(), stderr.ravel()
        return _Findings(value, stderr, jnp.zeros(len(value), jnp.int32), evals, status)

    def judged(self, found: _Findings, tally: Tally, total: Moments) -> _Findings:
        total, design, weights = lax.stop_gradient(total), self.design, None
        tally = tally._replace(extremes=tally.extremes.times(1 / total.weight))
        terms = tally.rows_of("weights" if self.is_normalizer else "f")
        if tally.is_weighted:
            figures = tally.rows_of("weights"), total.weight**2 / total.weight_squares
            weights = Weights(*figures, total.log_scale, "mean" if self.is_normalizer else "ratio")
        count = found.evals.astype(total.weight.dtype) * (design.num_terms / design.count)
        facts = self.components, self.roughness, design.dependence, self.stepped, weights
        uncontrolled = tally.rows_of("uncontrolled") if tally.known.size else None
        variation = errors.variation(total, self.components.size, self.is_normalizer)
        if self.over_density:  # A good proposal hides from the terms how much f varies.
            variation += jnp.where(variation > 0, jnp.abs(lax.stop_gradient(found.value)), 0)
        evidence = Evidence(terms, count, *facts, uncontrolled, tally.coarseness, variation)
        stderr, doubts = judge(found.value, found.stderr, evidence)
        if tally.pile_bias.size:
            bias = tally.pile_bias[-1:] if self.is_normalizer else tally.pile_bias[: len(stderr)]
            doubts |= pile_doubt(bias, found.value, stderr)
        return found._replace(stderr=stderr, doubts=doubts)


@kernel(staged=True)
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
    throw: bool,
    gradient: Gradient = "auto",
    devices: Devices = ONE_DEVICE,
    progress: bool = False,
) -> tuple[Estimate, PyTree]:
    """The estimate, and the doubt of each of its components.

    With `over_density`, each value is divided by the density, so the mean is an integral.
    """
    design = Design.plan(points, count, problem.distribution)
    question, stream = _Question.trace(problem, design, over_density, gradient)
    plan = Plan.of(raw_key(key), stream, devices, may_stop=problem.tolerance is not None)
    if problem.tolerance is None:
        tally, evals = reduce_all(plan, progress)
        total = pool(tally.moments)
        found = question.judged(question.by_spread(tally, total, evals), tally, total)
        if plan.is_weighted and design.kind == "iid":
            term = finite_sample_term_of(plan, of_normalizer=question.is_normalizer)
            found = found._replace(value=found.value + term[: len(found.value)])
    else:
        found = reduce_until(plan, functools.partial(_watch, question), problem.tolerance, progress)

    status, components = found.status, question.components
    obtained = (status == Status.NOT_CONVERGED) | (status == Status.CONTROL_MISMATCH)
    is_shown = (status == Status.OK) | (obtained & (not throw))
    stderr = jnp.full_like(found.stderr, jnp.nan) if design.kind == "midpoint" else found.stderr
    value, stderr = blank_unless(is_shown, (found.value, stderr))
    doubts = jnp.where(is_shown, found.doubts, 0)
    value, stderr = components.unflatten(value), components.unflatten_shared(stderr)
    estimate = Estimate(value, stderr, found.evals, status, design.dof, any_of(doubts))
    return estimate, components.unflatten_shared(doubts)


def _watch(question: _Question, plan: Plan, tolerance: tuple[Array, Array]) -> Watch:
    design, size, modulus = plan.design, question.components.size, question.components.modulus

    def is_met(found: _Findings, stderr: Array) -> Array:
        return stopping.is_met(modulus(found.value), stderr, found.evals, tolerance, design.count)

    def look(
        own: Tally, done: Array, last: tuple[_Findings, stopping.Witness]
    ) -> tuple[Array, tuple[_Findings, stopping.Witness]]:
        tally = own.combined(plan.devices)
        total = pool(tally.moments)
        is_last, is_due = done == plan.rounds, stopping.is_due(done, design)
        found = question.by_spread(tally, total, plan.count_after(done))
        means = tally.moments.mean[:, :size], tally.moments.mean_low[:, :size]
        witness = optax.tree.where(is_due, last[1].after(*means, done, design), last[1])
        second = modulus(jnp.where(is_last, 0, witness.stderr))
        # The judge only ever widens a bar, so it is not asked about one that is too wide already.
        is_near = is_due & is_met(found, jnp.maximum(modulus(found.stderr), second))
        # Combining again in there keeps the extremes out of every other look.
        found = branch(
            is_near | is_last,
            lambda: question.judged(found, own.combined(plan.devices), total),
            lambda: found,
        )
        found = found._replace(stderr=jnp.maximum(found.stderr, second))
        met = (is_near | is_last) & is_met(found, found.stderr)
        status = first_failure(
            (found.status != Status.OK, found.status), (~met, Status.NOT_CONVERGED)
        )
        enough = (status != Status.NOT_CONVERGED) & (status != Status.ZERO_WEIGHTS)
        return enough, (found._replace(status=status), witness)

    zeros = jnp.zeros(size, plan.known.dtype)
    nothing = _Findings(zeros, zeros, zeros.astype(jnp.int32), plan.count_after(0), jnp.int32(0))
    first = nothing, stopping.Witness.before(plan.empty.moments.mean[:, :size])
    return look, first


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
