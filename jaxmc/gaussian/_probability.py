"""The probability that a normal vector meets linear limits, by the method that suits them.

| the limits | the method |
|---|---|
| independent rows | Botev's tilting |
| dependent rows, or a singular covariance | Genz's integrand, tilted for the independent rows |
| seldom crossed, with rows of either kind | the complement of Genz's integrand |

Tilting runs first unless the rows are known to be dependent, and the others replace its result.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage, staged_cond
from jaxmc._core.doubt import Doubt, flag, raise_or_warn
from jaxmc._core.estimate import Estimate, as_fields, from_fields
from jaxmc._core.gradients.refusal import nan_derivative_if, nan_second_derivative_if
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, Numbers, PRNGKey, PyTree
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.vmap_control import any_in_batch
from jaxmc._numerics.error_bars.diagnostics import coarse_rounding
from jaxmc._proposals.point_sets import as_point_set
from jaxmc.gaussian._genz import Factorisation, GenzRatios, factorise, variances_of
from jaxmc.gaussian._proposal import Links, LogRatios, TiltedRatios
from jaxmc.gaussian._region import (
    Chain,
    Region,
    chain_of,
    checked_region_of_any_rank,
    has_dependent_rows,
)
from jaxmc.gaussian._tilt import Anchor, best_anchor, rounding_error
from jaxmc.integration._estimators import MAX_EVALS
from jaxmc.integration._problem import Problem, solve_on_device

_PLAIN_ROUNDING = 16  # Epsilons of the log probability that a well-posed problem may lose.
# A derivative is NaN once rounding may move the log probability by more than this. On random
# problems with correlations near 1, it was within 3% of its value in float64 until then.
_DIFFERENTIABLE_ROUNDING = 0.25
_SINGULAR = 64  # A pivot of `cov` below this many epsilons of its variance is only rounding.
# Of two strongly correlated rows, the later can fail only where the earlier almost does. The
# probability of that layer is about the tail's, times the fraction of its spread that the later
# row has to itself. The direct error bar is reliable if more points than this fall there, or if one
# limit is crossed this often.
_FEW_POINTS, _COMMON_CROSSING = 32, 0.2
_POINTS_ON_A_STEP = 4
_DEPENDENT_FREEDOM = 0.25  # The value of `Chain.freedom` that is assumed for dependent rows.


def gaussian_log_probability(
    key: PRNGKey,
    loc: Numbers,
    cov: Numbers,
    lower: Numbers,
    upper: Numbers,
    num_samples: Count,
    *,
    matrix: Numbers | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """The log of P(`lower <= matrix @ x <= upper`) for x ~ N(`loc`, `cov`).

    It uses scrambled Sobol points, with Botev's (2017) tilting or Genz's (1992) method. With
    `lower` at -inf, it is the log of the multivariate normal CDF. It is differentiable in every
    array. Near 1 it estimates the complement, so `-jnp.expm1(value)` keeps its relative accuracy.

    Args:
        key: a JAX key.
        loc: the mean, of shape (d,), or one number.
        cov: the covariance matrix, which may be singular.
        lower: a limit for each row of `matrix`, or one for all. It may be -inf.
        upper: a limit for each row, or one for all. It may be inf.
        num_samples: the number of points. A power of two is best.
        matrix: each row is a linear combination of x that the limits apply to. There may be any
            number of rows, and they may be linearly dependent. The default is the identity.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the batches over these devices.
        progress: show a tqdm progress bar.

    Returns:
        An `Estimate`, whose error bar allows for rounding too. It is -inf for an empty region.

    Raises:
        ValueError: if `cov` has a negative eigenvalue, or a limit is NaN.

    Examples:
        >>> cov = 0.5 + 0.5 * jnp.eye(20)
        >>> estimate = mc.gaussian_log_probability(jax.random.key(0), 0, cov, 0, jnp.inf, 2**14)
        >>> print(f"{1 / jnp.exp(estimate.value):.0f}")
        21
    """
    check_key(key)
    region, covariance, is_known_dependent = checked_region_of_any_rank(
        loc, cov, lower, upper, matrix
    )
    count = as_count("num_samples", num_samples, maximum=MAX_EVALS)
    mesh, progress = check_mesh(mesh), check_progress(progress)
    return raise_or_warn(
        _gaussian_log_probability(
            key,
            region,
            covariance,
            is_known_dependent=is_known_dependent,
            count=count,
            mesh=mesh,
            progress=progress,
        ),
        throw,
    )


@stage
def tilted(region: Region, chain: Chain, anchor: Anchor) -> tuple[Links, Array, Array]:
    """Return the links, the log bound, and its rounding error."""
    sizes = abs(region.normal.loc)
    # One subtraction is as accurate as its result, but a product with the mean is not.
    offsets = jnp.zeros_like(sizes) if region.matrix is None else abs(region.matrix) @ sizes
    error = rounding_error(*lax.stop_gradient((chain, anchor, offsets)))
    return Links.of(region, chain, anchor), jnp.sum(anchor.bound_terms(chain)), error


def with_rounding(estimate: Estimate, error: Array, doubt: Array | int) -> Estimate:
    """Add a rounding error to the standard error, and doubt the estimate if that is large.

    A huge log probability is coarse too, but that harms neither its digits nor the draws.
    """
    excess = error / jnp.finfo(error.dtype).eps - _PLAIN_ROUNDING * abs(estimate.value)
    doubt |= coarse_rounding(jnp.fmax(excess, 0))
    return estimate._replace(stderr=jnp.hypot(estimate.stderr, error), doubt=doubt)


class _Settings(NamedTuple):
    key: PRNGKey
    count: int  # type: ignore[assignment]
    mesh: Mesh | None
    progress: bool

    def log_mean(self, ratios: LogRatios) -> Estimate:
        return _log_mean(self.key, ratios, count=self.count, mesh=self.mesh, progress=self.progress)


@driven("estimate")
def _log_mean(key: PRNGKey, ratios: LogRatios, *, count: int, driver: Driver) -> Estimate:
    """Estimate the log of the mean ratio, from Sobol points."""
    identity = Partitioned(lambda log_ratio: log_ratio)
    problem = Problem(ratios, as_point_set("sobol"), log_target=identity)
    return solve_on_device(key, problem, driver=driver, count=count)[0]


@cached_jit(staged=True)
def _gaussian_log_probability(
    key: PRNGKey,
    region: Region,
    cov: Array,
    *,
    is_known_dependent: bool,
    count: int,
    mesh: Mesh | None,
    progress: bool,
) -> Estimate:
    settings = _Settings(key, count, mesh, progress)
    region, marginals = _marginals(region, cov)
    cov = nan_derivative_if(marginals.is_cov_singular, cov)  # Most changes would raise its rank.
    if is_known_dependent:
        is_near_one = marginals.is_seldom_crossed(count, _DEPENDENT_FREEDOM) & (
            marginals.union_bound < 1
        )
        estimate = _by_genz(settings, region, cov, is_near_one)
        return _exactly(-jnp.inf, marginals.is_empty, estimate)

    is_dependent = marginals.is_cov_singular
    if region.matrix is not None:
        is_dependent |= has_dependent_rows(lax.stop_gradient(region))
    # The selection keeps the NaN of a failed factorisation out of the derivatives.
    regular = jax.tree.map(lambda x: jnp.where(is_dependent, lax.stop_gradient(x), x), region)
    direct, freedom = _by_tilting(settings, regular)
    freedom = jnp.where(is_dependent, _DEPENDENT_FREEDOM, freedom)
    # The union bound is loose for many similar rows, and then the direct estimate decides.
    is_likely = (marginals.union_bound < 1) | (direct.value > math.log1p(-_COMMON_CROSSING))
    is_near_one = marginals.is_seldom_crossed(count, freedom) & is_likely
    is_needed = is_dependent | is_near_one

    def by_genz() -> Estimate:
        # Otherwise a gradient would fill this branch's residuals even when it is not taken.
        general = jax.checkpoint(functools.partial(_by_genz, settings))(region, cov, is_near_one)
        return jax.tree.map(lambda a, b: jnp.where(is_needed, a, b), general, direct)

    estimate = staged_cond(
        any_in_batch(is_needed), by_genz, lambda: jax.tree.map(jnp.asarray, direct)
    )
    return _exactly(-jnp.inf, marginals.is_empty, estimate)


class _Marginals(NamedTuple):
    """What the rows show without their correlations."""

    is_empty: Array
    is_cov_singular: Array
    largest_tail: Array  # The greatest probability that one limit is crossed.
    union_bound: Array  # A bound on the probability that any limit is crossed.

    def is_seldom_crossed(self, count: int, freedom: Array | float) -> Array:
        is_thin = self.largest_tail * freedom < _FEW_POINTS / count
        return is_thin & (self.largest_tail < _COMMON_CROSSING)


@stage(optimize=False)
def _marginals(region: Region, cov: Array) -> tuple[Region, _Marginals]:
    """Examine the rows one at a time. In the region returned, an empty row has no limits."""
    fixed, cov = lax.stop_gradient((region, cov))
    normal, lower, upper = fixed.normal, fixed.lower, fixed.upper
    (variances, varies), mean = variances_of(fixed, cov), fixed.image(normal.loc)
    is_empty = (lower > upper) | ((lower == upper) & varies)
    opened = jnp.where(is_empty, -jnp.inf, region.lower), jnp.where(is_empty, jnp.inf, region.upper)
    tails = special.ndtr(jnp.stack([lower - mean, mean - upper]) * lax.rsqrt(variances)[None])
    tails = jnp.where(varies[None], tails, 0)
    pivots = jnp.diagonal(normal.scale_tril) ** 2
    return region._replace(lower=opened[0], upper=opened[1]), _Marginals(
        is_empty=jnp.any(is_empty),
        is_cov_singular=~jnp.all(pivots > _SINGULAR * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)),
        largest_tail=jnp.max(tails),
        union_bound=jnp.sum(tails),
    )


def _by_tilting(settings: _Settings, region: Region) -> tuple[Estimate, Array]:
    """Return Botev's estimate, and the least `freedom` of any row."""
    chain = chain_of(region)
    links, log_bound, error = tilted(region, chain, best_anchor(chain))
    estimate = settings.log_mean(TiltedRatios(chain.coupling, links))
    value = _unless_too_coarse(estimate.value + log_bound, error)
    estimate = with_rounding(estimate._replace(value=value), error, estimate.doubt)
    return estimate, jnp.min(lax.stop_gradient(chain.freedom))


def _unless_too_coarse(value: Array, error: Array) -> Array:
    """Return the log probability, with a NaN derivative if this rounding error spoils it."""
    excess = error - _PLAIN_ROUNDING * jnp.finfo(error.dtype).eps * abs(value)
    return nan_derivative_if(excess > _DIFFERENTIABLE_ROUNDING, value)


def _by_genz(settings: _Settings, region: Region, cov: Array, is_complement: Array) -> Estimate:
    factors = factorise(region, cov)
    anchor = best_anchor(factors.pivots)
    tilt = anchor.mean @ lax.stop_gradient(factors.pivots.coupling)
    estimate = settings.log_mean(GenzRatios.of(factors.rows, tilt, is_complement))
    estimate = _conclude(estimate, factors, anchor, is_complement)

    # A row that hardly involves its link is almost a step, whose slope too few points would meet.
    is_steep = jnp.min(abs(factors.rows.own)) * settings.count < _POINTS_ON_A_STEP
    value = nan_derivative_if(is_steep & factors.has_dependent_rows, estimate.value)
    if region.matrix is not None:  # Rotating such a row towards a later link would go unseen.
        value += 0 * jnp.sum(nan_derivative_if(factors.skips_links, region.matrix))
    return estimate._replace(value=value)


@stage(optimize=False)
def _conclude(
    estimate: Estimate, factors: Factorisation, anchor: Anchor, is_complement: Array
) -> Estimate:
    """Turn the log of the mean term into the log probability, and add its rounding error."""
    fields, chain = as_fields(estimate), lax.stop_gradient(factors.pivots)
    has_no_terms = fields.status == Status.ZERO_WEIGHTS
    log_mean = jnp.where(has_no_terms, -1, fields.value)
    miss = jnp.where(is_complement, jnp.exp(log_mean), 0)
    derivative = jnp.where(is_complement, -miss / (1 - miss), 1)
    # Dependent rows put kinks in the integrand, which a second derivative would leave out.
    value = jnp.where(is_complement, jnp.log1p(-miss), log_mean)
    value = nan_second_derivative_if(factors.has_dependent_rows, value)

    eps = jnp.finfo(value.dtype).eps
    of_complement = eps * (_PLAIN_ROUNDING + abs(log_mean)) * (4 + 1 / jnp.min(chain.freedom))
    narrowness = jnp.sum(jnp.where(chain.width < 1, (1 + abs(chain.start)) / chain.width, 0))
    of_direct = rounding_error(chain, anchor, jnp.zeros_like(factors.rows.own)) + eps * narrowness
    # Dropping a small part of a row moves the probability by at most its size times a density.
    of_complement += factors.neglected * (1 + jnp.sqrt(2 * abs(log_mean)))
    of_direct += jnp.where(
        factors.neglected > 0, jnp.minimum(factors.neglected / jnp.exp(log_mean), 1), 0
    )
    error = lax.stop_gradient(jnp.where(is_complement, abs(derivative) * of_complement, of_direct))
    value = _unless_too_coarse(value, error)
    errors = fields.errors._replace(deviations=derivative * fields.errors.deviations)
    fields = fields._replace(value=value, stderr=abs(derivative) * fields.stderr, errors=errors)
    estimate = with_rounding(from_fields(fields), error, fields.doubt)

    # A complement with no terms has underflowed. Otherwise, the points may have missed the region.
    estimate = _exactly(jnp.where(is_complement, 0, -jnp.inf), has_no_terms, estimate)
    doubt = estimate.doubt | flag(has_no_terms & ~is_complement, Doubt.NO_VARIATION)
    return _exactly(-jnp.inf, factors.is_empty, estimate._replace(doubt=doubt))


@stage(optimize=False)
def _exactly(value: Array | float, where: Array, estimate: Estimate) -> Estimate:
    """Replace the estimate by an exact `value` where the condition holds, for a valid input."""
    fields = as_fields(estimate)
    where &= fields.status != Status.NAN_DENSITY

    def cleared(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.where(where, 0, x), tree)

    names = ("stderr", "errors", "status", "doubt")
    fields = fields._replace(**{name: cleared(getattr(fields, name)) for name in names})
    return from_fields(fields._replace(value=jnp.where(where, value, fields.value)))
