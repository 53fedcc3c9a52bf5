"""Settings shared by the tests and the docstring examples."""

import collections
import gc
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxmc

jax.config.update("jax_numpy_rank_promotion", "raise")

# The workers, and the processes that tests start, share what any of them has compiled.
for name, value in {
    "jax_compilation_cache_dir": str(Path(__file__).parent / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.05,
}.items():
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)

# Each worker gets its own cores before XLA sizes its thread pool. Sharing them is far slower.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % workers :: workers] or cores)


def pytest_addoption(parser):
    parser.addoption("--whole-tables", action="store_true", help="run every case of sampled tests")


def pytest_collection_modifyitems(config, items):
    """Mark the doctests as extended, and keep every third extended case of a sampled test."""
    seen, left_out = collections.Counter(), set()
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("extended")
        if item.get_closest_marker("sampled") and item.get_closest_marker("extended"):
            if seen[item.function] % 3 and not config.getoption("whole_tables"):
                left_out.add(item)
            seen[item.function] += 1
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def _short_collections():
    """JAX's caches grow to millions of objects, which every later collection would walk."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, mc=jaxmc)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
