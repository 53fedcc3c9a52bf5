"""What differs between the CPU and accelerators."""

from jaxmc._core.settings import on_cpu

# Scalars in one batch of points: a CPU's cache, or enough to occupy a GPU.
_CPU_BATCH_SCALARS = 2**17
_ACCELERATOR_BATCH_SCALARS = 2**22
ITERATION_SCALARS = 2**20  # The least work between two reads by an accelerator's host.
# A user's function may build temporaries this many times larger before the batch shrinks.
_TEMPORARY_FACTOR = 16
_CHUNKED_FACTOR = 4  # A batch then takes about ten times as long as the host's work for it.


def steps_per_iteration(scalars: int) -> int:
    """How many steps of this size an open-ended loop should take at once, as a power of two.

    On an accelerator, every iteration makes the host wait to learn whether there is another.
    """
    return 1 if on_cpu() else next_power_of_two(-(-ITERATION_SCALARS // max(scalars, 1)))


def batch_capacity(point_size: int, largest_temporary: int = 1) -> int:
    """The most points that one batch should hold, as a power of two."""
    scalars = _CPU_BATCH_SCALARS if on_cpu() else _ACCELERATOR_BATCH_SCALARS
    by_points = scalars // max(point_size, 1)
    if point_size > 1:
        by_points *= 2  # Per-point buffers (mask, ranks, ratios) matter less beside vectors.
    by_temporaries = scalars * _TEMPORARY_FACTOR // max(largest_temporary, 1)
    return 1 << (max(min(by_points, by_temporaries), 1).bit_length() - 1)


def chunked_capacity(point_size: int, largest_temporary: int) -> int:
    """The batch capacity for a function that a CPU evaluates in chunks, and never differentiates.

    Its temporaries then limit only how long a batch takes, to some milliseconds.
    """
    return batch_capacity(point_size, largest_temporary // (_CHUNKED_FACTOR if on_cpu() else 1))


def stream_capacity(point_size: int, largest_temporary: int) -> int:
    """The batch capacity for points that are only summed. An accelerator then takes more."""
    if on_cpu():
        return batch_capacity(point_size, largest_temporary)
    return batch_capacity(1, max(point_size, largest_temporary))


def max_joined_batches(capacity: int, batch_size: int) -> int:
    """The most batches that one iteration of an open-ended loop may join. A CPU joins none."""
    return 1 if on_cpu() else capacity // batch_size


def rejection_batch_size(num_samples: int, capacity: int) -> int:
    """A batch that is large enough to amortise an iteration, yet wastes little when it is the last.

    Most counts get the same size, and so share their compiled stages.
    """
    small, usual = (2**12, 2**14) if on_cpu() else (2**16, 2**16)
    if num_samples <= small:
        return min(next_power_of_two(max(num_samples, 8)), capacity)
    size = usual if num_samples <= 16 * usual else next_power_of_two(num_samples // 4)
    return min(size, capacity)


def squeeze_batch_size(num_samples: int) -> int:
    """A batch of the proposals that a squeeze evaluates, which are often under 1% of the draws."""
    return min(max(next_power_of_two(num_samples // 256), 2**7), 2**13 if on_cpu() else 2**16)


def next_power_of_two(n: int) -> int:
    return 1 << max(n - 1, 0).bit_length()
