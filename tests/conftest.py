import contextlib

import jax
import pytest

from tests.checks import as_on_a_gpu


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rank_promotion():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.extended)])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(params=["cpu", "gpu"])
def branch(request):
    with as_on_a_gpu() if request.param == "gpu" else contextlib.nullcontext():
        yield
