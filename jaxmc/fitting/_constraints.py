"""Check the `support=` of `laplace_proposal`, and turn it into a bijector for each leaf."""

import jax.numpy as jnp
import numpy as np

from jaxmc._core.arguments import broadcast_shape, require
from jaxmc._core.conversion import as_floats, check_limits, describe
from jaxmc._core.types import Converted, PyTree
from jaxmc.distributions._bijectors import Constraint

_KINDS = '"real", "positive", "simplex" or (low, high)'


def as_constraints(
    support: PyTree, structure: PyTree, x0: dict[str, Converted]
) -> tuple[Constraint, ...]:
    """Return a constraint for each named leaf of `x0`, which must lie inside it."""
    try:
        kinds = (
            [support] * len(x0) if isinstance(support, str) else structure.flatten_up_to(support)
        )
    except ValueError:
        raise ValueError(
            f"support must have the structure of x0, {structure}, with {_KINDS} for each leaf; got "
            f"{describe(support)}."
        ) from None
    return tuple(map(_as_constraint, kinds, x0, x0.values()))


def _as_constraint(kind: PyTree, name: str, x: Converted) -> Constraint:
    named = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "simplex": (0, 1)}
    ends = named.get(kind) if isinstance(kind, str) else kind
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ValueError(f"the support of {name} must be {_KINDS}; got {describe(kind)}.")
    low, high = (end.astype(x.dtype) for end in as_floats(low=ends[0], high=ends[1]))
    check_limits(x.dtype, low=ends[0], high=ends[1])
    if broadcast_shape(low=low, high=high, x0=x) != x.shape:
        raise ValueError(f"the support of {name} must broadcast to its shape, {x.shape}.")
    require(name, "strictly inside its support", lambda x, a, b: (a < x) & (x < b), x, low, high)
    if is_simplex := isinstance(kind, str) and kind == "simplex":
        if x.shape[-1:] < (2,):
            raise ValueError(
                f"{name} needs a last axis of at least 2 entries; got shape {x.shape}."
            )
        require(f"the sum of {name}", "1", lambda total: abs(total - 1) < 0.01, x.sum(-1))
    return Constraint(jnp.broadcast_to(low, x.shape), jnp.broadcast_to(high, x.shape), is_simplex)
