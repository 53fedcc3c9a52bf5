"""The log densities of a NumPyro model on the unconstrained scale, and the checks on the model."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters.partial_eval import dce_jaxpr

from jaxmc._core.status import is_traced, missing_unless
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Shapes
from jaxmc._kernels.bits import subkey, typed_key
from jaxmc._kernels.variates import normals, uniforms
from jaxmc._proposals.undefined import reject_undefined
from jaxmc.distributions._impl import FIXED_KEY
from jaxmc.interop._numpyro import sites
from jaxmc.interop._numpyro.enumeration import Enumeration, Tables, possible_values, value_at
from jaxmc.interop._numpyro.sites import Chooser, Model, Run, Site, SiteValues, run_model
from jaxmc.interop._numpyro.unconstrained import unwrap
from jaxmc.interop._tables import Observations

# A log density that changes by more than this, when a value on an edge of its support is moved
# inside, depends on digits that the floating-point type has lost.
_EDGE_TOLERANCE = 0.002
_NUM_TRIALS = 32  # Random joint values of the discrete sites, at which the tables are checked.


class ModelDensity:
    """A model's densities over its continuous latent sites, with the discrete ones summed out.

    Attributes:
        point: the shapes of the unconstrained values.
    """

    point: Shapes

    def __init__(self, model: Model) -> None:
        self._model = model
        sizes: dict[str, int] = {}

        def choose(site: Site) -> Array:
            if sites.is_discrete(site):
                sizes[site["name"]] = _number_of_values(site)
            return sites.origin(site)

        def inspect() -> SiteValues:
            run = run_model(model, choose)
            self._enumeration = Enumeration.plan(run, sizes)
            return run.point

        self.point = jax.eval_shape(inspect)
        if not self.point:
            raise ValueError(
                "model has no latent sites that are continuous, so there is nothing to sample."
            )
        if sizes:
            self._enumeration = self._enumeration._replace(parents_of=self._find_parents())
        self._is_factorised = not sizes or self._check_factorisation()

    def log_joint(self, z: SiteValues) -> Array:
        """Return the log density of the latent values and the data, or -inf if it is undefined."""
        value, is_at_edge = self._evaluate(z)
        fixed = lax.stop_gradient(value)
        inward = lax.stop_gradient(self._evaluate(lax.stop_gradient(z), inward=True)[0])
        rounding = 16 * jnp.finfo(value.dtype).eps * jnp.minimum(jnp.abs(fixed), jnp.abs(inward))
        is_unreliable = is_at_edge & (jnp.abs(inward - fixed) > _EDGE_TOLERANCE + rounding)
        value = reject_undefined(value, is_at_edge, is_unreliable)
        # This NaN comes after the rejection, so that a sampler reports it.
        return missing_unless(jnp.asarray(self._is_factorised), value)

    def log_prior(self, z: SiteValues) -> Array:
        """Return the log density of what `draw` returns, or -inf if it is undefined."""
        value = self._evaluate(z, of_prior=True)[0]
        return reject_undefined(value, False, False)

    def draw(self, key: Array) -> SiteValues:
        return run_model(self._model, sites.draw_with(key), of_prior=True).point

    @functools.cached_property
    def has_proper_prior(self) -> bool:
        try:
            jax.eval_shape(lambda: self.draw(typed_key(FIXED_KEY, default_kind=True)))
        except NotImplementedError:
            return False
        return True

    def observe(self, values: SiteValues) -> Observations:
        """Return the observed sites, given constrained values of the continuous latent ones.

        A `factor` is left out, and so is a site whose density depends on a discrete latent one.
        """
        trace = sites.trace_at(self._model, {name: values[name] for name in self.point})
        observed = {
            name: site
            for name, site in trace.items()
            if site["type"] == "sample"
            and site["is_observed"]
            and not site["infer"].get("is_auxiliary")
            and not self._enumeration.parents_of.get(name)
        }
        data = {name: jnp.asarray(site["value"]) for name, site in observed.items()}
        with jax.numpy_rank_promotion("allow"):
            return Observations(data, {n: observed[n]["fn"].log_prob(y) for n, y in data.items()})

    def constrain(self, z: SiteValues) -> SiteValues:
        """Return the continuous latent sites, and deterministic ones that need no discrete site."""

        def values(indices: dict[str, Array]) -> SiteValues:
            run = self._run(z, lambda site: value_at(site, indices[site["name"]]))
            return {
                name: jax.tree.map(jnp.asarray, site["value"])
                for name, site in run.sites.items()
                if name in z or site["type"] == "deterministic"
            }

        first = dict.fromkeys(self._enumeration.variables, jnp.int32(0))
        if not first:
            return values(first)
        parents = _inputs_used(values, first)
        return {name: x for name, x in values(first).items() if not parents[name]}

    def _find_parents(self) -> dict[str, frozenset[str]]:
        """Find the discrete sites that each site's terms depend on. It must be in their plates."""
        enumeration, z = self._enumeration, jax.tree.map(jnp.zeros_like, self.point)

        def terms(indices: dict[str, Array]) -> Tables:
            with jax.numpy_rank_promotion("allow"):
                return self._terms(z, lambda site: value_at(site, indices[site["name"]]))[0]

        parents = _inputs_used(terms, dict.fromkeys(enumeration.variables, jnp.int32(0)))
        for name, own in parents.items():
            for parent in own:
                if not enumeration.variables[parent].plates <= enumeration.plates_of[name]:
                    raise ValueError(
                        f"the discrete site {parent!r} cannot be summed out, because {name!r} "
                        "depends on it from outside its plate or scan."
                    )
        return parents

    def _run(self, z: SiteValues, discrete: Chooser, **options: bool) -> Run:
        def choose(site: Site) -> Array:
            return discrete(site) if sites.is_discrete(site) else sites.value_in(z)(site)

        return run_model(self._model, choose, **options)

    def _terms(
        self, z: SiteValues, discrete: Chooser, *, of_prior: bool = False, inward: bool = False
    ) -> tuple[Tables, Tables, Array]:
        """Return each site's terms by plate, which are not masked, and whether z is at an edge."""
        run = self._run(z, discrete, of_prior=of_prior, inward=inward)
        terms, is_active = {}, {}
        for name, site in run.sites.items():
            if sites.is_latent(site) or (site["type"] == "sample" and not of_prior):
                own, active = run.log_terms(name, of_prior=of_prior)
                terms[name] = self._enumeration.by_plate(run, name, own)
                is_active[name] = self._enumeration.by_plate(run, name, active) > 0
        edges = [jnp.any(latent.is_at_edge) for latent in run.latents.values()]
        return terms, is_active, jnp.any(jnp.stack(edges))

    def _evaluate(self, z: SiteValues, **options: bool) -> tuple[Array, Array]:
        """Return the sum of the terms, and whether a value rounded onto an edge of its support."""
        enumeration = self._enumeration
        with jax.numpy_rank_promotion("allow"):
            tables, is_active, is_at_edge = enumeration.tabulate(
                lambda discrete: self._terms(z, discrete, **options)
            )
            # An entry that is masked throughout, such as padding, would count once for each value.
            excess = sum(
                math.log(variable.size) * jnp.sum(enumeration.unused(name, is_active))
                for name, variable in enumeration.variables.items()
            )
            return enumeration.log_total(tables) - excess, jnp.any(is_at_edge)

    def _check_factorisation(self) -> Array | bool:
        """Compare the tables with plain runs of the model, at random values of all its sites.

        They differ if a term depends on a discrete site in another cell of a plate, or more than
        one iteration back. With traced data the answer is traced, and makes the density NaN.
        """
        enumeration = self._enumeration
        leaves, structure = jax.tree.flatten(self.point)

        def agrees(trial: Array) -> dict[str, Array]:
            key = subkey(FIXED_KEY, trial)
            draws = [normals(subkey(key, i), x.size, x.dtype) for i, x in enumerate(leaves)]
            shaped = [x.reshape(like.shape) for x, like in zip(draws, leaves, strict=True)]
            z = jax.tree.unflatten(structure, shaped)

            def index_of(site: Site) -> Array:
                number = len(leaves) + enumeration.variables[site["name"]].axes[0]
                iteration, shape = sites.scan_index(site), sites.full_shape(site)
                own = subkey(subkey(key, number), 0 if iteration is None else iteration)
                u = uniforms(own, 2 * math.prod(shape), jnp.float32)
                own_levels, chances = u.reshape(2, *shape)
                # Some trials give most entries one value, to show a dependence on "all" or "any".
                common = uniforms(subkey(key, number), 1, jnp.float32)[0]
                levels = jnp.where(chances < 0.5 ** (trial % 4), own_levels, common)
                # A discrete site has no other use for this field, which a scan hands back.
                site["intermediates"] = index = (levels * len(possible_values(site))).astype(int)
                return value_at(site, index)

            run = self._run(z, index_of)
            indices = {
                name: enumeration.by_plate(run, name, run.sites[name]["intermediates"])
                for name in enumeration.variables
            }
            tables = enumeration.tabulate(lambda discrete: self._terms(z, discrete))[0]
            enumeration.log_total(tables)  # This refuses plates that cross.

            def site_agrees(name: str) -> Array:
                direct = enumeration.by_plate(run, name, run.log_terms(name, of_prior=False)[0])
                tabulated = enumeration.look_up(name, tables[name], indices)
                return jnp.allclose(direct, tabulated, rtol=1e-5, atol=1e-4, equal_nan=True)

            return {name: site_agrees(name) for name in tables}

        with jax.numpy_rank_promotion("allow"):
            results = jax.tree.map(jnp.all, lax.map(agrees, jnp.arange(_NUM_TRIALS)))
        if is_traced(results):
            return jnp.all(jnp.stack(list(results.values())))
        if differing := [name for name, is_equal in results.items() if not is_equal]:
            raise ValueError(
                f"the discrete sites {list(enumeration.variables)} cannot be summed out, because "
                f"the density of {differing[0]!r} depends on them across the cells of a plate, or "
                "on more than the last iteration of a scan. Put it in the same plates, and let "
                "each entry depend on its own cell only."
            )
        return True


def _number_of_values(site: Site) -> int:
    """Count the values of a discrete latent site, and check that it can be summed out."""
    name, inner = site["name"], unwrap(site["fn"])[0]
    if not (site["infer"].get("enumerate") or name.endswith(sites.MISSING_SUFFIX)):
        raise ValueError(
            f"the latent site {name!r} is discrete, and from_numpyro needs continuous ones. To "
            'sum it out, mark it with infer={"enumerate": "parallel"}; or pass its value as obs=.'
        )
    if not inner.has_enumerate_support:
        raise ValueError(
            f"the latent site {name!r} is {type(inner).__name__}, whose values cannot be listed, "
            "so it cannot be summed out. To leave out missing data, use numpyro.handlers.mask."
        )
    in_plates = math.prod(frame.size for frame in site["cond_indep_stack"])
    if math.prod(sites.full_shape(site)) != in_plates:
        raise ValueError(
            f"the discrete site {name!r} has shape {sites.full_shape(site)}. To be summed out, it "
            "needs a numpyro.plate for each axis."
        )
    return len(possible_values(site))


def _inputs_used(
    function: Callable[[SiteValues], SiteValues], example: SiteValues
) -> dict[str, frozenset[str]]:
    """Find the entries of the function's argument that each entry of its result depends on."""
    program = Program.trace("model", function, example)
    owners = [path[0].key for path, _ in jax.tree.leaves_with_path(program.output)]

    def inputs_of(name: str) -> frozenset[str]:
        is_used = dce_jaxpr(program.jaxpr, [owner == name for owner in owners])[1]
        return frozenset(itertools.compress(sorted(example), is_used[len(program.constants) :]))

    return {name: inputs_of(name) for name in program.output}
