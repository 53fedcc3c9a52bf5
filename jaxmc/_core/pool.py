"""The public `pool`. Its arithmetic is in `uncertainty/pooling.py`."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.conversion import describe
from jaxmc._core.doubt import Doubt, raise_or_warn
from jaxmc._core.estimate import Estimate, as_fields, from_fields
from jaxmc._core.record import brief_type
from jaxmc._core.status import ADVICE, Status, is_traced, raise_if_failed, warn
from jaxmc._core.uncertainty.building import with_device_floats
from jaxmc._core.uncertainty.pooling import pooled
from jaxmc._core.uncertainty.uncertain import Uncertain

_DOMINATED = (
    "this result is unreliable, because one run dominates the pooled normaliser. Use "
    "larger runs, or more of them."
)
_INHERITED = (
    "this result is unreliable, because the weights of one of its runs collapsed. Call warn() on "
    "the sampler's own result to see what to change."
)


def pool(estimates: Iterable[Estimate] | Estimate, *, throw: bool = True) -> Estimate:
    """Combine independent runs of one problem, as if they had been one long run.

    Each run is weighted by its `num_evals`. Weighting by estimated variances would bias the result,
    because a run that misses a rare large value reports both a low value and a small error. Log
    normalisers and log probabilities are averaged as normalisers and probabilities, so pool them
    before any arithmetic.

    If the runs have no standard errors, as with a filter's likelihood, the error comes from the
    spread between them. If they lie further apart than their errors allow, the result has the doubt
    `DISAGREEMENT`. A bias that every run has, as a ratio from very few points does, remains.

    Args:
        estimates: a list of estimates, or a batch from `vmap` with the runs along its first axis.
            A run may have missed its tolerance, have a log normaliser of -inf, or be the result
            of an earlier `pool`.
        throw: if true, a failure raises an error, or gives NaN when traced.

    Returns:
        An `Estimate`, whose `num_evals` is the total.

    Raises:
        SamplingError: if a run had failed.
        ValueError: if two runs share a key, or their values have different shapes.

    Examples:
        >>> first, second = jax.random.split(jax.random.key(0))
        >>> short = mc.expectation(first, jnp.square, mc.Normal(), 10_000)
        >>> longer = mc.pool([short, mc.expectation(second, jnp.square, mc.Normal(), 70_000)])
        >>> print(f"{short.stderr:.3f} {longer.stderr:.3f} {longer.num_evals:.0f}")
        0.014 0.005 80000
    """
    runs = _as_batch(estimates)
    if not is_traced(runs.num_evals) and not np.all(np.asarray(runs.num_evals) > 0):
        raise_if_failed(from_fields(runs), throw)
        raise ValueError("pool weighs each run by its num_evals, which must be positive.")
    result = from_fields(pooled(runs))
    if is_traced(result):
        return result
    if throw and np.any(np.asarray(result.status) == Status.SHARED_KEY):
        raise ValueError(ADVICE[Status.SHARED_KEY])
    if not result.doubt.ndim and result.doubt == Doubt.COLLAPSED:
        warn(_INHERITED if np.any(runs.doubt) else _DOMINATED)
        return result
    return raise_or_warn(result, throw)


def _as_batch(estimates: Iterable[Estimate] | Estimate) -> Uncertain:
    if isinstance(estimates, Estimate):
        if not np.ndim(estimates.status):
            raise ValueError("pool needs a list of estimates or a batch of them; got a single one.")
        return with_device_floats(as_fields(estimates))
    listed = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    for each in listed:
        if not isinstance(each, Estimate):
            raise TypeError(
                f"pool combines Estimates; got {describe(each)}. From a sampler's result, take "
                ".log_normalizer or .expectation(f)."
            )
    if not listed:
        raise ValueError("pool needs at least one estimate.")
    runs = [with_device_floats(as_fields(each)) for each in listed]
    shapes = [jax.tree.map(np.shape, (run.value, run.status)) for run in runs]
    for run, shape in zip(runs, shapes, strict=True):
        if shape != shapes[0]:
            raise ValueError(
                "pool combines runs of one problem, whose values have one shape; got "
                f"{brief_type(runs[0].value)} and {brief_type(run.value)}."
            )
    # NumPy stacks a thousand runs at once, where JAX would first compile the operation.
    xp = jnp if is_traced(runs) else np

    def with_whole_fields(run: Uncertain) -> Uncertain:
        """Broadcast the fields for which a hand-built estimate may hold a single number."""
        batch = np.shape(run.status)
        return run._replace(
            stderr=jax.tree.map(
                lambda v, e: xp.broadcast_to(e, np.shape(v)), run.value, run.stderr
            ),
            num_evals=xp.broadcast_to(run.num_evals, batch).astype(float),
            dof=xp.broadcast_to(run.dof, batch),
            doubt=xp.broadcast_to(run.doubt, batch),
        )

    return jax.tree.map(lambda *leaves: xp.stack(leaves), *map(with_whole_fields, runs))
