"""Exact draws of a normal distribution under linear limits."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.sharding import Mesh

from jaxmc._core.arguments import check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.tracing.program import trace_log_density
from jaxmc._core.types import Count, Numbers, Points, PRNGKey, RawKey
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.variates import uniforms
from jaxmc.gaussian._probability import tilted, with_rounding
from jaxmc.gaussian._proposal import Links, TiltedRows
from jaxmc.gaussian._region import Chain, Region, chain_of, checked_region
from jaxmc.gaussian._tilt import Anchor, best_anchor
from jaxmc.rejection._progress import Findings, Plan, Rules
from jaxmc.rejection._result import Method, RejectionResult
from jaxmc.rejection._run import SAMPLE_ROWS, Request, Test, run
from jaxmc.rejection._scores import Outcome, scores_of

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
        upper: likewise. It may be inf.
        num_samples: how many draws to return.
        matrix: up to d independent rows. The default is the identity.
        batch_size: as in `rejection_sample`, as are the other options.
        max_proposals: the budget.
        throw: on failure, raise `SamplingError` (eager) or blank the draws (traced).
        mesh: spread the work and the draws over these devices.
        progress: show a tqdm bar.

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
    request = Request.checked(num_samples, batch_size, max_proposals, throw, progress, mesh)
    return _truncated_gaussian_sample(key, region, request=request, mesh=mesh).finish(throw)


@cached_jit(staged=True, rows=SAMPLE_ROWS)
def _truncated_gaussian_sample(
    key: PRNGKey, region: Region, *, request: Request, mesh: Mesh | None
) -> Outcome:
    chain = chain_of(region)
    links, log_bound, error = tilted(region, chain, best_anchor(chain))
    arguments = region, chain, links, log_bound
    result, motion = run(_by_tilting, key, *arguments, request=request, mesh=mesh)
    normalizer = with_rounding(result.log_normalizer, error, 0)
    fields = {"log_normalizer": normalizer, "doubt": normalizer.doubt, "_method": Method.TILTING}
    return Outcome(result._replace(**fields), motion)


def _by_tilting(_: RawKey, region: Region, chain: Chain, links: Links, log_bound: Array) -> Test:
    def accept(
        key: RawKey, number: Array, points: Points, log_bound: Array, plan: Plan, rules: Rules
    ) -> tuple[Array, Findings]:
        return _accept(key, number, points[1], lax.stop_gradient(links.anchor), log_bound, plan)

    def scores(samples: Array) -> Array:
        density = trace_log_density("log_prob", region.normal.log_pdf, region.normal.point_type())
        return scores_of(density, samples, None, fixed=region[1:])

    def complete(key: RawKey, points: Points) -> Array:
        return _as_points(subkey(key, _FREE_STREAM), *lax.stop_gradient((region, chain)), points[0])

    proposal = TiltedRows(chain.coupling, links, chain.order)
    # Most of the work is on one link at a time, so the whole batch need not fit the cache.
    capacity = batch_capacity(-(-len(chain.order) // 4))
    return Test(proposal, accept, scores, capacity, log_bound.dtype, log_bound, complete=complete)


@stage
def _accept(
    key: RawKey, number: Array, log_ratios: Array, anchor: Anchor, log_bound: Array, plan: Plan
) -> tuple[Array, Findings]:
    """The log ratios are less the bound."""
    size, dtype = len(log_ratios), log_ratios.dtype
    uniform = uniforms(subkey(key, 2 * number.astype(jnp.uint32) + 1), size, dtype)
    slack = _SLACK * jnp.finfo(dtype).eps * jnp.sum(4 + abs(anchor.log_scaled_mass))
    excess = checked_peak(log_ratios) - slack
    # An excess must show even where the bound is too large to register it.
    peak = jnp.where(excess > 0, lax.nextafter(log_bound, dtype.type(jnp.inf)), log_bound) + excess
    is_kept = (log_positive(uniform) < log_ratios) & plan.is_in_budget(number, size)
    return is_kept, Findings(peak, jnp.float32(0))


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
