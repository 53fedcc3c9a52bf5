"""How a user's NumPy function is called on a batch of points, and which points it is spared."""

import inspect
import threading
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import NamedTuple

import numpy as np
from jax.tree_util import PyTreeDef

from jaxmc._core.conversion import describe
from jaxmc._core.types import PyTree

_MEMORY = 2**28  # The bytes of points and values that one call may remember.
_ENTRY_BYTES = 200  # What Python adds to each remembered point.
_WIDEST = {"f": np.float64, "i": np.int64, "c": np.complex128}


class Memo:
    """The values that one function has given during one call, and how many it has computed."""

    def __init__(self) -> None:
        self.num_evals = 0
        self._num_bytes = 0
        self._tables: dict[Hashable, dict[bytes, object]] = {}  # One for each type of argument.

    def values(
        self, compute: Callable[..., np.ndarray], structure: PyTreeDef, leaves: list[np.ndarray]
    ) -> np.ndarray:
        """Return `compute(structure, leaves)`, but pass it only the rows that it has not seen."""
        if self._num_bytes > _MEMORY:
            self._num_bytes, self._tables = 0, {}
        known = self._tables.setdefault((structure, *((x.shape[1:], x.dtype) for x in leaves)), {})
        words = np.hstack([x.ravel().view(np.uint8).reshape(len(x), -1) for x in leaves])
        keys = words.view(f"V{words.shape[1]}").ravel().tolist()
        if new := {key: i for i, key in enumerate(keys) if key not in known}:
            rows = list(new.values())
            found = compute(structure, [x[rows] for x in leaves])
            known.update(zip(new, found, strict=True))
            self.num_evals += len(new)
            self._num_bytes += found.nbytes + len(new) * (words.shape[1] + _ENTRY_BYTES)
        return np.array([known[key] for key in keys])


class Options(NamedTuple):
    is_batched: bool
    shape: tuple[int, ...]
    returns_booleans: bool | None = None  # Whether it must or must not. None allows either.


class HostFunction:
    """The user's function, and the state of the call that is running it."""

    def __init__(self, function: Callable[..., PyTree], options: Options) -> None:
        self.function, self.options = function, options
        self.lock = threading.RLock()  # An eager call holds it while it uses the next three.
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
        rows = leaves if is_used.all() else [x[is_used] for x in leaves]
        values = np.full((len(is_used), *self.options.shape), np.nan, dtype)
        if not is_used.any():
            return values
        try:
            if self.memo is None:
                found = self._compute(structure, rows)
            else:
                found = self.memo.values(self._compute, structure, rows)
        except BaseException as error:
            self.error = error
            raise
        # A value must not underflow to zero, since the sign of a margin decides the event.
        found, tiny = found.astype(float), np.finfo(dtype).tiny
        found = np.where(np.abs(found) < tiny, np.sign(found) * tiny, found)
        with np.errstate(over="ignore"):
            values[is_used], values[~is_needed] = found, found[0]
        return values

    def _compute(self, structure: PyTreeDef, rows: list[np.ndarray]) -> np.ndarray:
        def call(leaves: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
            if self.should_stop():
                raise KeyboardInterrupt
            return self._checked(self.function(*structure.unflatten(leaves)), shape)

        rows, count = [x.astype(_WIDEST.get(x.dtype.kind, x.dtype)) for x in rows], len(rows[0])
        shape = self.options.shape
        if self.options.is_batched:
            return call(rows, (count, *shape))
        return np.array([call([x[i, ...] for x in rows], shape) for i in range(count)])

    def _checked(self, result: PyTree, shape: tuple[int, ...]) -> np.ndarray:
        # This is a copy, since the function may return one buffer every time.
        array = np.array(result.filled(np.nan) if np.ma.isMA(result) else result)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{self!r} must return real numbers; it returned {describe(result)}.")
        if array.dtype != bool and self.options.returns_booleans:
            raise TypeError(f"{self!r} is a condition, so it must return booleans.")
        if array.dtype == bool and self.options.returns_booleans is False:
            raise TypeError(
                f"{self!r} returned booleans. A limit state must return a margin that is at most 0 "
                "in the event, and a log-density must return -inf outside its support."
            )
        if array.shape == shape:
            return array
        if array.shape == (*shape, 1):
            return array[..., 0]
        given = f"a batch of {shape[0]:,} points" if self.options.is_batched else "one point"
        raise ValueError(
            f"{self!r} must return shape {shape} for {given}; it returned shape {array.shape}. If "
            "its value at a point is an array, give from_numpy that array's shape=."
        )


# There is one object for each function and its options, so that the caches of programs find it.
INSTANCES: MutableMapping[Hashable, HostFunction] = weakref.WeakValueDictionary()


def host_function(function: Callable[..., PyTree], options: Options) -> HostFunction:
    parts = (function.__self__, function.__func__) if inspect.ismethod(function) else (function,)
    key = *map(id, parts), options
    return INSTANCES.setdefault(key, HostFunction(function, options))


def _is_all_nan(point: list[np.ndarray], like: np.ndarray) -> np.ndarray:
    flags = [np.isnan(x).reshape(len(x), -1) for x in point if x.size]
    if not any(map(np.any, flags)):  # This is several times faster than reducing short rows.
        return np.zeros_like(like)
    return np.all(np.hstack(flags), axis=1)
