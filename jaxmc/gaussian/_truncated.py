"""Exact draws of a normal distribution under linear limits."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.arguments import check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.tracing.program import trace_log_density
from jaxmc._core.types import Count, Numbers, Points, PRNGKey, RawKey
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import Kept
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.variates import uniforms
from jaxmc.gaussian._probability import tilted, with_rounding
from jaxmc.gaussian._proposal import Links, TiltedRows
from jaxmc.gaussian._region import Chain, Region, chain_of, checked_region
from jaxmc.gaussian._tilt import Anchor, best_anchor
from jaxmc.rejection._algorithm import Rejection, RejectionState, uniform_key
from jaxmc.rejection._outcome import Outcome, scores_of
from jaxmc.rejection._result import Method, RejectionResult
from jaxmc.rejection._run import OUTCOME_ROWS, Options, Sampler, run_sampler

_FREE_STREAM = 2**32 - 1  # No batch uses this child key.
_SLACK = 32  # Epsilons by which a link's term may round to above zero.


def truncated_gaussian_sample(
    key: PRNGKey,
    loc: Numbers,
    cov: Numbers,
    lower: Numbers,
    upper: Numbers,
    num_samples: Count,
    *,
    matrix: Numbers | None = None,
    batch_size: Count | None = None,
    max_proposals: Count | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> RejectionResult:
    """Exact independent draws of N(`loc`, `cov`), given `lower <= matrix @ x <= upper`.

    This is rejection from the minimax tilted proposal of Botev (2017), which works in hundreds of
    dimensions and at any probability. Every proposal is checked against the bound. The result's
    `expectation` and `log_normalizer` are differentiable in `loc` and `cov`.

    Args:
        key: a JAX key.
        loc: the mean, of shape (d,), or one number.
        cov: the covariance matrix, of shape (d, d), with d up to 8,192.
        lower: a limit for each row of `matrix`, or one for all. It may be -inf.
        upper: a limit for each row, or one for all. It may be inf.
        num_samples: how many draws to return.
        matrix: each row is a linear combination of x that the limits apply to. The rows must be
            linearly independent. The default is the identity.
        batch_size: the number of proposals in a batch, as in `rejection_sample`.
        max_proposals: the most proposals to make, as in `rejection_sample`.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the work and the draws over these devices.
        progress: show a tqdm progress bar.

    Returns:
        A `RejectionResult`, whose `log_normalizer` is the log of the limits' probability.

    Raises:
        ValueError: if `cov` is not positive definite, or `matrix` has dependent rows. Traced, these
            give the status `NAN_DENSITY`.
        SamplingError: if the budget runs out.

    Examples:
        >>> cov = 0.5 + 0.5 * jnp.eye(20)
        >>> result = mc.truncated_gaussian_sample(jax.random.key(0), 0, cov, 0, jnp.inf, 100_000)
        >>> print(f"{result.samples.min():.2f} {1 / jnp.exp(result.log_normalizer.value):.0f}")
        0.00 21
    """
    check_key(key)
    region = checked_region(loc, cov, lower, upper, matrix)
    options = Options.checked(num_samples, batch_size, max_proposals, throw, progress, mesh)
    outcome = _truncated_gaussian_sample(key, region, options=options, mesh=mesh)
    return outcome.to_result(throw, Method.TILTING)


class _TiltedRejection(Rejection):
    """A proposal comes with its log ratio, from which the bound has been subtracted exactly."""

    def update(  # type: ignore[override]
        self, state: RejectionState, points: tuple[Array, Array], anchor: Anchor
    ) -> tuple[RejectionState, Kept]:
        log_ratio, log_bound, dtype = points[1], state.log_bound, points[1].dtype
        u = uniforms(uniform_key(state.key, state.counts.batches), self.batch_size, dtype)
        accepted = (log_positive(u) < log_ratio) & self.is_in_budget(state)
        kept = self.output.keep(points, accepted, state.counts.accepted)
        slack = _SLACK * jnp.finfo(dtype).eps * jnp.sum(4 + abs(anchor.log_scaled_mass))
        excess = checked_peak(log_ratio) - slack
        # An excess must show even where the bound is too large to register it.
        above = jnp.where(excess > 0, lax.nextafter(log_bound, dtype.type(jnp.inf)), log_bound)
        return self.count(state, kept, above + excess), kept


@cached_jit(staged=True, rows=OUTCOME_ROWS)
def _truncated_gaussian_sample(
    key: PRNGKey, region: Region, *, options: Options, mesh: Mesh | None
) -> Outcome:
    chain = chain_of(region)
    links, log_bound, error = tilted(region, chain, best_anchor(chain))
    arguments = region, chain, links, log_bound
    outcome = run_sampler(_tilted_sampler, key, *arguments, options=options, mesh=mesh)
    normalizer = with_rounding(outcome.log_normalizer, error, 0)
    totals = outcome.totals._replace(doubt=normalizer.doubt)
    return outcome._replace(log_normalizer=normalizer, totals=totals)


def _tilted_sampler(
    _: RawKey, region: Region, chain: Chain, links: Links, log_bound: Array
) -> Sampler:
    def scores(samples: Array) -> Array:
        density = trace_log_density("log_prob", region.normal.log_pdf, region.normal.point_type())
        return scores_of(density, samples, None, fixed=region[1:])

    def to_draws(key: RawKey, points: Points) -> Array:
        return _as_points(subkey(key, _FREE_STREAM), *lax.stop_gradient((region, chain)), points[0])

    return Sampler(
        method=_TiltedRejection,
        proposal=TiltedRows(chain.coupling, links, chain.order),
        # There is no target to evaluate. The test needs only the anchor, to allow for rounding.
        evaluate=Partial(lambda anchor, points: anchor, links.anchor),
        log_bound=log_bound,
        scores=scores,
        # Most of the work is on one link at a time, so the whole batch need not fit the cache.
        batch_capacity=batch_capacity(-(-len(chain.order) // 4)),
        dtype=log_bound.dtype,
        to_draws=to_draws,
    )


@stage
def _as_points(key: RawKey, region: Region, chain: Chain, values: Array) -> Array:
    """Points with these values of their rows: a free draw, corrected by its regression on them."""
    if region.matrix is None:
        return values
    normal, rows = region.normal, region.matrix
    inverse = solve_triangular(
        chain.coupling, jnp.diag(1 / chain.unit), lower=True, unit_diagonal=True
    )
    gain = (jnp.tril(normal.scale_tril) @ chain.basis @ inverse).T[jnp.argsort(chain.order)]
    is_square = rows.shape[0] == rows.shape[1]
    x = jnp.zeros_like(values) if is_square else normal.draw_batch(key, len(values))
    for _ in range(2):  # The second pass takes out the rounding error of the first.
        x = x + (values - x @ rows.T) @ gain
    return x
