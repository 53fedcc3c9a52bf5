"""How a user's NumPy function is called on a batch of points, and which points it is spared."""

import inspect
import weakref
from collections.abc import Callable, Hashable, MutableMapping

import numpy as np
from jax.tree_util import PyTreeDef

from jaxmc._core.conversion import describe
from jaxmc._core.types import PyTree

_MEMORY = 2**28  # The bytes of points and values that one call may remember.
_ENTRY_BYTES = 200  # What Python adds to each.


class Memo:
    """The values that one function has given during one call, and how many it has computed."""

    def __init__(self) -> None:
        self.num_evals = 0
        self._values: dict[bytes, object] = {}

    def values(
        self, compute: Callable[[list[np.ndarray]], np.ndarray], leaves: list[np.ndarray]
    ) -> np.ndarray:
        """Return `compute(leaves)`, but pass it only the rows that it has not seen."""
        words = np.hstack([x.reshape(len(x), -1).view(np.uint8) for x in leaves])
        keys = words.view(f"V{words.shape[1]}").ravel().tolist()
        if len(self._values) * (words.shape[1] + _ENTRY_BYTES) > _MEMORY:
            self._values = {}
        known = self._values
        if new := {key: i for i, key in enumerate(keys) if key not in known}:
            rows = list(new.values())
            known.update(zip(new, compute([x[rows] for x in leaves]).tolist(), strict=True))
            self.num_evals += len(new)
        return np.array([known[key] for key in keys])


class HostFunction:
    """The user's function, and the state of the call that is running it."""

    def __init__(
        self, function: Callable[..., PyTree], is_batched: bool, shape: tuple[int, ...]
    ) -> None:
        self.function, self.is_batched, self.shape = function, is_batched, shape
        self.memo: Memo | None = None
        self.error: BaseException | None = None  # What the function last raised.
        self.should_stop: Callable[[], bool] = lambda: False

    def __repr__(self) -> str:
        return str(getattr(self.function, "__name__", type(self.function).__name__))

    def values(
        self, structure: PyTreeDef, dtype: np.dtype, is_needed: np.ndarray, leaves: list[np.ndarray]
    ) -> np.ndarray:
        """Evaluate a batch of arguments, which has this structure and these leaves.

        A row that is not needed repeats the value of one that is. A point that is all NaN can
        only come from a failed step of a method, and gives NaN.
        """
        is_used = is_needed & ~_is_all_nan(leaves[: structure.children()[0].num_leaves], is_needed)
        rows = [x[is_used] for x in leaves]
        values = np.full((len(is_used), *self.shape), np.nan, dtype)
        if not is_used.any():
            return values

        def compute(rows: list[np.ndarray]) -> np.ndarray:
            return self._compute(structure, rows)

        try:
            found = compute(rows) if self.memo is None else self.memo.values(compute, rows)
        except BaseException as error:
            self.error = error
            raise
        with np.errstate(over="ignore", under="ignore"):
            values[is_used], values[~is_needed] = found, found[0]
        return values

    def _compute(self, structure: PyTreeDef, rows: list[np.ndarray]) -> np.ndarray:
        def call(leaves: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
            if self.should_stop():
                raise KeyboardInterrupt
            return self._checked(self.function(*structure.unflatten(leaves)), shape)

        rows, count = [x.astype(float) if x.dtype.kind == "f" else x for x in rows], len(rows[0])
        if self.is_batched:
            return call(rows, (count, *self.shape))
        return np.array([call([x[i, ...] for x in rows], self.shape) for i in range(count)])

    def _checked(self, result: PyTree, shape: tuple[int, ...]) -> np.ndarray:
        # This is a copy, since the function may return one buffer every time.
        array = np.array(result.filled(np.nan) if np.ma.isMA(result) else result)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{self!r} must return real numbers; it returned {describe(result)}.")
        if array.shape == shape:
            return array
        if array.shape == (*shape, 1):
            return array[..., 0]
        given = f"a batch of {shape[0]:,} points" if self.is_batched else "one point"
        raise ValueError(
            f"{self!r} must return shape {shape} for {given}; it returned shape {array.shape}. If "
            "its value at a point is an array, give from_numpy that array's shape=."
        )


# There is one object for each function and its options, so that the caches of programs find it.
INSTANCES: MutableMapping[Hashable, HostFunction] = weakref.WeakValueDictionary()


def host_function(
    function: Callable[..., PyTree], is_batched: bool, shape: tuple[int, ...]
) -> HostFunction:
    parts = (function.__self__, function.__func__) if inspect.ismethod(function) else (function,)
    key = *map(id, parts), is_batched, shape
    return INSTANCES.setdefault(key, HostFunction(function, is_batched, shape))


def _is_all_nan(point: list[np.ndarray], like: np.ndarray) -> np.ndarray:
    flags = [np.isnan(x).reshape(len(x), -1).all(axis=1) for x in point if x.size]
    return np.all(flags, axis=0) if flags else np.zeros_like(like)
