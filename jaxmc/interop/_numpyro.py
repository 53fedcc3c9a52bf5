"""A NumPyro model as a target, a start and a prior."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.compiling.compilation import kernel
from jaxmc._core.conversion import as_data, as_floats, describe, is_table
from jaxmc._core.record import brief_type
from jaxmc._core.tracing.boxes import Boxed
from jaxmc._core.tracing.program import trace_log_density
from jaxmc._core.types import LogDensity, Points, PRNGKey, PyTree
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import normals
from jaxmc.distributions._custom import Custom
from jaxmc.distributions._distribution import Distribution
from jaxmc.distributions._law import FIXED_KEY, map_leading
from jaxmc.distributions._libraries import ForeignLaw
from jaxmc.interop._optional import optional_module

Site: TypeAlias = dict[str, Any]  # NumPyro's record of one statement of a model.
SiteValues: TypeAlias = dict[str, Array]  # By the name of a site.
_TRIED_STARTS = 256


def from_numpyro(
    model: Callable[..., object], /, *args: PyTree, **kwargs: PyTree
) -> "NumPyroTarget":
    """The posterior of `model(*args, **kwargs)`, on an unconstrained scale.

    Its points are dicts with an entry for each latent site, which must be continuous.

    Args:
        model: a NumPyro model function.
        *args: its arguments.
        **kwargs: its keyword arguments.

    Returns:
        An object with `log_target`, whose normaliser is the evidence; `x0`, a start for
        `laplace_proposal`; `prior`, a proposal; and `constrain(z)`, which gives the model's own
        latent and deterministic sites.

    Raises:
        ValueError: for a discrete latent site, a subsampled plate, or no latent site.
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
        return as_data("the model's data", x) if is_table(x) and not hasattr(x, "columns") else x

    data = map(as_column, args), {name: as_column(x) for name, x in kwargs.items()}
    return NumPyroTarget(functools.partial(model, *data[0], **data[1]))


class NumPyroTarget:
    """What `from_numpyro` returns. All but `constrain` are on the unconstrained scale."""

    def __init__(self, model: Callable[[], object]) -> None:
        self._model, self._numpyro = model, optional_module("numpyro", "from_numpyro")
        self._util = optional_module("numpyro.infer.util", "from_numpyro")
        self._point = jax.eval_shape(lambda: self._unconstrain(self._prototype()))
        if not self._point:
            raise ValueError("model has no latent sites: every numpyro.sample has an obs=.")

    @property
    def log_target(self) -> LogDensity:
        """The log joint density, Jacobian included, so that its normaliser is the evidence."""
        return lambda z: -self._util.potential_energy(self._model, (), {}, z)

    @property
    def x0(self) -> SiteValues:
        """The origin, or if the density is zero there, a point nearby at which it is not."""
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._point)
        start: SiteValues = _first_feasible(Boxed(self.log_target, "model"), zeros)
        return start

    @property
    def prior(self) -> Distribution:
        """The law of the latent sites with no data, to use as a proposal."""
        return Custom(self._draw_from_prior, self._log_prior)

    def constrain(self, z: Points) -> SiteValues:
        """The latent and deterministic sites at a point, or at each point of a batch."""
        if not isinstance(z, Mapping) or set(z) != set(self._point):
            raise ValueError(
                f"z must be a dict of the sites {list(self._point)}; got {describe(z)}."
            )
        z = {name: jnp.asarray(as_floats(**{name: z[name]})[0]) for name in self._point}
        name, like = next(iter(self._point.items()))
        values: SiteValues = map_leading(
            self._constrain, z, z[name].shape[: z[name].ndim - like.ndim]
        )
        return values

    def __repr__(self) -> str:
        return f"NumPyroTarget({brief_type(self._point)})"

    def _constrain(self, z: SiteValues) -> SiteValues:
        values = self._util.constrain_fn(self._model, (), {}, z, return_deterministic=True)
        return dict(jax.tree.map(jnp.asarray, values))

    def _latent_sites(self, model: Callable[[], object]) -> dict[str, Site]:
        trace = self._numpyro.handlers.trace(model).get_trace()
        return {name: site for name, site in trace.items() if _is_latent(site)}

    def _bijection(self, site: Site) -> ForeignLaw:
        return self._numpyro.distributions.biject_to(site["fn"].support)

    def _unconstrain(self, sites: dict[str, Site]) -> SiteValues:
        return {name: self._bijection(site).inv(site["value"]) for name, site in sites.items()}

    def _prototype(self) -> dict[str, Site]:
        """The sites at the origin, which needs no draw from a prior that may be improper."""

        def at_origin(site: Site) -> Array | None:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"the plate {site['name']!r} takes a random subsample, so the model has no "
                    "fixed density. Leave out subsample_size."
                )
            if not _is_latent(site):
                return None
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"the latent site {site['name']!r} is discrete, and from_numpyro needs "
                    "continuous ones. Sum it out, as numpyro.distributions.MixtureSameFamily does, "
                    "or pass its value as obs=."
                )
            onto, shape = self._bijection(site), site["fn"].shape(site["kwargs"]["sample_shape"])
            return jnp.asarray(onto(jnp.zeros(onto.inverse_shape(shape))))

        handlers = self._numpyro.handlers
        return self._latent_sites(
            handlers.substitute(handlers.seed(self._model, 0), substitute_fn=at_origin)
        )

    def _draw_from_prior(self, key: PRNGKey) -> SiteValues:
        try:
            return self._unconstrain(
                self._latent_sites(self._numpyro.handlers.seed(self._model, key))
            )
        except NotImplementedError as error:
            raise ValueError(
                "the model's prior is improper, or cannot be drawn from. As the proposal, use "
                "jaxmc.laplace_proposal(target.log_target, target.x0)."
            ) from error

    def _log_prior(self, z: SiteValues) -> Array:
        """Without any mask or scale of the model's, which the draws know nothing of."""
        x = self._util.constrain_fn(self._model, (), {}, z)
        sites = self._latent_sites(self._numpyro.handlers.substitute(self._model, data=x))

        def of_site(name: str) -> Array:
            law = sites[name]["fn"]
            while isinstance(law, self._numpyro.distributions.MaskedDistribution):
                law = law.base_dist
            volume = self._bijection(sites[name]).log_abs_det_jacobian(z[name], x[name])
            return jnp.sum(law.log_prob(x[name])) + jnp.sum(volume)

        return jnp.asarray(sum(map(of_site, sites)))


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


@kernel(staged=True)
def _first_feasible(log_target: Boxed, origin: SiteValues) -> SiteValues:
    flat, unravel = ravel_pytree(origin)
    height = lax.stop_gradient(trace_log_density("model", lambda x: log_target(unravel(x)), flat))

    def tried(number: Array) -> Array:
        return normals(subkey(FIXED_KEY, number), flat.size, flat.dtype) * (number / 16).astype(
            flat.dtype
        )

    def is_infeasible(number: Array) -> Array:
        return ~jnp.isfinite(height(tried(number))) & (number < _TRIED_STARTS)

    # With none, the origin lets the next call say that the density is not finite there.
    number = lax.while_loop(is_infeasible, lambda number: number + 1, jnp.int32(0))
    start: SiteValues = unravel(jnp.where(number < _TRIED_STARTS, tried(number), 0))
    return start
