"""Independent Monte Carlo in JAX: exact samplers, importance sampling and integration.

The public API is this module's `__all__`, and those of `jaxmc.random`, `jaxmc.qmc`,
`jaxmc.plot` and `jaxmc.types`. Every other module has an underscore in its path, and is private.
"""

from jaxmc import _moved, plot, qmc, random, types
from jaxmc._core.doubt import Doubt
from jaxmc._core.estimate import Estimate
from jaxmc._core.pool import pool
from jaxmc._core.status import SamplingError, SamplingWarning, Status
from jaxmc.adaptive._proposal import LearnedProposal
from jaxmc.distributions._brownian import BrownianMotion
from jaxmc.distributions._categorical import Categorical
from jaxmc.distributions._copula import GaussianCopula
from jaxmc.distributions._custom import Custom
from jaxmc.distributions._dirichlet import Dirichlet
from jaxmc.distributions._distribution import Distribution
from jaxmc.distributions._elementary import Exponential, Normal, Uniform
from jaxmc.distributions._gamma_family import Beta, Gamma, StudentT
from jaxmc.distributions._joint import Joint
from jaxmc.distributions._mixture import Mixture
from jaxmc.distributions._multivariate import MultivariateNormal, MultivariateStudentT, UniformBall
from jaxmc.distributions._product import Product
from jaxmc.distributions._scipy import SciPyDistribution, from_scipy
from jaxmc.distributions._skewed import Gumbel, LogNormal, Weibull
from jaxmc.distributions._transformed import Transformed
from jaxmc.envelope._box_envelope import BoxEnvelope, box_envelope
from jaxmc.fitting._fit import FitResult, fit_proposal
from jaxmc.fitting._laplace import laplace_proposal
from jaxmc.fitting._laplace_distribution import LaplaceProposal
from jaxmc.fitting._vegas import VegasGrid, vegas_proposal
from jaxmc.gaussian._probability import gaussian_log_probability
from jaxmc.gaussian._truncated import truncated_gaussian_sample
from jaxmc.importance._pareto import ess, psis
from jaxmc.importance._resampling import resample, resample_indices
from jaxmc.importance._sampler import importance_sample
from jaxmc.importance._weighted import WeightedSample
from jaxmc.integration._conditional import rao_blackwellize
from jaxmc.integration._estimators import expectation, hit_or_miss, integrate, log_normalizer
from jaxmc.interop._numpy import from_numpy
from jaxmc.interop._numpyro.target import NumPyroTarget, from_numpyro
from jaxmc.inversion._numerical_inverse import NumericalInverse, numerical_inverse, truncate
from jaxmc.posterior._acceptance import AcceptanceResult, log_acceptance_rate
from jaxmc.posterior._result import PosteriorResult
from jaxmc.posterior._sample import sample_posterior
from jaxmc.rare._event import rare_event
from jaxmc.rare._result import RareEventResult
from jaxmc.rejection._adaptive import adaptive_rejection_sample
from jaxmc.rejection._batch import MaskedBatch, rejection_batch
from jaxmc.rejection._bound import find_log_bound
from jaxmc.rejection._result import RejectionResult
from jaxmc.rejection._sampler import rejection_sample
from jaxmc.rejection._where import sample_where
from jaxmc.sequential._filter import FilterResult, particle_filter
from jaxmc.sequential._filter_state import FilterInfo, FilterState
from jaxmc.sequential._smc import SMCResult, smc_sample
from jaxmc.sequential._smoother import SmootherResult, particle_smoother
from jaxmc.sequential._stepped_filter import ParticleFilter

_moved.keep_old_paths()

__version__ = "0.2.0"

__all__ = [
    "AcceptanceResult",
    "Beta",
    "BoxEnvelope",
    "BrownianMotion",
    "Categorical",
    "Custom",
    "Dirichlet",
    "Distribution",
    "Doubt",
    "Estimate",
    "Exponential",
    "FilterInfo",
    "FilterResult",
    "FilterState",
    "FitResult",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "Joint",
    "LaplaceProposal",
    "LearnedProposal",
    "LogNormal",
    "MaskedBatch",
    "Mixture",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Normal",
    "NumPyroTarget",
    "NumericalInverse",
    "ParticleFilter",
    "PosteriorResult",
    "Product",
    "RareEventResult",
    "RejectionResult",
    "SMCResult",
    "SamplingError",
    "SamplingWarning",
    "SciPyDistribution",
    "SmootherResult",
    "Status",
    "StudentT",
    "Transformed",
    "Uniform",
    "UniformBall",
    "VegasGrid",
    "Weibull",
    "WeightedSample",
    "adaptive_rejection_sample",
    "box_envelope",
    "ess",
    "expectation",
    "find_log_bound",
    "fit_proposal",
    "from_numpy",
    "from_numpyro",
    "from_scipy",
    "gaussian_log_probability",
    "hit_or_miss",
    "importance_sample",
    "integrate",
    "laplace_proposal",
    "log_acceptance_rate",
    "log_normalizer",
    "numerical_inverse",
    "particle_filter",
    "particle_smoother",
    "plot",
    "pool",
    "psis",
    "qmc",
    "random",
    "rao_blackwellize",
    "rare_event",
    "rejection_batch",
    "rejection_sample",
    "resample",
    "resample_indices",
    "sample_posterior",
    "sample_where",
    "smc_sample",
    "truncate",
    "truncated_gaussian_sample",
    "types",
    "vegas_proposal",
]
