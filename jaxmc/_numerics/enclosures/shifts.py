"""What intervals alone cannot see in `logsumexp` and `softmax`: that the shift is the maximum."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.typing import DTypeLike

from jaxmc._numerics.enclosures.arrays import Value
from jaxmc._numerics.enclosures.enclosure import Enclosure


class Term(NamedTuple):
    """A value, and the operation that made it."""

    value: Value
    equation: JaxprEqn | None = None
    operands: tuple["Term", ...] = ()
    is_rounded: bool = False  # It is a constant whose last bits another program may change.

    @property
    def name(self) -> str:
        return self.equation.primitive.name if self.equation else ""

    @property
    def params(self) -> Mapping[str, Any]:
        return self.equation.params if self.equation else {}

    @property
    def varies(self) -> bool:
        return isinstance(self.value, Enclosure)


class _Peak(NamedTuple):
    """A `reduce_max`, and which of its entries each entry of another term equals."""

    term: Term
    entries: np.ndarray
    holds: jax.Array | bool  # A condition for that equality which only the values can decide.


class _Shift(NamedTuple):
    """The array `of` less its maximum over `axes`."""

    of: Enclosure
    axes: tuple[int, ...]
    peak: _Peak


def with_known_shift(dtype: DTypeLike, term: Term) -> Enclosure:
    """Narrow the term's enclosure if it is a step of `m + log(sum(exp(x - m)))`."""
    value: Enclosure = term.value  # type: ignore[assignment]
    if shift := _as_shift(term):
        is_finite = jnp.max(shift.of.high, shift.axes, keepdims=True) < jnp.inf
        return value.within(-jnp.inf, jnp.where(is_finite, 0, jnp.inf))
    if shift := _as_total(term):
        peak: Enclosure = shift.peak.term.value  # type: ignore[assignment]
        is_finite = shift.peak.holds & (peak.magnitude < jnp.inf)
        return value.within(jnp.where(is_finite, 1 - float(jnp.finfo(dtype).eps), 0), jnp.inf)
    if term.name == "add":
        for logarithm, offset in (term.operands, term.operands[::-1]):
            if shift := _as_logsumexp(logarithm, offset):
                return value.within(*_logsumexp_ends(dtype, shift, value.shape))
    return value


def _logsumexp_ends(dtype: DTypeLike, shift: _Shift, shape: tuple[int, ...]) -> list[jax.Array]:
    count = math.prod(shift.of.shape[axis] for axis in shift.axes)
    ends = [jax.nn.logsumexp(end, shift.axes).reshape(shape) for end in shift.of.ends]
    pads = [float(jnp.finfo(dtype).eps) * (4 * abs(end) + count + 64) for end in ends]
    low, high = ends[0] - pads[0], jnp.where(ends[1] == -jnp.inf, ends[1], ends[1] + pads[1])
    return [jnp.where(shift.peak.holds, end, jnp.nan) for end in (low, high)]


def _unwrapped(term: Term) -> tuple[Term, np.ndarray]:
    """Return the term behind any reshapes, and the index in it of each entry of this one."""
    shape = term.value.shape
    if term.name == "squeeze" or (term.name == "reshape" and term.params["dimensions"] is None):
        inner, entries = _unwrapped(term.operands[0])
        return inner, entries.reshape(shape)
    if term.name == "broadcast_in_dim":
        inner, entries = _unwrapped(term.operands[0])
        spare = [i for i in range(len(shape)) if i not in term.params["broadcast_dimensions"]]
        return inner, np.broadcast_to(np.expand_dims(entries, spare), shape)
    return term, _numbered(shape)


def _as_maximum(term: Term) -> _Peak | None:
    """Find a `reduce_max` that this term equals wherever that is finite."""
    term, entries = _unwrapped(term)
    if term.name == "reduce_max":
        return _Peak(term, entries, True)
    inner: Term | None = None
    holds: jax.Array | bool = True
    if term.name == "select_n" and (test := term.operands[0]).name == "is_finite":
        inner = term.operands[2] if test.operands[0] is term.operands[2] else None
    elif term.name == "max" and not term.operands[0].varies:  # The reduction's initial value.
        inner, holds = term.operands[1], jnp.all(term.operands[0].value == -jnp.inf)
    found = None if inner is None or inner.value.shape != term.value.shape else _as_maximum(inner)
    return found and _Peak(found.term, found.entries.ravel()[entries], found.holds & holds)


def _as_shift(term: Term) -> _Shift | None:
    peak = _as_maximum(term.operands[1]) if term.name == "sub" else None
    if peak is None or peak.term.operands[0] is not term.operands[0]:
        return None
    of, axes = term.operands[0].value, tuple(peak.term.params["axes"])
    own = np.expand_dims(_numbered(peak.term.value.shape), axes)
    is_aligned = of.shape == term.value.shape and np.all(peak.entries == own)
    return _Shift(of, axes, peak) if is_aligned else None  # type: ignore[arg-type]


def _as_total(term: Term) -> _Shift | None:
    if term.name != "reduce_sum" or term.operands[0].name != "exp":
        return None
    shift = _as_shift(term.operands[0].operands[0])
    return shift if shift and shift.axes == tuple(term.params["axes"]) else None


def _as_logsumexp(logarithm: Term, offset: Term) -> _Shift | None:
    if logarithm.name != "log" or logarithm.value.shape != offset.value.shape:
        return None
    inside = logarithm.operands[0]
    total, entries = _unwrapped(inside.operands[0] if inside.name == "abs" else inside)
    if (shift := _as_total(total)) is None:
        return None
    # What was subtracted must be what is added back, entry for entry.
    subtracted, added = _unwrapped(total.operands[0].operands[0].operands[1]), _unwrapped(offset)
    in_order = _numbered(total.value.shape).ravel()
    is_aligned = all(np.array_equal(each.ravel(), in_order) for each in (entries, added[1]))
    is_same = subtracted[0] is added[0] and np.array_equal(subtracted[1].ravel(), in_order)
    return shift if is_aligned and is_same else None


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)
