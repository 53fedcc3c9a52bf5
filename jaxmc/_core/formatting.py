"""Values with their errors, as text."""

import math
import re

import jax
import numpy as np
from jax import Array

from jaxmc._core.record import brief
from jaxmc._core.types import PyTree

_SPEC = re.compile(r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>[1-9]\d*)?(?P<digits>.*)")


def with_error(value: Array, stderr: Array) -> str:
    """Format a value as "value ± error", rounded to two digits of the error."""
    if value.size > 8 or value.ndim > 1:
        return f"{brief(value)} ± {brief(stderr)}"
    if value.ndim == 1:
        return "[" + ", ".join(map(with_error, np.asarray(value), np.asarray(stderr))) + "]"
    if np.iscomplexobj(value):
        (real, error_text), (imaginary, _) = (
            with_error(part, stderr).split(" ± ") for part in (value.real, value.imag)
        )
        return f"({real}{'' if imaginary[0] == '-' else '+'}{imaginary}j) ± {error_text}"
    center, error = float(value), float(stderr)
    if not (math.isfinite(center) and 0 < error < math.inf):
        return f"{center:.7g} ± {error:g}"
    decimals = 1 - math.floor(math.log10(error))
    if -5 < decimals < 9:
        return f"{center:.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"
    digits = max(math.floor(math.log10(abs(center) or error)) + decimals, 1)
    return f"{center:.{digits}e} ± {error:.1e}"


def formatted(value: PyTree, stderr: PyTree, spec: str = "", note: str = "") -> str:
    """Format a pytree of values. A spec's digits apply to each number, and its width to all."""
    parts = _SPEC.fullmatch(spec).groupdict("")  # type: ignore[union-attr]

    def of_leaf(value: Array, stderr: Array) -> str:
        if not parts["sign"] + parts["digits"]:
            return with_error(value, stderr)
        if np.ndim(value):
            return "[" + ", ".join(map(of_leaf, np.asarray(value), np.asarray(stderr))) + "]"
        centre, error = np.asarray(value).item(), float(stderr)
        return f"{centre:{parts['sign']}{parts['digits']}} ± {error:{parts['digits']}}"

    texts = jax.tree.map(of_leaf, value, stderr)
    text = texts if isinstance(texts, str) else repr(texts).replace('"', "")
    return format(text + note, (parts["align"] or ">") + parts["width"])
