"""What every result that holds draws can do."""

import jax.numpy as jnp

from jaxmc._core.doubt import Judged
from jaxmc._core.estimate import Estimate
from jaxmc._core.status import Checked, Status
from jaxmc._core.tracing.boxes import Table
from jaxmc._core.types import Count, Integrand, Numbers, Point, PRNGKey
from jaxmc.importance._inference import identity
from jaxmc.importance._weighted import WeightedSample
from jaxmc.interop._tables import ArvizData


class Sampled(Judged):
    """A result with a `weighted` sample of its draws."""

    def expectation(self, f: Integrand = identity, *, throw: bool = True) -> Estimate:
        """The mean of `f` under the target, with a standard error for each component."""
        estimate = self._checked_sample(throw).expectation(f, throw=throw)
        own = self.status  # type: ignore[attr-defined]
        return estimate._replace(status=jnp.where(own == Status.OK, estimate.status, own))

    def quantile(self, q: Numbers) -> Point:
        """Each coordinate's quantiles at the levels `q`, whose axes come first."""
        return self._checked_sample(True).quantile(q)

    def summary(self) -> str:
        """A table of each coordinate's mean, sd, error and quantiles, and a verdict."""
        return self._checked_sample(True).summary()

    def to_pandas(self) -> Table:
        """A `DataFrame` with a column for each coordinate, and one of weights if there are any."""
        return self._checked_sample(True).to_pandas()

    def to_arviz(self, key: PRNGKey | None = None, num_samples: Count | None = None) -> ArvizData:
        """ArviZ's posterior group; see `WeightedSample.to_arviz`."""
        return self._checked_sample(True).to_arviz(key, num_samples)

    def _checked_sample(self, throw: bool) -> WeightedSample:
        """Raise the result's own failure. Its doubt travels with the sample."""
        weighted: WeightedSample = Checked._finish(self, throw).weighted  # type: ignore[attr-defined]
        return weighted
