"""The same calls on four CPU devices: in one process, or with --processes 2, in two."""

import argparse
import math
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
from _report import show

import jaxmc as mc

DEVICES, TIME_LIMIT = 4, 240


def launch(processes: int) -> None:
    """Start one worker per process, joined over the loopback address."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, __file__, "--processes", str(processes), "--port", str(port)]
    workers = [subprocess.Popen([*command, "--rank", str(rank)]) for rank in range(processes)]
    try:
        sys.exit(max(abs(worker.wait(TIME_LIMIT)) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


def log_target(x: jax.Array) -> jax.Array:
    return jnp.log(x * (1 - x))


def work() -> None:
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    keys, unit = jax.random.split(jax.random.key(0), 4), mc.Uniform(0, 1)
    exact = mc.rejection_sample(keys[0], log_target, unit, 2**16, log_bound=-1.38, mesh=mesh)
    weighted = mc.importance_sample(keys[1], log_target, unit, 2**16, mesh=mesh)
    mean = mc.resample(keys[2], weighted, mesh=mesh).expectation()
    normalizer = mc.log_normalizer(keys[3], log_target, unit, 2**20, mesh=mesh)
    if jax.process_index() == 0:
        print(f"{jax.device_count()} devices in {jax.process_count()} process(es)")
        show("Log normaliser by rejection", exact.log_normalizer, -math.log(6))
        show("Log normaliser, streamed", normalizer, -math.log(6))
        show("Mean after global resampling", mean, 0.5)


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument("--processes", type=int, default=1, choices=(1, 2, 4), help="how many to start")
parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
options = parser.parse_args()
if options.processes > 1 and options.rank is None:
    launch(options.processes)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", DEVICES // options.processes)
if options.processes > 1:
    address = f"127.0.0.1:{options.port}"
    jax.distributed.initialize(
        address,
        options.processes,
        options.rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=60,
    )
work()
