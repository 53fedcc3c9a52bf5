"""The other libraries, imported and run as their own users do."""

import warnings

import pytest

MODULES = {
    "numpyro": "numpyro.distributions",
    "distrax": "distrax",
    "tfp": "tensorflow_probability.substrates.jax.distributions",
    "flowjax": "flowjax.distributions",
}
AS_THEIR_USERS = [
    pytest.mark.filterwarnings(
        "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:Explicitly requested dtype"
    ),
    pytest.mark.usefixtures("rank_promotion"),
]


def library(name):
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip(MODULES[name])
