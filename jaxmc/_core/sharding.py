"""Per-device code and its collectives. With no mesh, each of them does nothing."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._core.axes import automatic
from jaxmc._core.conversion import describe
from jaxmc._core.status import Status
from jaxmc._core.types import PyTree

T = TypeVar("T")


def check_mesh(mesh: object) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh; got {describe(mesh)}. Make one with "
            "jax.make_mesh((jax.device_count(),), ('devices',))."
        )
    return mesh


def as_divisible(name: str, count: int, mesh: Mesh | None, rows: int = 1) -> int:
    """Return `count`, after checking that it gives each device a whole number of `rows`."""
    if (mesh := check_mesh(mesh)) is None or count % (unit := mesh.size * rows) == 0:
        return count
    below = count - count % unit
    nearest = f"{below} or {below + unit}" if below else str(unit)
    raise ValueError(
        f"{name} must be a multiple of {unit} on {mesh.size} devices; got {count}. Use {nearest}."
    )


class Devices(NamedTuple):
    """The devices of a mesh, numbered in one sequence. The collectives work only inside `run`."""

    mesh: Mesh | None

    @property
    def count(self) -> int:  # type: ignore[override]
        return 1 if self.mesh is None else self.mesh.size

    @property
    def axes(self) -> tuple[str, ...]:
        return () if self.mesh is None else tuple(self.mesh.axis_names)

    def run(
        self, function: Callable[..., T], arguments: PyTree, *, split_in: PyTree, split_out: PyTree
    ) -> T:
        """Call `function` on each device. The flags mark the pytrees that are split by rows."""
        if self.mesh is None:
            return function(*arguments)
        in_specs, out_specs = jax.tree.map(
            lambda split: PartitionSpec(self.axes) if split else PartitionSpec(),
            (split_in, split_out),
        )
        mesh = automatic(self.mesh)
        options = {"in_specs": in_specs, "out_specs": out_specs, "check_vma": False}
        return jax.shard_map(function, mesh=mesh, **options)(*arguments)

    def index(self) -> Array:  # type: ignore[override]
        return lax.axis_index(self.axes) if self.axes else jnp.int32(0)

    def sum(self, tree: T) -> T:
        return lax.psum(tree, self.axes) if self.axes else tree

    def max(self, value: Array) -> Array:
        return lax.pmax(value, self.axes) if self.axes else value

    def gather(self, tree: T) -> T:
        """Stack every device's value along a new first axis."""
        return (
            lax.all_gather(tree, self.axes) if self.axes else jax.tree.map(lambda x: x[None], tree)
        )

    def worst(self, status: Array) -> Array:
        """Return a failure if any device had one, preferring any other to a spent budget."""
        if not self.axes:
            return status
        statuses = self.gather(status)
        rank = (statuses != Status.OK).astype(jnp.int32) * 2 - (statuses == Status.BUDGET_EXHAUSTED)
        return statuses[jnp.argmax(rank)]

    def pass_on(self, tree: T) -> T:
        """Send to the next device of a ring, and receive from the one before."""
        return lax.ppermute(tree, self.axes, [(i, (i + 1) % self.count) for i in range(self.count)])


ONE_DEVICE = Devices(None)
