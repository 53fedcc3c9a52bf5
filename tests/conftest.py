import jax
import pytest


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
def branch(request, monkeypatch):
    """Run on the CPU with the core primitives' branch for either platform."""
    if request.param == "gpu":
        jax.clear_caches()
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    yield
    if request.param == "gpu":
        jax.clear_caches()
