"""Sum a model's log density over its discrete latent sites, by variable elimination.

Entries of a site in different cells of a plate are conditionally independent, and a site in a scan
depends only on the iteration before. So the model need not be run at every joint value. It is run
once for each *assignment*, which gives one value to all the entries of each site, or for a site in
a scan, one value to the even iterations and another to the odd ones. That tabulates every term of
the density. Plates are then eliminated from the innermost outwards (Obermeyer et al., 2019), and a
scan by the forward algorithm.

A table has an axis for each of those values, and then an axis for each plate or scan in the model.
An axis that it does not depend on has length one. With one Bernoulli site in a plate of 10 rows,
an observation in that plate has a table of shape (2, 10), and a global site one of shape (1, 1).
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.interop._numpyro.sites import Chooser, Run, Scan, Site, full_shape, scan_index
from jaxmc.interop._numpyro.unconstrained import unwrap

T = TypeVar("T")

MAX_ASSIGNMENTS = 4096

Plate: TypeAlias = str | Scan  # A scan is a plate whose cells depend on their neighbours.
Plates: TypeAlias = frozenset[Plate]
Tables: TypeAlias = dict[str, Array]  # The keys are the names of sites.


class Variable(NamedTuple):
    """A discrete latent site."""

    size: int
    plates: Plates
    axes: tuple[int, ...]  # Its axis in a table. In a scan, even and odd iterations have one each.


class Enumeration(NamedTuple):
    """The discrete latent sites of a model, and the plates of all its sample sites."""

    variables: dict[str, Variable]
    plates: tuple[Plate, ...]  # These are in the order of their axes.
    plates_of: dict[str, Plates]
    parents_of: dict[str, frozenset[str]]  # The variables that each site's terms are computed from.

    @classmethod
    def plan(cls, run: Run, sizes: Mapping[str, int]) -> Self:
        """Lay out the tables, from one run and the number of values of each site to sum out."""
        samples = [name for name, site in run.sites.items() if site["type"] == "sample"]
        plates_of = {name: frozenset(_plate_axes(run, name)) for name in samples}
        variables: dict[str, Variable] = {}
        used = 0
        for name, size in sizes.items():
            count = 2 if name in run.scans else 1
            variables[name] = Variable(size, plates_of[name], tuple(range(used, used + count)))
            used += count
        plates = dict.fromkeys(plate for name in samples for plate in _plate_axes(run, name))
        parents_of = dict.fromkeys(samples, frozenset(sizes))
        enumeration = cls(variables, tuple(plates), plates_of, parents_of)
        if (count := math.prod(enumeration.shape)) > MAX_ASSIGNMENTS:
            raise ValueError(
                f"summing out {list(sizes)} needs {count} runs of the model for each point, and "
                f"the limit is {MAX_ASSIGNMENTS}. Put independent sites in one numpyro.plate, and "
                "a chain in numpyro.contrib.control_flow.scan."
            )
        return enumeration

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of a table's axes of values."""
        return tuple(each.size for each in self.variables.values() for _ in each.axes)

    def tabulate(self, evaluate: Callable[[Chooser], T]) -> T:
        """Stack what `evaluate` returns for each assignment, along the axes of values."""

        def at(*assignment: Array) -> T:
            def index_of(site: Site) -> Array:
                indices = jnp.stack([assignment[i] for i in self.variables[site["name"]].axes])
                iteration = scan_index(site)
                return indices[0 if iteration is None else iteration % 2]

            return evaluate(lambda site: value_at(site, index_of(site)))

        # One vmap for each axis, so that work which does not depend on a site is not repeated.
        mapped, rank = at, len(self.shape)
        for axis in reversed(range(rank)):
            mapped = jax.vmap(mapped, [0 if i == axis else None for i in range(rank)])
        return mapped(*map(jnp.arange, self.shape))

    def by_plate(self, run: Run, name: str, terms: Array) -> Array:
        """Give a site's terms one axis for each plate of the model. Any other axes are summed."""
        axes = _plate_axes(run, name)
        is_scanned = name in run.scans
        rank = max([terms.ndim, *(is_scanned - axis for axis in axes.values() if axis < 0)])
        shape = terms.shape[:is_scanned] + (1,) * (rank - terms.ndim) + terms.shape[is_scanned:]
        terms = run.in_run_order(name, terms.reshape(shape))
        own = [axes[plate] % rank for plate in self.plates if plate in axes]
        others = [axis for axis in range(rank) if axis not in own]
        summed = jnp.sum(terms.transpose(own + others), tuple(range(len(own), rank)))
        absent = [i for i, plate in enumerate(self.plates) if plate not in axes]
        return jnp.expand_dims(summed, absent)

    def restricted(self, name: str, table: Array) -> Array:
        """Cut a site's table to length one along the variables that it does not depend on."""
        for variable_name, variable in self.variables.items():
            if variable_name not in self.parents_of[name]:
                for axis in variable.axes:
                    table = lax.slice_in_dim(table, 0, 1, axis=axis)
        return table

    def log_total(self, tables: Tables) -> Array:
        """Return the log of the sum, over all joint values, of the exponential of all the terms.

        Tables in the same plates are added. Each pass takes the table in the most plates, sums out
        the variables that have exactly those plates, and then adds up the cells of every plate that
        no remaining variable is in, which leaves a table in fewer plates. If every plate has such a
        variable, the plates cross, and there is no order in which to eliminate them.
        """
        pending: dict[Plates, Array] = {frozenset(): jnp.zeros(())}

        def add(plates: Plates, table: Array) -> None:
            pending[plates] = pending[plates] + table if plates in pending else table

        for name, table in tables.items():
            add(self.plates_of[name], self.restricted(name, table))
        while True:
            plates = max(pending, key=len)
            table, scan = pending.pop(plates), next((p for p in plates if type(p) is Scan), None)
            local = [each for each in self.variables.values() if each.plates == plates]
            outer = [each for each in self.variables.values() if each.plates < plates]
            kept = frozenset().union(*(each.plates for each in outer))
            if local and scan is not None and scan not in kept:
                table = _forward_algorithm(table, local, self._axis_of(scan))
            elif local and scan is None:
                axes = tuple(each.axes[0] for each in local)
                table = jax.nn.logsumexp(table, axes, keepdims=True)
            elif local:
                raise _not_nested(self.variables)
            if not plates:
                return table.reshape(())
            if kept == plates:
                raise _not_nested(self.variables)
            add(kept, jnp.sum(table, tuple(map(self._axis_of, plates - kept)), keepdims=True))

    def unused(self, name: str, is_active: Tables) -> Array:
        """Mark the entries of a variable at which every term that depends on it is masked."""
        plates, used = self.variables[name].plates, jnp.array(False)
        for other, active in is_active.items():
            if name in self.parents_of[other]:
                inner = map(self._axis_of, self.plates_of[other] - plates)
                used |= jnp.any(active, [*range(len(self.shape)), *inner], keepdims=True)
        for scan in (plate for plate in plates if type(plate) is Scan):  # The next step may use it.
            axis = self._axis_of(scan)
            is_last = lax.broadcasted_iota(int, used.shape, axis) == used.shape[axis] - 1
            used |= jnp.roll(used, -1, axis) & ~is_last
        return ~used

    def look_up(self, name: str, table: Array, indices: Tables) -> Array:
        """Return a site's terms, by plate, at the given index of each entry of each variable."""
        table = self.restricted(name, table)
        for variable_name, variable in self.variables.items():
            if variable_name not in self.parents_of[name]:
                continue
            index = indices[variable_name][(None,) * len(self.shape)]
            by_axis = [index]
            for scan in (plate for plate in variable.plates if type(plate) is Scan):
                axis = self._axis_of(scan)
                is_even = lax.broadcasted_iota(int, index.shape, axis) % 2 == 0
                before = jnp.roll(index, 1, axis)
                by_axis = [jnp.where(is_even, index, before), jnp.where(is_even, before, index)]
            for axis, chosen in zip(variable.axes, by_axis, strict=True):
                table = jnp.take_along_axis(table, chosen, axis)
        return table[(0,) * len(self.shape)]

    def _axis_of(self, plate: Plate) -> int:
        return len(self.shape) + self.plates.index(plate)


def possible_values(site: Site) -> Array:
    return jnp.ravel(unwrap(site["fn"])[0].enumerate_support(expand=False))


def value_at(site: Site, index: Array) -> Array:
    """Return the site's possible value of that index, for each of its entries."""
    return jnp.broadcast_to(possible_values(site)[index], full_shape(site))


def _plate_axes(run: Run, name: str) -> dict[Plate, int]:
    """Return the axis of a site's batch shape that belongs to each plate or scan around it."""
    axes: dict[Plate, int] = {run.scans[name]: 0} if name in run.scans else {}
    return axes | {frame.name: frame.dim for frame in run.sites[name]["cond_indep_stack"]}


def _forward_algorithm(table: Array, states: list[Variable], time_axis: int) -> Array:
    """Sum out the variables of one scan. Their axes and that of time are left with length one."""
    even, odd = ([each.axes[parity] for each in states] for parity in (0, 1))
    summed, size = [time_axis, *even, *odd], math.prod(each.size for each in states)
    moved = jnp.moveaxis(table, summed, range(len(summed)))
    steps = moved.reshape(len(moved), size, size, *moved.shape[len(summed) :])
    # Make the second axis the current state, and the third the one before.
    is_even = (np.arange(len(steps)) % 2 == 0).reshape(-1, *[1] * (steps.ndim - 1))
    steps = jnp.where(is_even, steps, steps.swapaxes(1, 2))

    def advance(log_alpha: Array, step: Array) -> tuple[Array, None]:
        return jax.nn.logsumexp(step + log_alpha[None], axis=1), None

    # The first iteration has no state before it, so its terms are alike for each.
    log_alpha, _ = lax.scan(advance, steps[0, :, 0], steps[1:])
    return jnp.expand_dims(jax.nn.logsumexp(log_alpha, axis=0), summed)


def _not_nested(variables: Mapping[str, Variable]) -> ValueError:
    return ValueError(
        f"the discrete sites {list(variables)} cannot be summed out, because their plates cross, "
        "or because two of them are in one scan but in different plates. Sum one out in the "
        "model, as numpyro.distributions.MixtureSameFamily does."
    )
