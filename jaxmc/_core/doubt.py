"""How a result that was returned, but should not be trusted, says so."""

import enum
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.record import brief
from jaxmc._core.status import HasStatus, is_traced, raise_if_failed, warn

R = TypeVar("R", bound=HasStatus)


class Doubt(enum.IntFlag):
    """Reasons to distrust a result. Its `doubt` is an int32 array of these flags, 0 for none.

    Examples:
        >>> estimate = jax.jit(lambda k: mc.expectation(k, jnp.abs, mc.StudentT(1), 1e5))(
        ...     jax.random.key(0)
        ... )
        >>> mc.Doubt(int(estimate.doubt))
        <Doubt.HEAVY_TAIL: 2>
    """

    NONE = 0
    COLLAPSED = 1
    HEAVY_TAIL = 2
    NO_VARIATION = 4
    COARSE_ROUNDING = 8
    NO_DATA = 16
    EDGE_PILE = 32
    OUT_OF_RANGE = 64
    THIN_TAIL = 128
    UNDEFINED_DENSITY = 256
    MISSED_MASS = 512
    DISAGREEMENT = 1024
    POOR_MIXING = 2048


_REASONS = {
    Doubt.COLLAPSED: "the weights have collapsed onto a few points",
    Doubt.HEAVY_TAIL: "the terms (weight x f) are heavy-tailed, and may have an infinite variance",
    Doubt.NO_VARIATION: "f had one value at every point, but may have another where none fell",
    Doubt.COARSE_ROUNDING: "the log-densities are so large that they are rounded to coarse steps",
    Doubt.NO_DATA: "every observation was skipped as missing",
    Doubt.EDGE_PILE: (
        "many draws rounded onto one float at an edge of the support, which hides differences in "
        "their weights or in f"
    ),
    Doubt.OUT_OF_RANGE: "the value or its error underflowed or overflowed the floating-point type",
    Doubt.THIN_TAIL: "too few points lie beyond the quantile to tell where it is",
    Doubt.MISSED_MASS: "the proposal has lost a region in which its adaptation saw much mass",
    Doubt.DISAGREEMENT: "independent estimates do not agree as closely as their errors claim",
    Doubt.POOR_MIXING: (
        "the Markov moves left a coordinate almost where it was, and no independent estimate "
        "could confirm the result"
    ),
    Doubt.UNDEFINED_DENSITY: (
        "close to the posterior's mass the model is NaN, or its value is lost to rounding, as when "
        "a parameter is too near the edge of its support, or a concentration is very large"
    ),
}
_BETTER_PROPOSAL = (
    "Use a proposal closer to the target (or to |f| times it) and with heavier tails "
    "(jaxmc.laplace_proposal, jaxmc.fit_proposal), or jaxmc.smc_sample. Check too that the "
    "integral is finite, and that log_target returns a log-density, not a density."
)
_CURES = {
    Doubt.COLLAPSED: _BETTER_PROPOSAL,
    Doubt.HEAVY_TAIL: _BETTER_PROPOSAL,
    Doubt.NO_VARIATION: (
        "Use more points, or a proposal that reaches the region where f differs. For a small "
        "probability, use jaxmc.rare_event."
    ),
    Doubt.COARSE_ROUNDING: "Centre the terms of the log-density before summing, or enable x64.",
    Doubt.NO_DATA: "Check the data, and mask NaN entries inside log_likelihood to use the others.",
    Doubt.EDGE_PILE: "Draw that parameter on a log or logit scale, or enable x64.",
    Doubt.OUT_OF_RANGE: "Work with logarithms, change the units, or enable x64.",
    Doubt.THIN_TAIL: "Use more points, or a proposal that puts more of them in that tail.",
    Doubt.MISSED_MASS: (
        "Adapt with more points, or for several peaks use a Mixture with jaxmc.fit_proposal."
    ),
    Doubt.DISAGREEMENT: (
        "One of them has missed a mode or a tail. Use jaxmc.sample_posterior in place of "
        "jaxmc.smc_sample, reparameterise the model, or use MCMC. If the runs were pooled, check "
        "that they are of one problem."
    ),
    Doubt.POOR_MIXING: (
        "Compare it with a run of several times as many particles. If the target has a funnel or "
        "very heavy tails, reparameterise it."
    ),
    Doubt.UNDEFINED_DENSITY: (
        "Constrain the parameters to where the target is defined, use a less vague prior, or "
        "enable x64. To exclude points on purpose, return -inf, or in NumPyro use numpyro.factor."
    ),
}


def flag(condition: Array | np.ndarray | bool, doubt: Doubt) -> Array:
    """Return the flag `doubt` where `condition` holds, and 0 elsewhere."""
    return jnp.where(condition, jnp.int32(doubt), jnp.int32(0))


def any_of(doubts: Array) -> Array:
    """Combine the flags of all the entries of an array."""
    return lax.reduce_or(doubts, tuple(range(doubts.ndim)))


def explain(doubt: Doubt) -> str:
    """Give the reasons for a doubt and what to change, as the end of a sentence."""
    cures = dict.fromkeys(_CURES[each] for each in doubt)
    return f"{', and '.join(_REASONS[each] for each in doubt)}. {' '.join(cures)}"


def _sentence(doubt: Doubt) -> str:
    return f"this result is unreliable, because {explain(doubt)}"


def warn_of(code: Array) -> None:
    """Warn of the doubt of one concrete result. Traced or batched, it is only a field."""
    if not (is_traced(code) or code.ndim) and (doubt := Doubt(int(code))):
        warn(_sentence(doubt))


def doubt_name(doubt: object) -> str:
    if is_traced(doubt) or not isinstance(doubt, Array | np.ndarray | np.integer):
        return brief(doubt)
    return str(Doubt(int(np.bitwise_or.reduce(np.ravel(doubt)))).name)


class HasDiagnostics(HasStatus):
    """A result with a `doubt`, which an eager call turns into a `SamplingWarning`."""

    def __post_init__(self) -> None:
        # One built by hand, or pickled without the field, has no doubt.
        if self.doubt is None:  # type: ignore[attr-defined]
            self._set(doubt=np.zeros(np.shape(self.status), np.int32))  # type: ignore[attr-defined]

    def warn(self) -> Self:
        """Issue the `SamplingWarning` of an eager call, for a result that came out of `jit`.

        A batch warns of its first entry that is in doubt. A result with no doubt stays silent.

        Returns:
            The result itself.

        Raises:
            TypeError: if the result is traced.

        Examples:
            >>> print(f"{mc.Estimate(3.0, 0.1, 1000, mc.Status.OK).warn():.1f}")
            3.0 ± 0.1
        """
        if is_traced(doubt := self.doubt):  # type: ignore[attr-defined]
            raise TypeError("warn() needs concrete values: call it outside jit, vmap and scan.")
        codes = np.asarray(doubt)
        if codes.ndim and codes.any():
            self[tuple(np.argwhere(codes)[0])].warn()
        elif codes.any():
            warn(self._explain_doubt(Doubt(int(codes))))
        return self

    def _explain_collapse(self) -> str:
        """Return the warning for `COLLAPSED`, whose cause and cure depend on the call."""
        return _sentence(Doubt.COLLAPSED)

    def _explain_doubt(self, doubt: Doubt) -> str:
        if Doubt.COLLAPSED not in doubt:
            return _sentence(doubt)
        # A collapse brings a heavy tail with it, which would add nothing.
        others = doubt & ~(Doubt.COLLAPSED | Doubt.HEAVY_TAIL)
        return self._explain_collapse() + (f" Also, {explain(others)}" if others else "")

    def _with_doubt(self, shown: dict[str, str]) -> dict[str, str]:
        """Put any doubt last among the fields that the repr shows, by its name."""
        name = doubt_name(self.doubt)  # type: ignore[attr-defined]
        others = {field: text for field, text in shown.items() if field != "doubt"}
        return others if name == "NONE" else {**others, "doubt": name}

    def _shown(self) -> dict[str, str]:
        return self._with_doubt(super()._shown())


def raise_or_warn(result: R, throw: bool) -> R:
    """Report the outcome of an eager call: raise for a failure if `throw`, and warn of a doubt."""
    raise_if_failed(result, throw)
    if isinstance(result, HasDiagnostics) and not is_traced(result) and not result.doubt.ndim:  # type: ignore[attr-defined]
        result.warn()
    return result
