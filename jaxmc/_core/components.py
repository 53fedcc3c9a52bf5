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
    """The real type, at least float32, that holds every floating or complex leaf."""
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
        pieces = self._pieces(vector)
        return self.structure.unflatten(
            [jax.lax.complex(*p) if len(p) > 1 else p[0] for p in pieces]
        )

    def unflatten_shared(self, vector: Array) -> PyTree:
        """For a figure that both parts of a complex number share, such as a `modulus`."""
        return self.structure.unflatten([piece[0] for piece in self._pieces(vector)])

    def modulus(self, vector: Array) -> Array:
        """Absolute values, that of a complex number standing in the place of both its parts."""
        if not any(map(is_complex, self.leaves)):
            return jnp.abs(vector)
        sizes = [[jnp.hypot(*p)] * 2 if len(p) > 1 else [abs(p[0])] for p in self._pieces(vector)]
        return jnp.concatenate([part.ravel() for size in sizes for part in size])

    def repeat(self, per_leaf: Sequence[int]) -> np.ndarray:
        return np.repeat(np.asarray(per_leaf, int), self.sizes)

    def _pieces(self, vector: Array) -> list[list[Array]]:
        pieces = jnp.split(vector, np.cumsum(self.sizes)[:-1])
        return [
            list(piece.reshape(1 + is_complex(like), *like.shape))
            for piece, like in zip(pieces, self.leaves, strict=True)
        ]
