"""Run Python's cycle collector less often while a program is being traced or lowered."""

import contextlib
import gc
from collections.abc import Iterator

_ALLOCATIONS_BETWEEN_RUNS = 200_000  # Python's default is 700 to 2,000.


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Raise the collector's threshold, and then restore it.

    Tracing makes millions of small objects, most of which live on. At the default threshold the
    collector scans them again and again, which takes about a tenth of a first call.
    """
    before = gc.get_threshold()[0]
    # A threshold of 0 turns the collector off. A high one may be that of another thread's call.
    if not 0 < before < _ALLOCATIONS_BETWEEN_RUNS:
        yield
        return
    gc.set_threshold(_ALLOCATIONS_BETWEEN_RUNS)
    try:
        yield
    finally:
        if gc.get_threshold()[0] == _ALLOCATIONS_BETWEEN_RUNS:  # Unless the user has set another.
            gc.set_threshold(before)
