"""A pytree of real or complex arrays as one real vector, which is what estimators average."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxmc._core.types import PyTree, Shapes


def is_complex(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def real_dtype(*trees: PyTree) -> np.dtype:
    """Return the real type, at least float32, that holds every floating or complex leaf."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(trees)]
    inexact = [jnp.finfo(dtype).dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return jnp.result_type(jnp.float32, *inexact)


class Components(NamedTuple):
    """The layout of the vector: leaf after leaf, a complex one as real parts and then imaginary."""

    structure: PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, like: Shapes) -> Self:
        leaves, structure = jax.tree.flatten(like)
        return cls(structure, tuple(leaves))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(leaf.shape) * (1 + is_complex(leaf)) for leaf in self.leaves]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def flatten(self, tree: PyTree, dtype: DTypeLike) -> Array:
        parts = [
            jnp.ravel(part).astype(dtype)
            for leaf, like in zip(jax.tree.leaves(tree), self.leaves, strict=True)
            for part in ((jnp.real(leaf), jnp.imag(leaf)) if is_complex(like) else (leaf,))
        ]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)

    def unflatten(self, vector: Array) -> PyTree:
        by_leaf = self._parts_by_leaf(vector)
        return self.structure.unflatten(
            [jax.lax.complex(*p) if len(p) > 1 else p[0] for p in by_leaf]
        )

    def unflatten_shared(self, vector: Array) -> PyTree:
        """Unflatten a value that both parts of a complex number share, such as a `modulus`."""
        return self.structure.unflatten([parts[0] for parts in self._parts_by_leaf(vector)])

    def modulus(self, vector: Array) -> Array:
        """Take absolute values. That of a complex number stands in the place of both its parts."""
        if not any(map(is_complex, self.leaves)):
            return jnp.abs(vector)
        sizes = [
            [jnp.hypot(*p)] * 2 if len(p) > 1 else [abs(p[0])] for p in self._parts_by_leaf(vector)
        ]
        return jnp.concatenate([part.ravel() for size in sizes for part in size])

    def repeat(self, per_leaf: Sequence[int]) -> np.ndarray:
        """Expand one number for each leaf into one for each component."""
        return np.repeat(np.asarray(per_leaf, int), self.sizes)

    def _parts_by_leaf(self, vector: Array) -> list[list[Array]]:
        by_leaf = jnp.split(vector, np.cumsum(self.sizes)[:-1])
        return [
            list(parts.reshape(1 + is_complex(like), *like.shape))
            for parts, like in zip(by_leaf, self.leaves, strict=True)
        ]
