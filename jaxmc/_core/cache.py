"""Bounded caches of programs, which `jax.clear_caches` empties too."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock
from typing import Generic, TypeVar

from jax.extend.backend import register_backend_cache

T = TypeVar("T")


class Recent(Generic[T]):
    """The entries that were used last, so that a loop over new programs cannot fill the memory."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, Lock()
        self._entries: OrderedDict[Hashable, T] = OrderedDict()
        register_backend_cache(self, "jaxmc's programs")

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
            return entry

    def put(self, key: Hashable, entry: T) -> T:
        with self._lock:
            self._entries[key] = entry
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
        return entry

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        entry = self.get(key)
        return self.put(key, make()) if entry is None else entry

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()
