"""Draws from a finite set, in memory linear in the classes plus the draws."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import (
    as_count,
    as_shape,
    as_size,
    centred_logs,
    check_key,
    require,
    surely,
)
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_data, as_floats
from jaxmc._core.status import Status, is_traced, missing_unless
from jaxmc._core.types import Converted, Numbers, PRNGKey, RawKey, Shape
from jaxmc._kernels import fixed_point as fixed
from jaxmc._kernels.alias import MAX_CLASSES, build_alias_table, draw_from_alias_table
from jaxmc._kernels.bits import high_product, random_words, raw_key, split, typed_key, words_for
from jaxmc._kernels.blocks import in_blocks
from jaxmc._kernels.reductions import top_entries
from jaxmc._kernels.search import count_at_most
from jaxmc._kernels.variates import exponentials
from jaxmc._numerics.weights import scale_weights
from jaxmc.random._continuous import check_mode
from jaxmc.random._elementwise import OutSharding, place, result_shape

_SMALL_RACE = 256  # Up to this many classes x draws, a race costs less than any table.


def categorical(
    key: PRNGKey,
    logits: Numbers,
    axis: int = -1,
    shape: Shape | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Class indices with probabilities `softmax(logits, axis)`.

    Many draws use Walker's (1977) alias table, and a few use bisection on exact cumulative sums;
    both resolve probabilities to about 1e-13. Single draws, tiny jobs and `replace=False` use a
    race of exponentials (Efraimidis and Spirakis, 2006), which resolves 1e-10. A logit of -inf is
    never drawn. A traced row with a NaN, or with too few finite logits, gives -1.

    Args:
        key: a JAX key.
        logits: unnormalised log probabilities.
        axis: the axis of the classes.
        shape: the shape of the result; by default, that of `logits` without `axis`.
        replace: whether a class may be drawn again.
        mode: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        int32 indices.

    Raises:
        ValueError: if a logit is NaN or +inf, or a row has too few finite ones.

    Examples:
        >>> key = jax.random.key(0)
        >>> draws = mc.random.categorical(key, jnp.log(jnp.array([1, 3])), shape=(99999,))
        >>> print(f"{draws.mean():.2f}")
        0.75
    """
    check_key(key)
    check_mode(mode)
    axis = operator.index(axis)
    (logits,) = as_floats(logits=centred_logs(logits, axis))
    if not -logits.ndim <= axis < logits.ndim:
        raise ValueError(f"axis {axis} is not an axis of logits, whose shape is {logits.shape}.")
    axis %= logits.ndim
    rows = logits.shape[:axis] + logits.shape[axis + 1 :]
    shape = result_shape(shape, logits=jax.ShapeDtypeStruct(rows, logits.dtype))
    draws_per_row = math.prod(shape[: len(shape) - len(rows)])
    check_logits(
        "logits",
        logits,
        axis,
        1 if replace else max(as_count("shape", draws_per_row, minimum=0), 1),
    )
    return place(_categorical(key, logits, axis=axis, shape=shape, replace=replace), out_sharding)


def choice(
    key: PRNGKey,
    a: Numbers,
    shape: Shape = (),
    replace: bool = True,
    p: Numbers | None = None,
    axis: int = 0,
    mode: str | None = None,
) -> Array:
    """Entries of `a` along `axis`, or of `arange(a)`, with probabilities proportional to `p`.

    With `p`, it has the algorithms and limits of `categorical`. Without `p`, it draws indices by
    Lemire's (2019) method, which is uniform to within 2^-33, or from a random permutation if
    `replace` is false.

    Args:
        key: a JAX key.
        a: an array, or a number of choices.
        shape: the shape of the draws.
        replace: whether an entry may be drawn again.
        p: a weight for each entry; by default, equal ones.
        axis: the axis of `a` to draw along.
        mode: accepted as in `jax.random`, and without effect.

    Returns:
        The entries, with `shape` in place of `axis`.

    Raises:
        ValueError: if `p` is negative or of the wrong length, or there are too few entries to draw.

    Examples:
        >>> draws = mc.random.choice(jax.random.key(0), 5, (5,), replace=False)
        >>> print(f"{draws.sum():d}")
        10
    """
    check_key(key)
    check_mode(mode)
    shape, items, axis = as_shape(shape), as_data("a", a), operator.index(axis)
    size = as_count("a", a, minimum=0) if items.ndim == 0 else items.shape[axis]
    if (not replace or size == 0) and surely(lambda: math.prod(shape) > size):
        raise ValueError(f"cannot take {math.prod(shape)} draws from {size} entries of a.")
    if p is not None:
        p = require(
            "p", "finite and at least 0", lambda x: (x >= 0) & (x < np.inf), *as_floats(p=p)
        )
        if p.shape != (size,):
            raise ValueError(f"p must have shape ({size},), one entry per choice; got {p.shape}.")
        as_size("the length of p", size, maximum=MAX_CLASSES)
        if not is_traced(p):
            needed = 1 if replace else max(math.prod(shape), 1)
            if np.count_nonzero(p) < needed:
                raise ValueError(f"p must have at least {needed} positive entries.")
    items = items if items.ndim else None
    return _choice(key, items, p, size=size, shape=shape, replace=replace, axis=axis)


def check_logits(name: str, logits: Converted, axis: int, needed: int = 1) -> None:
    as_size(f"the number of {name}", logits.shape[axis], minimum=needed, maximum=MAX_CLASSES)
    if is_traced(logits):
        return
    require(name, "finite or -inf", lambda x: x < np.inf, logits)
    if np.any(np.sum(np.asarray(logits) > -np.inf, axis=axis) < needed):
        raise ValueError(f"{name} must have at least {needed} finite entries in each row.")


@cached_jit
def _categorical(
    key: PRNGKey, logits: Array, *, axis: int, shape: tuple[int, ...], replace: bool
) -> Array:
    key, logits = raw_key(key), jnp.moveaxis(lax.stop_gradient(logits), axis, -1)
    dtype = jnp.result_type(int)
    if 0 in shape:
        return jnp.zeros(shape, dtype)
    lead, classes = len(shape) - logits.ndim + 1, logits.shape[-1]
    # Axes along which the logits are broadcast hold further draws from the same row.
    shared = [i for i in range(lead, len(shape)) if replace and logits.shape[i - lead] == 1]
    draw_axes = [*range(lead), *shared]
    order = draw_axes + [i for i in range(len(shape)) if i not in draw_axes]
    if not replace:
        logits = jnp.broadcast_to(logits, (*shape[lead:], classes))
    rows = logits.reshape(-1, classes)
    count = math.prod(shape) // rows.shape[0]
    is_symbolic = jax.export.is_symbolic_dim(classes)
    if not replace or count == 1 or is_symbolic or surely(lambda: count * classes <= _SMALL_RACE):
        draws = _race(key, rows, count, replace)
    elif rows.shape[0] == 1:
        draws = _from_table(key, rows[0], count)
    else:
        draws = jax.vmap(lambda k, row: _from_table(k, row, count), out_axes=1)(
            split(key, rows.shape[0]), rows
        )
    return draws.reshape([shape[i] for i in order]).transpose(np.argsort(order)).astype(dtype)


def _race(key: RawKey, rows: Array, count: int, replace: bool) -> Array:
    """Give each class an exponential waiting time at its own rate, and draw the earliest."""
    shape = (count if replace else 1, *rows.shape)
    times = exponentials(key, math.prod(shape), rows.dtype).reshape(shape)
    top = jnp.max(rows, axis=1, keepdims=True)
    speeds = (rows - top)[None] - jnp.log(times)
    valid = jnp.all(rows < jnp.inf, axis=1) & (top[:, 0] > -jnp.inf)
    if replace:
        return jnp.where(valid[None], lax.argmax(speeds, 2, jnp.int32), -1)
    best, winners = top_entries(speeds[0], count)
    return missing_unless(valid & (best[:, -1] > -jnp.inf), winners).T


def _from_table(key: RawKey, logits: Array, count: int) -> Array:
    scaled = scale_weights(logits)
    if not surely(lambda: count <= max(8 * len(logits), 4096)):
        table = build_alias_table(scaled.weights)
        draws = in_blocks(
            lambda k, size, _: draw_from_alias_table(k, size, table), key, (count,), jnp.int32
        )
    else:
        first, second = random_words(key, 2 * count).reshape(2, count)
        points = fixed.Fixed((first >> 2).astype(jnp.int32), second)
        draws = count_at_most(fixed.cumulative_positions(scaled.weights, 2**30), points)
    return missing_unless(scaled.status == Status.OK, draws)


@cached_jit
def _choice(
    key: PRNGKey,
    items: Array | None,
    p: Array | None,
    *,
    size: int,
    shape: tuple[int, ...],
    replace: bool,
    axis: int,
) -> Array:
    def uniform_index(key: RawKey, count: int, _: DTypeLike) -> Array:
        high, low = next(words := words_for(key, count)), next(words)
        factor = jnp.asarray(size, jnp.uint32)
        middle = high * factor
        return high_product(high, factor) + (middle + high_product(low, factor) < middle)

    if p is not None:
        indices = _categorical(key, jnp.log(p), axis=0, shape=shape, replace=replace)
    elif replace:
        indices = in_blocks(uniform_index, raw_key(key), shape, jnp.result_type(int))
    else:
        shuffled = jax.random.permutation(typed_key(raw_key(key)), size)
        indices = shuffled[: math.prod(shape)].reshape(shape)
    if items is None:
        return indices
    axis %= items.ndim
    valid = (indices >= 0).reshape((1,) * axis + shape)
    return missing_unless(valid, jnp.take(items, indices, axis=axis, mode="clip"))
