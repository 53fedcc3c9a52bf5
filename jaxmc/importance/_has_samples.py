"""What every result that holds draws can do."""

import jax.numpy as jnp

from jaxmc._core.doubt import HasDiagnostics
from jaxmc._core.estimate import Estimate
from jaxmc._core.status import Status, raise_if_failed
from jaxmc._core.types import Count, Integrand, Numbers, Point, PRNGKey, Table
from jaxmc.importance._inference import identity
from jaxmc.importance._weighted import WeightedSample
from jaxmc.interop._tables import ArvizData


class HasSamples(HasDiagnostics):
    """A result with a `weighted` sample of its draws."""

    def expectation(self, f: Integrand = identity, *, throw: bool = True) -> Estimate:
        """The mean of `f` under the target, with a standard error for each component.

        Args:
            f: a function of one point that returns an array or a pytree of them.
            throw: on failure, raise `SamplingError` (eager) or give NaN (traced).

        Returns:
            An `Estimate`.

        Raises:
            SamplingError: if the run had failed; or if `f` is not finite.

        Examples:
            >>> key = jax.random.key(0)
            >>> result = mc.rejection_sample(key, jnp.log, mc.Uniform(), 1e5, log_bound=0)
            >>> print(f"{result.expectation().value:.2f}")
            0.67
        """
        return self._with_own_status(checked_sample(self, throw).expectation(f, throw=throw))

    def quantile(self, q: Numbers) -> Point:
        """Each coordinate's quantiles at the levels `q`, whose axes come first.

        Args:
            q: a level from 0 to 1, or an array of them.

        Returns:
            The quantiles, with the structure of a point.

        Raises:
            SamplingError: if the run had failed.
            ValueError: if a level is outside 0 to 1.

        Examples:
            >>> key = jax.random.key(0)
            >>> result = mc.rejection_sample(key, jnp.log, mc.Uniform(), 1e5, log_bound=0)
            >>> print(f"{result.quantile(0.25):.1f}")
            0.5
        """
        return checked_sample(self).quantile(q)

    def quantile_estimate(
        self, q: Numbers, *, self_normalize: bool = True, throw: bool = True
    ) -> Estimate:
        """Each coordinate's quantiles at the levels `q`, with their standard errors.

        Args:
            q: a level from 0 to 1, or an array of them, whose axes come first in the result.
            self_normalize: if not, the weight of a tail is taken as its probability, as in
                `WeightedSample.quantile_estimate`.
            throw: on failure, raise `SamplingError` (eager) or give NaN (traced).

        Returns:
            An `Estimate` with the structure of a point.

        Raises:
            SamplingError: if the run had failed.
            ValueError: if a level is outside 0 to 1.

        Examples:
            >>> key = jax.random.key(0)
            >>> result = mc.rejection_sample(key, jnp.log, mc.Uniform(), 1e4, log_bound=0)
            >>> print(f"{result.quantile_estimate(0.25):.1f}")
            0.5 ± 0.0
        """
        sample = checked_sample(self, throw)
        return self._with_own_status(
            sample.quantile_estimate(q, self_normalize=self_normalize, throw=throw)
        )

    def summary(self) -> str:
        """A table of each coordinate's mean, sd, error and quantiles, with diagnostics.

        Returns:
            The text, to print.

        Raises:
            SamplingError: if the run had failed.
            TypeError: if it is traced, or is a batch.

        Examples:
            >>> key = jax.random.key(0)
            >>> result = mc.rejection_sample(key, jnp.log, mc.Uniform(), 1e5, log_bound=0)
            >>> result.summary().split()[:3]
            ['mean', 'sd', 'stderr']
        """
        return checked_sample(self).summary()

    def to_pandas(self) -> Table:
        """A `DataFrame` with a column for each coordinate, and one of weights if there are any.

        Returns:
            A row for each point.

        Raises:
            SamplingError: if the run had failed.
            TypeError: if it is traced, or is a batch.

        Examples:
            >>> key = jax.random.key(0)
            >>> result = mc.rejection_sample(key, jnp.log, mc.Uniform(), 1e5, log_bound=0)
            >>> list(result.to_pandas())
            ['x']
        """
        return checked_sample(self).to_pandas()

    def to_arviz(self, key: PRNGKey | None = None, num_samples: Count | None = None) -> ArvizData:
        """ArviZ's posterior group, of one chain.

        Weighted draws are resampled, by default to their effective size. Exact ones are kept as
        they are, unless `num_samples` is given. ArviZ's `mcse` and `ess` hold only for exact draws
        that are kept. After resampling they leave out the error of the sample itself, so take
        standard errors from `expectation` and `quantile_estimate`.

        Args:
            key: for the resampling; by default a fixed one that no seed gives.
            num_samples: how many draws to keep.

        Returns:
            An `InferenceData`, or from ArviZ 1.0 a `DataTree`.

        Raises:
            SamplingError: if the run had failed.
            TypeError: if it is traced, or is a batch.

        Examples:
            >>> key = jax.random.key(0)
            >>> result = mc.rejection_sample(key, jnp.log, mc.Uniform(), 1e5, log_bound=0)
            >>> result.to_arviz(num_samples=50).posterior["x"].shape
            (1, 50)
        """
        return checked_sample(self).to_arviz(key, num_samples)

    def _with_own_status(self, estimate: Estimate) -> Estimate:
        own = self.status  # type: ignore[attr-defined]
        return estimate._replace(status=jnp.where(own == Status.OK, estimate.status, own))


def checked_sample(result: HasSamples | WeightedSample, throw: bool = True) -> WeightedSample:
    """Raise the failure of a result, or return its weighted sample, which holds any doubt."""
    weighted: WeightedSample = raise_if_failed(result, throw).weighted  # type: ignore[union-attr]
    return weighted
