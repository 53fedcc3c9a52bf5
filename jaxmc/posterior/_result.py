"""The result of `sample_posterior`."""

import weakref
from collections.abc import Callable, MutableMapping

import numpy as np
from jax import Array

from jaxmc._core.doubt import Doubt, explain
from jaxmc._core.estimate import Estimate
from jaxmc._core.formatting import formatted
from jaxmc._core.record import brief
from jaxmc._core.status import Status, is_traced, status_name
from jaxmc._core.types import Count, Integrand, LogDensity, Points, PRNGKey
from jaxmc.adaptive._proposal import LearnedProposal
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._weighted import WeightedSample, checked_sample, equally_weighted
from jaxmc.interop._numpyro.target import NumPyroTarget, observations_of
from jaxmc.interop._tables import ArvizData, as_posterior
from jaxmc.posterior._routes import LEARNING_DOUBTS

# The NumPyro model that each result came from. It is code, so it stays out of pytrees and pickles.
MODELS: MutableMapping["PosteriorResult", NumPyroTarget] = weakref.WeakKeyDictionary()


class PosteriorResult(HasSamples):
    """Weighted draws from a posterior, its evidence, and the proposal that was learned for it.

    It has the methods of a `WeightedSample`.

    Attributes:
        weighted: the draws, as a `WeightedSample`. For a NumPyro model they are its own latent and
            deterministic sites.
        log_normalizer: an `Estimate` of the log of the target's integral, which is the evidence.
        proposal: the `LearnedProposal` that made the draws. For a NumPyro model its points are
            unconstrained, as those of the model's `log_target` are.
        num_evals: the evaluations of the target, as a float. One with its gradient counts once.
        num_tempering_runs: the number of tempered SMC runs, which is 0 if Laplace's approximation
            was good enough.
        status: `ZERO_WEIGHTS` if no point with a positive density was found.
        doubt: `Doubt` flags, which `weighted` and `log_normalizer` share.

    Examples:
        >>> result = mc.sample_posterior(jax.random.key(0), lambda x: -0.5 * (x - 3) ** 2, 0)
        >>> print(f"{result.expectation().value:.1f} {result.log_normalizer.value:.1f}")
        3.0 0.9
    """

    weighted: WeightedSample
    log_normalizer: Estimate
    proposal: LearnedProposal
    num_evals: Array
    num_tempering_runs: Array
    status: Array
    doubt: Array
    _tempered: tuple[Array, Array]  # Tempering's estimate of log Z, and its standard error.
    _uncovered: Array  # The fraction of the mass that the draws lack.

    @property
    def method(self) -> str | np.ndarray:
        """The route that was taken: "laplace" or "tempering", or for a batch an array of these."""
        if is_traced(self.num_tempering_runs):
            raise TypeError("method is text, so it cannot be traced. Use num_tempering_runs.")
        names = np.where(np.asarray(self.num_tempering_runs) > 0, "tempering", "laplace")
        return names if names.ndim else str(names)

    @property
    def samples(self) -> Points:
        """The points. They follow the posterior only with their `weights`."""
        return self.weighted.samples

    @property
    def log_weights(self) -> Array:
        """The unnormalised log weight of each point."""
        return self.weighted.log_weights

    @property
    def weights(self) -> Array:
        """The weights, which sum to 1."""
        return self.weighted.weights

    @property
    def ess(self) -> Array:
        """The effective sample size of the weights."""
        return self.weighted.ess

    @property
    def pareto_k(self) -> Array:
        """The shape of the weights' tail; see `jaxmc.psis`."""
        return self.weighted.pareto_k

    def map(self, f: Integrand) -> WeightedSample:
        """The weighted sample of `f(x)`, as `WeightedSample.map` gives it.

        Args:
            f: a function of one point that returns an array or a pytree of them.

        Returns:
            A `WeightedSample` with the same weights.

        Raises:
            SamplingError: if the run had failed.

        Examples:
            >>> result = mc.sample_posterior(jax.random.key(0), lambda x: -0.5 * (x - 3) ** 2, 0)
            >>> print(f"{result.map(lambda x: 2 * x).expectation().value:.0f}")
            6
        """
        return checked_sample(self).map(f)

    def reweight(self, log_ratio_fn: LogDensity) -> WeightedSample:
        """The sample for another target, as `WeightedSample.reweight` gives it.

        Args:
            log_ratio_fn: the log of the new density over the old, at one point.

        Returns:
            A `WeightedSample` with the same points.

        Raises:
            SamplingError: if the run had failed, a new weight is NaN, or all are zero.

        Examples:
            >>> result = mc.sample_posterior(jax.random.key(0), lambda x: -0.5 * (x - 3) ** 2, 0)
            >>> print(f"{result.reweight(lambda x: 0.5 * x).expectation().value:.1f}")
            3.5
        """
        return checked_sample(self).reweight(log_ratio_fn)

    def smoothed(self) -> WeightedSample:
        """The sample with Pareto smoothed weights, as `WeightedSample.smoothed` gives it.

        Returns:
            A `WeightedSample` with the same points.

        Raises:
            SamplingError: if the run had failed.

        Examples:
            >>> result = mc.sample_posterior(jax.random.key(0), lambda x: -0.5 * (x - 3) ** 2, 0)
            >>> print(f"{result.smoothed().expectation().value:.1f}")
            3.0
        """
        return checked_sample(self).smoothed()

    def to_arviz(
        self,
        key: PRNGKey | None = None,
        num_samples: Count | None = None,
        *,
        model: NumPyroTarget | None = None,
    ) -> ArvizData:
        """Resampled draws for ArviZ, as `WeightedSample.to_arviz` gives them.

        For a NumPyro model it adds the groups `log_likelihood` and `observed_data`, which
        `arviz.loo` and `arviz.compare` need. They hold each observed site, but no `factor`, and no
        site that depends on a discrete one that was summed out.

        Args:
            key: for the resampling; by default a fixed one that no seed gives.
            num_samples: by default the effective sample size.
            model: what `from_numpyro` returned. The result of an eager call remembers it, but one
                that came out of `jit`, a batch or a pickle does not.

        Returns:
            An `InferenceData`, or from ArviZ 1.0 a `DataTree`.

        Raises:
            SamplingError: if the run had failed.
            TypeError: if it is traced, or is a batch.

        Examples:
            >>> import numpyro, numpyro.distributions as dist
            >>> def model(y):
            ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)
            >>> posterior = mc.from_numpyro(model, jnp.array([0.5, 1.5, 1.0]))
            >>> result = mc.sample_posterior(jax.random.key(0), posterior)
            >>> result.to_arviz(num_samples=50).log_likelihood["y"].shape
            (1, 50, 3)
        """
        model = MODELS.get(self) if model is None else model
        if not isinstance(model, NumPyroTarget | None):
            raise TypeError(f"model must be what from_numpyro returns; got {type(model).__name__}.")
        draws, normalizer = equally_weighted(self, key, num_samples)
        observations = None if model is None else observations_of(model, draws)
        return as_posterior(draws, normalizer, observations)

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.ZERO_WEIGHTS:
            return (
                "log_target was -inf or NaN wherever it was tried. Check the data for NaN, start "
                "where it is finite, and pass support= for constrained parameters. If it has huge "
                "terms that cancel, enable x64."
            )
        return super()._explain(status, value_of)

    def _explain_doubt(self, doubt: Doubt) -> str:
        findings = []
        if doubt & (Doubt.COLLAPSED | Doubt.HEAVY_TAIL):
            findings.append(
                f"the best proposal that was learned gave uneven weights (ESS {self.ess:,.0f}, "
                f"Pareto k {self.pareto_k:.2f})"
            )
        if doubt & Doubt.DISAGREEMENT:
            own = formatted(self.log_normalizer.value, self.log_normalizer.stderr)
            other = formatted(*self._tempered) if np.isfinite(self._tempered[0]) else "no estimate"
            findings.append(f"tempering, which gave {other}, did not confirm log Z = {own}")
        if doubt & Doubt.MISSED_MASS:
            findings.append(
                "the draws lack mass that was seen at a mode, in a funnel or from the start "
                f"({self._uncovered:.2g} times their own total)"
            )
        if not findings:
            return super()._explain_doubt(doubt)
        others = doubt & ~LEARNING_DOUBTS
        return (
            f"this result is unreliable, because {', and '.join(findings)}. Check that the "
            "posterior is proper. A reparameterisation that makes it more nearly normal may help, "
            "as may x64 for a deep funnel. Otherwise use jaxmc.smc_sample with many particles, or "
            "MCMC."
        ) + (f" Also, {explain(others)}" if others else "")

    def _shown(self) -> dict[str, str]:
        shown = {"log_normalizer": brief(self.log_normalizer), "num_evals": brief(self.num_evals)}
        if isinstance(self.status, Array) and not is_traced(self):
            methods = "|".join(np.unique(self.method))
            shown = {"method": repr(methods), "ess": brief(self.ess), **shown}
            if not self.status.ndim:
                shown["log_normalizer"] = f"{self.log_normalizer}"
                shown |= {"ess": f"{self.ess:,.0f}", "num_evals": f"{self.num_evals:,.0f}"}
        return self._with_doubt({**shown, "status": status_name(self.status)})
