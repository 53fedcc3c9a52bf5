"""Bounded caches of programs, which `jax.clear_caches` empties too."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock
from typing import Generic, TypeVar

from jax.extend.backend import register_backend_cache

from jaxmc._core.tracing.ownership import holds_users_code

T = TypeVar("T")

# Each kernel that XLA compiles takes memory maps, of which Linux allows a process 65,530. Programs
# were measured to take 0.1 to 0.25 for each of their equations, so the caches that hold compiled
# code are limited to this many equations. Mostly they hold the same programs as each other.
MAX_EQUATIONS = 80_000
ENTRY_OVERHEAD = 10  # Each entry counts as this many more, so that even an empty one has a weight.


class Recent(Generic[T]):
    """A least-recently-used cache, so that a loop over new programs cannot fill the memory.

    An entry is not stored if its key holds code of the user's.

    Args:
        capacity: the most that the entries may weigh together.
        weigh: gives an entry's weight, which is 1 by default.
    """

    def __init__(self, capacity: int, weigh: Callable[[T], int] = lambda _: 1) -> None:
        self._capacity, self._weigh, self._weight, self._lock = capacity, weigh, 0, Lock()
        self._entries: OrderedDict[Hashable, T] = OrderedDict()
        register_backend_cache(self, "jaxmc's programs")

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
            return entry

    def put(self, key: Hashable, entry: T) -> T:
        if holds_users_code(key):
            return entry
        with self._lock:
            if key in self._entries:
                self._weight -= self._weigh(self._entries.pop(key))
            self._entries[key] = entry
            self._weight += self._weigh(entry)
            while self._weight > self._capacity and len(self._entries) > 1:
                self._weight -= self._weigh(self._entries.popitem(last=False)[1])
        return entry

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        entry = self.get(key)
        return self.put(key, make()) if entry is None else entry

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._weight = 0
