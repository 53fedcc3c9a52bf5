"""Concrete draws as a pandas frame or as ArviZ data."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxmc._core.estimate import Estimate
from jaxmc._core.types import Points, PyTree, Table
from jaxmc.interop._optional import optional_module

ArvizData: TypeAlias = Any  # An `InferenceData`, or from ArviZ 1.0 a `DataTree`.


def named_leaves(tree: PyTree) -> dict[str, np.ndarray]:
    """Name the leaves by their paths, such as "slope" or "noise.scale". A lone array is "x"."""
    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        named[_unused(name, named)] = np.asarray(leaf)
    return named


def coordinate_name(name: str, index: tuple[int, ...]) -> str:
    return name + (f"[{','.join(map(str, index))}]" if index else "")


def named_columns(samples: Points) -> dict[str, np.ndarray]:
    """Return each coordinate of the points, under the name that `summary` gives it."""
    return {
        coordinate_name(name, index): leaf[:, *index]
        for name, leaf in named_leaves(samples).items()
        for index in np.ndindex(leaf.shape[1:])
    }


def as_frame(samples: Points, weights: Array | None) -> Table:
    columns = named_columns(samples)
    if weights is not None:
        columns[_unused("weight", columns)] = np.asarray(weights)
    return optional_module("pandas", "to_pandas").DataFrame(columns)


class Observations(NamedTuple):
    """A model's data, and their log-likelihood at each draw, by the names of its sites."""

    values: dict[str, Array]
    log_likelihoods: dict[str, Array]


def as_posterior(
    samples: Points, log_normalizer: Estimate, observations: Observations | None = None
) -> ArvizData:
    """Return equally weighted draws as ArviZ data with one chain."""
    arviz = optional_module("arviz", "to_arviz")
    leaves = named_leaves(samples)
    # ArviZ would drop a variable that has the name of a dimension, so that one gets an underscore.
    axes = [f"{name}_dim_{i}" for name, leaf in leaves.items() for i in range(leaf.ndim - 1)]
    taken = dict.fromkeys(["chain", "draw", *axes])
    posterior = {
        _unused(name, taken | leaves) if name in taken else name: leaf[None]
        for name, leaf in leaves.items()
    }
    is_modern = not arviz.__version__.startswith("0.")
    groups = {"posterior": posterior}
    if observations is not None and observations.values:
        values, terms = jax.tree.map(np.asarray, observations)
        groups |= {
            "observed_data": values,
            "log_likelihood": {n: x[None] for n, x in terms.items()},
        }
    data = arviz.from_dict(groups) if is_modern else arviz.from_dict(**groups)
    data.posterior.attrs.update(
        inference_library="jaxmc",
        log_normalizer=float(log_normalizer.value),
        log_normalizer_stderr=float(log_normalizer.stderr),
    )
    return data


def _unused(name: str, taken: Mapping[str, object]) -> str:
    return _unused(name + "_", taken) if name in taken else name
