"""The record of a weighted sample that samplers fill in and that this package's functions read.

`WeightedSample` is its public face: `weighted_from` and `data_of` convert between the two.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.estimate import Estimate, as_fields
from jaxmc._core.record import Record, static
from jaxmc._core.status import Status, is_traced, missing_unless, over_batch_axes
from jaxmc._core.types import Points, PyTree
from jaxmc._core.uncertainty.student import dof_of
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.importance._estimates import Groups


class CarriedError(NamedTuple):
    """The error of a log normaliser that the weights no longer show, as after resampling."""

    stored_stderr: Array  # Negative if unknown, since `jax.debug_nans` would stop at a NaN.
    deviations: Array  # What each bucket of points adds to the error.

    @classmethod
    def of(cls, stderr: Array, deviations: Array) -> Self:
        """Store an error, whose `stderr` is NaN if it is unknown."""
        deviations = lax.stop_gradient(deviations).astype(stderr.dtype)
        return cls(
            stored_stderr=jnp.where(jnp.isnan(stderr), -1, stderr),
            deviations=jnp.where(jnp.isfinite(deviations), deviations, 0),
        )

    @classmethod
    def of_estimate(cls, log_normalizer: Estimate) -> Self:
        fields = as_fields(log_normalizer)
        return cls.of(fields.stderr, fields.errors.deviations)

    @property
    def stderr(self) -> Array:
        return missing_unless(self.stored_stderr >= 0, self.stored_stderr)


class SampleData(Record):
    """Points, their log weights, and all that their sampler knew about them.

    Attributes:
        samples: the points, along the first axis of each leaf.
        log_weights: the unnormalised log weight of each point.
        origins: the random stream and the bucket that each point came from; see `_origins.py`.
        layout: a hash that tells apart two runs with one key, for a sampler whose points do not
            follow its key one by one. It is usually `content_hash(samples)`.
        groups: which points depend on each other, or None if all are independent.
        scores: zeros, whose derivatives are the score functions that the log weights include. It
            is None once the points are no longer independent draws with their own weights.
        centred_log_weights: the log weights less a constant, if that constant would round their
            differences away.
        normalizer_error: the error of the log normaliser, if the weights do not show it.
        inherited_doubt: `Doubt` flags about how the points were made, which no weight shows.
        probe_points: points beside the boundary atoms of the proposal, as `to_store` gives them.
        num_undefined: how many draws were rejected because a NumPyro model was NaN there.
        run_status: the sampler's own status, since the weights of a failed run may look valid.
        assumes_continuity: whether the user has promised, with `gradient="pathwise"`, that
            functions of the points are continuous.
        num_evals: the size by which `pool` weighs an estimate, if it is not the number of points.
    """

    samples: Points
    log_weights: Array
    origins: Array
    layout: Array | None = None
    groups: Groups | None = None
    scores: Array | None = None
    centred_log_weights: Array | None = None
    normalizer_error: CarriedError | None = None
    inherited_doubt: Array | None = None
    probe_points: ProbePoints = None
    num_undefined: Array | None = None
    run_status: Array | None = None
    assumes_continuity: bool = static(default=False)
    num_evals: int | None = static(default=None)

    @property
    def relative_log_weights(self) -> Array:
        """The log weights less `log_offset`, which is the most precise form that is stored."""
        return self.log_weights if self.centred_log_weights is None else self.centred_log_weights

    @property
    def log_offset(self) -> Array | float:
        """The constant by which `log_weights` exceed `relative_log_weights`."""
        if self.centred_log_weights is None:
            return 0.0
        best = jnp.argmax(self.centred_log_weights)
        offset = self.log_weights[best] - self.centred_log_weights[best]
        return jnp.where(jnp.isfinite(offset), offset, 0)

    @property
    def dof(self) -> float:
        """The degrees of freedom of a standard error that is computed from this sample."""
        count = self.log_weights.shape[-1]
        return dof_of(count) if self.groups is None else self.groups.dof(count)

    def per_point_arrays(self) -> PyTree:
        """The arrays that have a row for each point, and so are sharded as the points are."""
        groups = self.groups and (self.groups.labels, self.groups.coalescence_times)
        weights = self.log_weights, self.centred_log_weights, self.scores
        return weights, self.samples, self.origins, groups

    def apply_to_each(self, function: Callable[["SampleData"], PyTree]) -> PyTree:
        """Call `function` on this sample, or on each sample of this batch."""
        return over_batch_axes(function, self.log_weights.ndim - 1)(self)

    def with_relative_log_weights(self, logs: Array) -> Self:
        if self.centred_log_weights is None:
            return self._replace(log_weights=logs)
        return self._replace(log_weights=logs + self.log_offset, centred_log_weights=logs)

    def status_given(self, status: Array) -> Array:
        """Return the sampler's failure if it had one, and otherwise `status`."""
        run = self.run_status
        return status if run is None else jnp.where(run == Status.OK, status, run)

    def with_doubt(self, doubt: Array) -> Self:
        """Add flags to the inherited doubt."""
        old = jnp.int32(0) if self.inherited_doubt is None else self.inherited_doubt
        return self._replace(inherited_doubt=doubt | old)

    def with_doubt_if_possible(self, doubt: Array) -> Self:
        """Add flags, unless that would change a pytree structure that a `scan` may be carrying."""
        is_needed = not is_traced(doubt) and np.any(np.asarray(doubt))
        return self.with_doubt(doubt) if self.inherited_doubt is not None or is_needed else self
