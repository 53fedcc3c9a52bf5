"""Independent Monte Carlo in JAX: exact samplers, importance sampling and integration.

The public API is this module's `__all__`, and those of `jaxmc.random`, `jaxmc.qmc` and
`jaxmc.plot`. Every other module is private.
"""

from jaxmc import plot, qmc, random
from jaxmc._core.doubt import Doubt
from jaxmc._core.estimate import Estimate
from jaxmc._core.status import SamplingError, SamplingWarning, Status
from jaxmc.distributions.categorical import Categorical
from jaxmc.distributions.custom import Custom
from jaxmc.distributions.derived import Joint
from jaxmc.distributions.elementary import Exponential, Normal, Uniform
from jaxmc.distributions.gamma_family import Beta, Gamma, StudentT
from jaxmc.distributions.inversion.distribution import numerical_inverse, truncate
from jaxmc.distributions.mixture import Mixture
from jaxmc.distributions.multivariate import MultivariateNormal, MultivariateStudentT, UniformBall
from jaxmc.distributions.transformed import Transformed
from jaxmc.fitting.fit import FitResult, fit_proposal
from jaxmc.fitting.laplace import laplace_proposal
from jaxmc.fitting.vegas import vegas_proposal
from jaxmc.importance.pareto import ess, psis
from jaxmc.importance.resampling import resample, resample_indices
from jaxmc.importance.sampler import importance_sample
from jaxmc.importance.weighted import WeightedSample
from jaxmc.integration.conditional import rao_blackwellize
from jaxmc.integration.estimators import expectation, hit_or_miss, integrate, log_normalizer
from jaxmc.rejection.adaptive import adaptive_rejection_sample
from jaxmc.rejection.batch import MaskedBatch, rejection_batch
from jaxmc.rejection.bound import find_log_bound
from jaxmc.rejection.result import RejectionResult
from jaxmc.rejection.sampler import rejection_sample
from jaxmc.sequential.filter import FilterResult, particle_filter
from jaxmc.sequential.smc import SMCResult, smc_sample

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "Categorical",
    "Custom",
    "Doubt",
    "Estimate",
    "Exponential",
    "FilterResult",
    "FitResult",
    "Gamma",
    "Joint",
    "MaskedBatch",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Normal",
    "RejectionResult",
    "SMCResult",
    "SamplingError",
    "SamplingWarning",
    "Status",
    "StudentT",
    "Transformed",
    "Uniform",
    "UniformBall",
    "WeightedSample",
    "adaptive_rejection_sample",
    "ess",
    "expectation",
    "find_log_bound",
    "fit_proposal",
    "hit_or_miss",
    "importance_sample",
    "integrate",
    "laplace_proposal",
    "log_normalizer",
    "numerical_inverse",
    "particle_filter",
    "plot",
    "psis",
    "qmc",
    "random",
    "rao_blackwellize",
    "rejection_batch",
    "rejection_sample",
    "resample",
    "resample_indices",
    "smc_sample",
    "truncate",
    "vegas_proposal",
]
