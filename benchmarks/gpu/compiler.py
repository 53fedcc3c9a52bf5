"""Compile for an H100 with no device present. It needs JAX's CUDA plugin and `ptxas`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

# NVIDIA's figures for the 80 GB SXM card.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}


@functools.cache
def _device() -> Any:
    jax.devices()  # This loads the plugin.
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"gpu_device_info {{{card}}} runtime_version {{major: 13}} "
        "dnn_version_info {major: 9 minor: 7}"
    )
    options = {"platform": "cuda", "target_config": target, "topology": "1x1x1"}
    return topologies.get_topology_desc(**options).devices[0]


@contextlib.contextmanager
def sized_for_a_gpu() -> Iterator[None]:
    """jaxmc's default sizes follow `jax.default_backend`."""
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        yield


def compile_for_gpu(function: Callable[..., Any], *examples: Any) -> Any:
    sharding = jax.sharding.make_single_device_sharding(_device())
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in examples]
    with sized_for_a_gpu():
        return jax.jit(function).lower(*shapes).compile()
