"""Compile every sampler for an H100, print what it would cost, and fail if one is over budget."""

import argparse
import math
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
from gpu.compiler import compile_for_gpu
from gpu.counts import Counts, count
from gpu.jobs import FAULTY, JOBS, Call, Job

HEADER = (
    "| job | launches | MB written | host reads | scalars an iteration | peak MB | peer "
    "| its launches | its MB written | its host reads | its peak MB |\n"
    "|---|--:|--:|--:|--:|--:|---|--:|--:|--:|--:|"
)
_SCALARS = 2**10  # Bytes of keys and constants, which are not a pass over the output.


class Cost(NamedTuple):
    counts: Counts
    output: int  # Bytes.
    peak: int

    @classmethod
    def of(cls, call: Call, length: int) -> "Cost":
        vector = jax.ShapeDtypeStruct((length,), jnp.float32)
        program = compile_for_gpu(call, jax.random.key(0), vector)
        memory = program.memory_analysis()
        output = memory.output_size_in_bytes
        peak = memory.argument_size_in_bytes + output + memory.temp_size_in_bytes
        return cls(count(program.as_text()), output, peak)

    def cells(self) -> list[str]:
        launches, written, reads, width = self.counts
        width_cell = "" if width == math.inf else f"{width:,}"
        return [f"{launches:,}", _megabytes(written), str(reads), width_cell, _megabytes(self.peak)]


def _megabytes(size: int) -> str:
    return f"{size / 2**20:,.0f}"


def examine(job: Job) -> tuple[list[str], list[str]]:
    """The job's cells of the table, and how it fails."""
    try:
        cost = Cost.of(job.call, job.length)
    except Exception as error:
        return [""] * 5, [f"it does not compile: {error!r}"]
    launches, written, reads, width = cost.counts
    times = (written - _SCALARS) / cost.output
    checks = {
        f"{launches} launches, over {job.launches}": launches > job.launches,
        f"it writes {times:.2f} times its output, over {job.written}": times > job.written,
        f"{reads} host reads, over {job.host_reads}": reads > job.host_reads,
        f"{width} scalars in an iteration, under {job.width}": width < job.width,
    }
    return cost.cells(), [fault for fault, has_failed in checks.items() if has_failed]


def peer_cells(job: Job) -> list[str]:
    if job.peer is None:
        return [""] * 5
    launches, written, reads, _, peak = Cost.of(job.peer[1], job.length).cells()
    return [job.peer[0], launches, written, reads, peak]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--only", default="", help="check only jobs whose name contains this")
    parser.add_argument("--no-peers", action="store_true", help="leave out the peers' columns")
    arguments = parser.parse_args()
    faults = [
        f"{job.name} should have failed with {reason!r}"
        for job, reason in FAULTY
        if reason not in " ".join(examine(job)[1])
    ]
    print(f"JAX {jax.__version__}. Counts from the compiler: nothing is run or timed.\n\n{HEADER}")
    for job in JOBS:
        if arguments.only in job.name:
            job = job._replace(peer=None) if arguments.no_peers else job
            cells, own = examine(job)
            print(f"| {' | '.join([job.name, *cells, *peer_cells(job)])} |", flush=True)
            faults += [f"{job.name}: {fault}" for fault in own]
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
