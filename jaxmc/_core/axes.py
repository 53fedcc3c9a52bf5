"""Carry functions that are written for one device across the axes of a caller's mesh."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxmc._core.types import PyTree

M = TypeVar("M", Mesh, AbstractMesh)


class Rows(NamedTuple):
    """Which results hold a row for each point, and so are split as the points are.

    They are split over the function's `mesh=`, or else like the arguments that `like` picks out.
    """

    like: Callable[..., PyTree] = lambda *args, **options: ()
    results: Callable[[PyTree], PyTree] = lambda result: result


def automatic(mesh: M) -> M:
    """Return the same mesh, with the compiler in charge of every axis."""
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def with_automatic_axes(
    function: Callable[..., PyTree], args: PyTree, options: dict[str, object], rows: Rows | None
) -> PyTree:
    """Call a function with any explicit mesh axes made automatic, and then shard its results."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    meshes.insert(0, jax.sharding.get_abstract_mesh())
    explicit = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if explicit is None:
        return function(*args, **options)
    with jax.sharding.use_abstract_mesh(automatic(explicit)):
        lifted = jax.sharding.reshard(args, NamedSharding(automatic(explicit), PartitionSpec()))
        result = function(*lifted, **options)

    per_row = {id(leaf) for leaf in jax.tree.leaves(rows.results(result))} if rows else set()
    axes = explicit.axis_names if options.get("mesh") is not None else None
    if rows is not None and axes is None:
        types = map(jax.typeof, jax.tree.leaves(rows.like(*args, **options)))
        axes = next((x.sharding.spec[0] for x in types if x.shape and x.sharding.spec[0]), None)
    devices = np.prod([explicit.shape[name] for name in jax.tree.leaves(axes)], dtype=int)

    def restored(leaf: Array) -> Array:
        is_split = id(leaf) in per_row and leaf.ndim and len(leaf) % devices == 0
        spec = PartitionSpec(axes) if is_split else PartitionSpec()
        return jax.sharding.reshard(leaf, NamedSharding(explicit, spec))

    with jax.sharding.use_abstract_mesh(explicit):
        return jax.tree.map(restored, result)


def on_each_device(function: Callable[..., PyTree], leaves: Sequence[Array]) -> PyTree:
    """Inside `shard_map`, trace `function` as if nothing varied between the devices.

    It makes no collective over the caller's axes, so all results vary as any argument does.
    """
    own = [varying_axes(jax.typeof(leaf)) for leaf in leaves]
    if not (axes := frozenset().union(*own)):
        return function(*leaves)
    # The gradient of an argument that the devices share is their sum, which `pcast` provides.
    varied = [
        lax.pcast(leaf, tuple(sorted(axes - mine, key=str)), to="varying") if axes - mine else leaf
        for leaf, mine in zip(leaves, own, strict=True)
    ]
    result = function(*(retyped(leaf, frozenset()) for leaf in varied))
    return jax.tree.map(lambda leaf: retyped(leaf, axes), result)


def varying_axes(aval: ShapedArray) -> frozenset[Hashable]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def unvarying(aval: ShapedArray) -> ShapedArray:
    return _with_axes(aval, axes=frozenset()) if varying_axes(aval) else aval


def retyped(value: Array, axes: frozenset[Hashable]) -> Array:
    """Return the same value, with the same gradient, typed as varying over just `axes`."""
    return value if varying_axes(jax.typeof(value)) == axes else _retype.bind(value, axes=axes)


def _with_axes(aval: ShapedArray, *, axes: frozenset[Hashable]) -> ShapedArray:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    manual = aval.manual_axis_type.update(varying=axes)
    return aval.update(sharding=sharding, manual_axis_type=manual)


_retype = Primitive("retype")
_retype.def_impl(lambda value, axes: value)
_retype.def_abstract_eval(_with_axes)
mlir.register_lowering(_retype, lambda _, value, axes: [value])
ad.deflinear2(_retype, lambda change, value, axes: [retyped(change, varying_axes(value.aval))])
batching.defvectorized(_retype)
