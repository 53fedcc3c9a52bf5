"""A NumPyro model as a target, a start and a prior."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_data, as_floats, describe, is_table
from jaxmc._core.record import brief_type
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import trace_log_density
from jaxmc._core.types import LogDensity, Points, PRNGKey, PyTree
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import normals
from jaxmc.distributions._custom import Custom
from jaxmc.distributions._distribution import Distribution
from jaxmc.distributions._impl import FIXED_KEY, map_leading
from jaxmc.interop._numpyro.density import ModelDensity
from jaxmc.interop._numpyro.sites import Model, SiteValues
from jaxmc.interop._tables import Observations

_TRIED_STARTS = 256


def from_numpyro(
    model: Callable[..., object], /, *args: PyTree, **kwargs: PyTree
) -> "NumPyroTarget":
    """The posterior of `model(*args, **kwargs)`, on an unconstrained scale.

    Its points are dicts with an entry for each continuous latent site. Discrete sites that are
    marked for enumeration are summed out. A point at which the model is NaN has zero density, and
    the samplers set `Doubt.UNDEFINED_DENSITY` if such points lie near the posterior's mass.

    Args:
        model: a NumPyro model function.
        *args: its arguments.
        **kwargs: its keyword arguments.

    Returns:
        A `NumPyroTarget` with `log_target`, whose normaliser is the evidence; `x0`, a start for
        `laplace_proposal`; `prior`, a proposal; and `constrain(z)`, which gives the model's own
        latent and deterministic sites.

    Raises:
        ValueError: for a latent site that can be neither unconstrained nor summed out, for a
            subsampled plate, or if no latent site is continuous.
        ImportError: if NumPyro is not installed.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(count):
        ...     rate = numpyro.sample("rate", dist.Exponential(1))
        ...     numpyro.sample("count", dist.Poisson(rate), obs=count)
        >>> posterior = mc.from_numpyro(model, 3)
        >>> key = jax.random.key(0)
        >>> draws = mc.rejection_sample(key, posterior.log_target, posterior.prior, 1e4)
        >>> print(f"{draws.expectation(posterior.constrain).value['rate']:.1f}")
        2.0
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function; got {describe(model)}.")

    def as_column(x: PyTree) -> PyTree:
        is_swapped = isinstance(x, np.ndarray) and x.dtype.kind in "iuf" and not x.dtype.isnative
        is_column = is_table(x) and not hasattr(x, "columns")
        return as_data("the model's data", x) if is_column or is_swapped else x

    kwargs = {name: as_column(x) for name, x in kwargs.items()}
    return NumPyroTarget(functools.partial(model, *map(as_column, args), **kwargs))


class NumPyroTarget:
    """A NumPyro model's posterior on the unconstrained scale, which `from_numpyro` returns.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> posterior = mc.from_numpyro(lambda: numpyro.sample("rate", dist.Exponential(1)))
        >>> print(f"{posterior.log_target(posterior.x0):.1f}")
        -1.0
    """

    def __init__(self, model: Model) -> None:
        self._density = ModelDensity(model)

    @property
    def log_target(self) -> LogDensity:
        """The log joint density, Jacobian included, so that its normaliser is the evidence."""
        return self._density.log_joint

    @property
    def x0(self) -> SiteValues:
        """The origin, or if the density is zero there, a point nearby at which it is not."""
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._density.point)
        start: SiteValues = _first_feasible(Partitioned(self.log_target, "model"), zeros)
        return start

    @property
    def prior(self) -> Distribution:
        """The distribution of the latent sites with no data, to use as a proposal."""
        return Custom(self._draw_from_prior, self._density.log_prior)

    def constrain(self, z: Points) -> SiteValues:
        """Map unconstrained values to the model's own latent and deterministic sites.

        Args:
            z: a point, or points with any axes in front.

        Returns:
            A dict of the sites, with the same axes in front.

        Raises:
            ValueError: unless `z` is a dict of the continuous latent sites.

        Examples:
            >>> import numpyro, numpyro.distributions as dist
            >>> posterior = mc.from_numpyro(lambda: numpyro.sample("rate", dist.Exponential(1)))
            >>> print(f"{posterior.constrain({'rate': 0})['rate']:.1f}")
            1.0
        """
        point = self._density.point
        if not isinstance(z, Mapping) or set(z) != set(point):
            raise ValueError(f"z must be a dict of the sites {list(point)}; got {describe(z)}.")
        z = {name: jnp.asarray(as_floats(**{name: z[name]})[0]) for name in point}
        name, like = next(iter(point.items()))
        batch_shape = z[name].shape[: z[name].ndim - like.ndim]
        values: SiteValues = map_leading(self._density.constrain, z, batch_shape)
        return values

    def __repr__(self) -> str:
        return f"NumPyroTarget({brief_type(self._density.point)})"

    def _draw_from_prior(self, key: PRNGKey) -> SiteValues:
        try:
            return self._density.draw(key)
        except NotImplementedError as error:
            raise ValueError(
                "the model's prior is improper, or cannot be drawn from. As the proposal, use "
                "jaxmc.laplace_proposal(target.log_target, target.x0)."
            ) from error


def origin_and_prior(target: NumPyroTarget) -> tuple[SiteValues, Distribution | None]:
    """Return the unconstrained origin, and the prior if it can be drawn from."""
    density: ModelDensity = vars(target)["_density"]
    origin = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), density.point)
    return origin, target.prior if density.has_proper_prior else None


def observations_of(target: NumPyroTarget, draws: SiteValues) -> Observations:
    """Evaluate the log-likelihood of each observation, at draws of the model's own sites."""
    density: ModelDensity = vars(target)["_density"]
    if not isinstance(draws, Mapping) or not set(density.point) <= set(draws):
        raise ValueError(f"the draws lack some of the model's sites, {list(density.point)}.")
    values = density.observe(jax.tree.map(lambda x: x[0], draws)).values
    terms = lax.map(lambda x: density.observe(x).log_likelihoods, draws, batch_size=256)
    return Observations(values, terms)


@cached_jit(staged=True)
def _first_feasible(log_target: Partitioned, origin: SiteValues) -> SiteValues:
    flat, unravel = ravel_pytree(origin)
    program = lax.stop_gradient(trace_log_density("model", lambda x: log_target(unravel(x)), flat))

    def tried(number: Array) -> Array:
        noise = normals(subkey(FIXED_KEY, number), flat.size, flat.dtype)
        return noise * (number / 16).astype(flat.dtype)

    def is_infeasible(number: Array) -> Array:
        return ~jnp.isfinite(program(tried(number))) & (number < _TRIED_STARTS)

    # If none is feasible, the origin lets the next call say that the density is not finite there.
    number = lax.while_loop(is_infeasible, lambda number: number + 1, jnp.int32(0))
    start: SiteValues = unravel(jnp.where(number < _TRIED_STARTS, tried(number), 0))
    return start
