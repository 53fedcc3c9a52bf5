"""From a finished run to a `RejectionResult`: the normalising constant, and the derivatives.

Exact draws are differentiated by the score function. Each draw gets a *score*: a zero whose
derivatives are those of the log target at the draw. Used as log weights, the scores tilt the draws
towards the target at nearby parameters, and so give the derivative of any average.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.estimate import Estimate, as_fields, from_fields
from jaxmc._core.gradients.jumps import Domain, Terms, guard_jumps
from jaxmc._core.gradients.refusal import Refused, refuse_gradient
from jaxmc._core.gradients.rules import moves, with_rule
from jaxmc._core.gradients.surrogates import derivative_indicator, score_term
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._core.status import Status, is_traced, missing_unless
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import Points, PyTree, RawKey
from jaxmc._core.uncertainty.sources import BUCKETS, Sources, source_of_key
from jaxmc._kernels.rows import take
from jaxmc._numerics.error_bars.diagnostics import coarse_rounding
from jaxmc._numerics.error_bars.error_bar import ErrorBar, as_estimate, rounding_error, scalar_like
from jaxmc.importance._estimates import map_points
from jaxmc.importance._origins import content_hash
from jaxmc.rejection._algorithm import Totals
from jaxmc.rejection._batch import NO_GRADIENT
from jaxmc.rejection._result import Method, RejectionResult

_PROBES = 512
_MOVING_EDGE = (
    "the differentiated value moves an edge of the region that the draws come from: a condition, "
    "lower or upper, or the support of the proposal. The score function cannot see that. Draw from "
    "a fixed region and move the points with jaxmc.Transformed, or in one dimension use "
    "jaxmc.numerical_inverse. If the target has no mass at the proposal's edge, wrap the proposal "
    "in jax.lax.stop_gradient."
)


class Outcome(NamedTuple):
    """What the compiled part of a rejection sampler returns."""

    samples: Points
    totals: Totals
    acceptance_rate: Array
    log_normalizer: Estimate
    probe: Array  # The `tangent_probe` of the run's inputs.
    scores: Array | None = None

    @classmethod
    def of(
        cls,
        key: RawKey,
        samples: Points,
        totals: Totals,
        probe: Array,
        throw: bool,
        devices: Devices = ONE_DEVICE,
    ) -> Self:
        # Two runs with one key have matching draws only if they are the same run.
        sources = Sources.single(source_of_key(key), layout=devices.sum(content_hash(samples)))
        rate, normalizer, doubt = _estimate_normalizer(totals, sources, throw=throw)
        return cls(
            samples=samples,
            totals=totals._replace(doubt=doubt),
            acceptance_rate=rate,
            log_normalizer=normalizer,
            probe=probe,
        )

    def with_scores(self, scores: Array) -> Self:
        """Attach the scores of all the draws, which also give the normaliser its derivatives."""
        fields = as_fields(self.log_normalizer)
        value = _tilted(fields.value, scores)
        errors = fields.errors._replace(unassessed=derivative_indicator(value))
        normalizer = from_fields(fields._replace(value=value, errors=errors))
        return self._replace(log_normalizer=normalizer, scores=scores)

    def to_result(self, throw: bool, method: Method = Method.RATIO) -> RejectionResult:
        """Refuse every derivative that the scores do not give, and report any failure.

        This runs outside the compiled part, where eager forward mode would need every tangent.
        """
        shown, normalizer = self, self.log_normalizer
        if is_traced(self.probe):
            with contextlib.suppress(Refused):  # The scores were refused, and with them all else.
                shown = refuse_gradient(self, self.probe, NO_GRADIENT)
                normalizer = normalizer._replace(stderr=shown.log_normalizer.stderr)
        result = RejectionResult(
            samples=shown.samples,
            num_accepted=shown.totals.num_accepted,
            num_proposed=shown.totals.num_proposed,
            acceptance_rate=shown.acceptance_rate,
            log_bound=shown.totals.log_bound,
            log_normalizer=normalizer,
            status=shown.totals.status,
            _peak=shown.totals.max_log_ratio,
            doubt=shown.totals.doubt,
            _scores=self.scores,  # type: ignore[arg-type]
            _method=method,
        )
        return raise_or_warn(result, throw)


def without_unfilled(samples: Points, num_filled: Array, status: Array, throw: bool) -> Points:
    """After a failure, fill with NaN all the rows if `throw`, and otherwise the empty ones."""
    if throw:
        return missing_unless(status == Status.OK, samples)
    return missing_unless(jnp.arange(len(jax.tree.leaves(samples)[0])) < num_filled, samples)


@stage
def _estimate_normalizer(
    totals: Totals, sources: Sources, *, throw: bool
) -> tuple[Array, Estimate, Array]:
    """Return the acceptance rate, log Z from Z = M x that rate, and the result's doubt."""
    log_bound, is_ok = totals.log_bound, totals.status == Status.OK
    hits, trials = (n.astype(log_bound.dtype) for n in (totals.num_accepted, totals.num_proposed))
    rate = hits / jnp.maximum(trials, 1)
    # One imagined rejection keeps the error positive when every proposal was accepted.
    # The log of a rate from a few draws is skewed, which the last factor allows for.
    stderr = jnp.sqrt((trials - hits + 1) / (trials + 1) / hits * (1 + 1 / hits))
    value = log_bound + jnp.log(rate)
    stderr = jnp.maximum(stderr, rounding_error(value))
    doubt = jnp.where(is_ok, totals.doubt | coarse_rounding(log_bound), 0)
    # The number of proposals is independent of where the accepted ones fell.
    normalizer = as_estimate(
        ErrorBar.given(value, stderr, doubt, unshared=stderr),
        jnp.zeros((1, BUCKETS), value.dtype),
        scalar_like(value),
        sources.with_log(True),
        num_evals=totals.num_proposed if totals.num_evals is None else totals.num_evals,
        status=totals.status,
        dof=math.inf,
        is_shown=is_ok | (not throw),
        has_derivative=False,
    )
    return rate, normalizer, doubt


class JumpRegion(NamedTuple):
    """Where to look for a jump of the target. Neither function is called if it is smooth."""

    domain: Callable[[], Domain | None]
    probes: Callable[[int], Points]  # Gives that many points, some outside the target's support.


def scores_of(
    log_target: Program, samples: Points, region: JumpRegion | None, fixed: PyTree
) -> Array:
    """Return the score of each draw. Nothing is evaluated unless a derivative is taken.

    Args:
        log_target: the log-density of one point.
        samples: its draws.
        region: where to look for a moving jump of the target. None if `fixed` covers them all.
        fixed: the values in which a derivative is refused.
    """
    samples = lax.stop_gradient(samples)
    scores = _scores(log_target, samples)
    if region is not None and not Terms(log_target).is_smooth:
        # A moving edge of the support lies between a draw and a probe, never between two draws.
        inside = take(samples, jnp.arange(_PROBES) % len(scores))
        outside = lax.stop_gradient(region.probes(_PROBES))
        points = jax.tree.map(lambda *x: jnp.concatenate(x), inside, outside)
        program = Program.trace("log_target", lambda x: (log_target(x), ()), one_row(samples))
        scores = _guarded(scores, guard_jumps(Terms(program, region.domain()), points))
    return refuse_gradient(scores, fixed, _MOVING_EDGE)


@with_rule
def tangent_probe(inputs: PyTree) -> Array:
    """Return a zero that has a derivative whenever any of the inputs has one."""
    return jnp.zeros((), jnp.float32)


def _tangent_probe_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    moving = [jnp.sum(t).real.astype(jnp.float32) for t in jax.tree.leaves(tangents) if moves(t)]
    return tangent_probe(*primals), sum(moving, jnp.float32(0))


tangent_probe.defjvp(_tangent_probe_jvp, symbolic_zeros=True)


@with_rule
def _scores(log_target: Program, samples: Points) -> Array:
    return jnp.zeros(len(jax.tree.leaves(samples)[0]), log_target.output.dtype)


@_scores.defjvp
def _scores_jvp(primals: tuple[Program, Points], tangents: PyTree) -> tuple[Array, Array]:
    def scores(log_target: Program) -> Array:
        return score_term(map_points("log_target", log_target, primals[1]))

    return _scores(*primals), jax.jvp(scores, primals[:1], tangents[:1])[1]


@with_rule
def _guarded(scores: Array, guard: Array) -> Array:
    return scores


@_guarded.defjvp
def _guarded_jvp(primals: tuple[Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    return _guarded(*primals), tangents[0] + tangents[1].astype(tangents[0].dtype)


@with_rule
def _tilted(log_normalizer: Array, scores: Array) -> Array:
    return log_normalizer


@_tilted.defjvp
def _tilted_jvp(primals: tuple[Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    def tilted(value: Array, scores: Array) -> Array:
        return value + jnp.log1p(jnp.mean(jnp.expm1(scores))).astype(value.dtype)

    return _tilted(*primals), jax.jvp(tilted, primals, tangents)[1]
