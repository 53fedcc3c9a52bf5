"""One run of a NumPyro model, at given unconstrained values or at draws from its prior.

NumPyro's `scan` and `cond` run their bodies apart from the enclosing handlers, except for
`substitute`. They then replay the body's sites, marked `_control_flow_done`, with the values of all
iterations stacked. So whatever needs a site's own iteration is computed when its value is
substituted, and is carried out of the body in the site's `intermediates`.
"""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.types import PRNGKey
from jaxmc._kernels.bits import typed_key
from jaxmc.distributions._impl import FIXED_KEY
from jaxmc.distributions._libraries import ForeignDistribution
from jaxmc.interop._numpyro.unconstrained import (
    constrain,
    distributions,
    unconstrained,
    unwrap,
    without_masks,
)
from jaxmc.interop._optional import optional_module

Model: TypeAlias = Callable[[], object]
Site: TypeAlias = dict[str, Any]  # NumPyro's record of one statement of a model.
SiteValues: TypeAlias = dict[str, Array]  # The keys are the names of sites.
# A chooser gives a latent site its value, which is unconstrained unless the site is discrete.
Chooser: TypeAlias = Callable[[Site], Array]

MISSING_SUFFIX = "_unobserved"  # The end of the name of the latent site that `obs_mask` adds.
_SCAN_INDEX = "_scan_current_index"  # The key under which a scan records its iteration.
_WITH_ATOMS = ("Hurdle", "ZeroInflated", "Censored")  # Parts of the names of NumPyro's classes.


class Latent(NamedTuple):
    """What a run records at a continuous latent site, before any mask or scale is applied."""

    z: Array
    log_density: Array  # The density of z, for each element of the unwrapped distribution's batch.
    log_jacobian: Array
    is_at_edge: Array


class Scan(NamedTuple):
    """The `numpyro.contrib.control_flow.scan` that holds a site."""

    number: int
    is_reversed: bool


class Run(NamedTuple):
    """The sites of one run, and the scan that holds each of those that are inside one."""

    sites: dict[str, Site]
    scans: dict[str, Scan]

    @property
    def latents(self) -> dict[str, Latent]:
        """The continuous latent sites."""
        recorded = {name: site.get("intermediates") for name, site in self.sites.items()}
        return {name: x for name, x in recorded.items() if isinstance(x, Latent)}

    @property
    def point(self) -> SiteValues:
        """The unconstrained values. Those inside a scan are in the order of its iterations."""
        return {name: self.in_run_order(name, x.z) for name, x in self.latents.items()}

    def in_run_order(self, name: str, stacked: Array) -> Array:
        return stacked[::-1] if name in self.scans and self.scans[name].is_reversed else stacked

    def is_missing_data(self, name: str) -> bool:
        """Return whether `obs_mask` made this site, to stand for the missing observations."""
        return (
            name.endswith(MISSING_SUFFIX)
            and name.removesuffix(MISSING_SUFFIX) + "_observed" in self.sites
        )

    def log_terms(self, name: str, *, of_prior: bool) -> tuple[Array, Array]:
        """Return a sample site's terms of the log density, and which of them are not masked.

        Both have the site's batch shape. A mask or a scale multiplies the log density of the
        constrained value, and never the Jacobian. The prior has neither, because its draws do not.
        """
        site = self.sites[name]
        inner, mask = unwrap(site["fn"])
        regrouped = site["fn"].event_dim - inner.event_dim  # Axes that `to_event` moved.
        event_axes = tuple(range(-regrouped, 0))
        scale = 1 if site["scale"] is None else site["scale"]
        is_active = mask if isinstance(mask, bool) else jnp.any(mask, event_axes)
        if site["is_observed"]:
            terms = scale * site["fn"].log_prob(jnp.asarray(site["value"]))
            return terms, jnp.broadcast_to(is_active, terms.shape)

        if (latent := self.latents.get(name)) is not None:
            terms, log_jacobian = latent.log_density, latent.log_jacobian
        else:
            terms, log_jacobian = inner.log_prob(site["value"]), jnp.zeros(())
        # At an observed entry, nothing uses the stand-in for a missing one. Its own density
        # integrates to one, whereas a masked density would be flat and have no integral.
        keeps_density = of_prior or self.is_missing_data(name)
        if not of_prior and (site["scale"] is not None or not (mask is True or keeps_density)):
            weight = jnp.where(mask, jnp.expand_dims(scale, event_axes), int(keeps_density))
            terms = weight * jnp.where(weight == 0, 0, terms) + (1 - weight) * log_jacobian
        terms = jnp.sum(terms, event_axes)
        return terms, jnp.broadcast_to(is_active | keeps_density, terms.shape)


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_discrete(site: Site) -> bool:
    return bool(site["fn"].support.is_discrete)


def scan_index(site: Site) -> Array | None:
    """Return the number of the iteration, while a site inside a scan is being given its value."""
    index: Array | None = site["infer"].get(_SCAN_INDEX)
    return index


def full_shape(site: Site) -> tuple[int, ...]:
    return tuple(site["fn"].shape(site["kwargs"]["sample_shape"]))


def run_model(
    model: Model, choose: Chooser, *, of_prior: bool = False, inward: bool = False
) -> Run:
    """Run the model with the latent values that `choose` gives.

    Args:
        model: a function of no arguments.
        choose: gives the value of each latent site, as the model reaches it.
        of_prior: also remove the masks that are inside a transformed distribution or a mixture.
        inward: move values that rounded onto an edge of their support a little way inside.
    """
    numpyro = optional_module("numpyro", "from_numpyro")
    scans: dict[str, Scan] = {}
    loops: list[Scan | None] = []  # One for each scan so far, and None for each cond.
    running: list[Scan | None] = []

    def substitute(site: Site) -> Array | None:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"the plate {site['name']!r} takes a random subsample, so the model has no "
                "fixed density. Leave out subsample_size."
            )
        if not is_latent(site):
            return None
        if not any(running):  # An earlier scan may have written into a dict that sites share.
            site["infer"] = {k: x for k, x in site["infer"].items() if k != _SCAN_INDEX}
        if is_discrete(site):
            return choose(site)
        inner = unwrap(site["fn"])[0]
        inner = without_masks(inner) if of_prior else inner
        z = choose(site)
        x, log_jacobian, is_at_edge = constrain(inner.support, z, inward)
        log_density = unconstrained(inner).log_density(z, x, log_jacobian)
        shape = x.shape[: x.ndim - inner.event_dim]
        # NumPyro's scan and cond hand back this field with the value, stacked in the same way.
        log_density = jnp.broadcast_to(log_density, shape)
        log_jacobian = jnp.broadcast_to(log_jacobian, shape)
        site["intermediates"] = Latent(z, log_density, log_jacobian, is_at_edge)
        return x

    class RecordScans(numpyro.primitives.Messenger):  # type: ignore[name-defined,misc]
        def process_message(self, site: Site) -> None:
            if site["type"] == "control_flow":
                is_scan = site["fn"].__name__ == "scan_wrapper"
                # A scan's arguments are its body, init, xs, length and reverse.
                loops.append(Scan(len(loops), bool(site["args"][4])) if is_scan else None)
                running.append(loops[-1])
            elif site.get("_control_flow_done") and (loop := loops[-1]) is not None:
                scans[site["name"]] = loop

        def postprocess_message(self, site: Site) -> None:
            if site["type"] == "control_flow":
                running.pop()

    handlers = numpyro.handlers
    with jax.numpy_rank_promotion("allow"):
        substituted = handlers.substitute(_seeded(model), substitute_fn=substitute)
        return Run(dict(handlers.trace(RecordScans(substituted)).get_trace()), scans)


def trace_at(model: Model, values: SiteValues) -> dict[str, Site]:
    """Run the model at constrained values of its continuous latent sites, and any discrete ones."""

    def substitute(site: Site) -> Array | None:
        return origin(site) if is_latent(site) and is_discrete(site) else None

    handlers = optional_module("numpyro", "from_numpyro").handlers
    fixed = handlers.substitute(
        handlers.substitute(_seeded(model), substitute_fn=substitute), values
    )
    with jax.numpy_rank_promotion("allow"):
        return dict(handlers.trace(fixed).get_trace())


def _seeded(model: Model) -> Model:
    """Only a `param` or a module takes the key, and so gets the same initial value in every run."""
    seed = optional_module("numpyro", "from_numpyro").handlers.seed
    key = typed_key(FIXED_KEY, default_kind=True)
    seeded: Model = seed(model, key, hide_types=["sample", "plate", "control_flow"])
    return seeded


def value_in(point: Mapping[str, Array]) -> Chooser:
    """Take each continuous site's value from a point."""

    def choose(site: Site) -> Array:
        if site["name"] not in point:
            raise ValueError(f"the point has no entry for the latent site {site['name']!r}.")
        z, index = jnp.asarray(point[site["name"]]), scan_index(site)
        z = z.astype(jnp.result_type(z, float))
        return z if index is None else z[index]

    return choose


def draw_with(key: PRNGKey) -> Chooser:
    """Draw each site from its prior, given the earlier ones."""

    def choose(site: Site) -> Array:
        own, index = jax.random.fold_in(key, zlib.crc32(site["name"].encode())), scan_index(site)
        own = own if index is None else jax.random.fold_in(own, index)
        inner, shape = unwrap(site["fn"])[0], full_shape(site)
        batch_shape = shape[: len(shape) - inner.event_dim]
        if is_discrete(site):
            return jnp.asarray(inner.expand(batch_shape).sample(own))
        return unconstrained(inner).draw(own, batch_shape)

    return choose


def origin(site: Site) -> Array:
    """Choose zero, or a feasible discrete value, with no draw from a prior that may be improper."""
    inner = unwrap(site["fn"])[0]
    if is_discrete(site):
        return jnp.asarray(inner.support.feasible_like(jnp.zeros(full_shape(site)))).astype(int)
    return jnp.zeros(_bijection(site["name"], inner).inverse_shape(full_shape(site)))


def _bijection(name: str, distribution: ForeignDistribution) -> ForeignDistribution:
    family = type(distribution).__name__
    if any(part in family for part in _WITH_ATOMS):
        raise ValueError(
            f"the latent site {name!r} is {family}, which gives single values a probability of "
            "their own and so has no density. Write it with an enumerated Bernoulli site."
        )
    try:
        return distributions().biject_to(distribution.support)
    except NotImplementedError as error:
        raise ValueError(
            f"the latent site {name!r} is {family}, whose support NumPyro cannot map to an "
            "unconstrained scale. Reparameterise it with numpyro.handlers.reparam."
        ) from error
