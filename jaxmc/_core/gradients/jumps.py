"""Keep a jump that moves relative to the points out of derivatives.

Autodiff differentiates each term of an average. That is the derivative of the average's mean only
if no jump of the term passes over the points as the parameters change. `may_jump` says whether
the score function must therefore be used, and `guard_jumps` fails a derivative if a jump moves even
so. Both work inside derivative rules, which alone know what is being differentiated and how often,
so a call that is not differentiated pays for neither.
"""

import functools
from operator import or_
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.jump_search import finds_moving_jump
from jaxmc._core.gradients.refusal import refused_tangent
from jaxmc._core.gradients.rules import moves, with_rule, zero_tangent
from jaxmc._core.record import Record, static
from jaxmc._core.regularity.analysis import Analysis, Kind, Site, is_norm
from jaxmc._core.regularity.continuity import Continuity, matters
from jaxmc._core.regularity.values import Interval
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, PyTree

_MOVING_STEP = (
    "a step of the function moves relative to the points as the parameter changes, as in x > theta "
    "(for a second derivative, a kink counts). Autodiff cannot see that. Put the parameter in a "
    "distribution with a fixed support and use jaxmc.expectation, with gradient='score' if the "
    "points are stored first. Or make the edge a bound of the distribution and keep the function "
    "smooth, or soften the step with jax.nn.sigmoid."
)
_NOT_KNOWN_TO_BE_CONTINUOUS = (
    "the function uses `{op}`, which is not known to be continuous, so it may have a step that "
    "moves relative to the points as the differentiated value changes. If it is continuous, pass "
    "gradient='pathwise' to expectation, integrate, log_normalizer or importance_sample. If not, "
    "put the parameter in a distribution with a fixed support, and pass gradient='score'."
)


class Domain(Record):
    """For each leaf of a point: an open interval that holds it, and whether it is discrete."""

    lower: list[Array]
    upper: list[Array]
    discrete: tuple[bool, ...] = static()


class Terms(Record):
    """The function that is averaged over the points, and what is known about it.

    Attributes:
        program: from a point to a log weight (or None) and a pytree of values.
        domain: of the points, if it is known.
        is_promised: whether the user has said that it is continuous.
        only_kinks: whether its jumps are dealt with elsewhere.
    """

    program: Program
    domain: Domain | None = None
    is_promised: bool = static(default=False)
    only_kinks: bool = static(default=False)

    @property
    def analysis(self) -> Analysis:
        return self.program.analysis(self.domain.discrete if self.domain else None)

    @property
    def is_smooth(self) -> bool:
        """Whether its operations alone show that it is smooth."""
        return not self.sites_moved_by(-1)

    @property
    def has_steps_or_kinks(self) -> bool:
        """Whether it has any site other than a pole or the kink of a norm."""
        return any(x.kind != Kind.POLE and not is_norm(x.node) for x in self.analysis.counted)

    def sites_moved_by(self, inputs: int) -> list[Site]:
        sites = [x for x in self.analysis.counted if x.kind == Kind.KINK or not self.only_kinks]
        return [site for site in sites if site.moved_by & inputs]

    def continuity(self) -> Continuity:
        constants, domain = lax.stop_gradient((self.program.constants, self.domain))
        box: list[Interval | None] = [None] * len(self.program.arguments)
        if domain is not None:
            leaves = zip(domain.lower, domain.upper, domain.discrete, strict=True)
            box = [None if is_discrete else (low, high) for low, high, is_discrete in leaves]
        return Continuity(self.analysis, constants, box, self.program.output[0] is not None)


def may_jump(terms: Terms, points: Points, moving: int) -> Array | bool:
    """Whether the function may be discontinuous as the `moving` leaves of a point move.

    If the result is differentiated, it is then about the function's gradient too, and so on. It is
    a plain True if the function's operations alone show that it may jump.
    """
    moving <<= len(terms.program.constants)
    if any(site.kind == Kind.OTHER for site in terms.sites_moved_by(moving)):
        return True
    flag: Array = _may_jump(terms, points, moving=moving, order=1)
    return flag


@with_rule
def _may_jump(terms: Terms, points: Points, *, moving: int, order: int) -> Array:
    continuity, all_harmless = terms.continuity(), jnp.array(True)
    for site in terms.sites_moved_by(moving):
        if matters(site, order):
            if (is_harmless := continuity.is_harmless(site, order)) is None:
                return jnp.array(True)
            all_harmless &= is_harmless
    return ~all_harmless


def _may_jump_jvp(primals: PyTree, _: PyTree, *, moving: int, order: int) -> PyTree:
    flag = _may_jump(*primals, moving=moving, order=order + 1)
    return flag, zero_tangent(flag)


_may_jump.defjvp(_may_jump_jvp, symbolic_zeros=True)


def guard_jumps(terms: Terms, points: Points) -> Array:
    """Return a zero to add to results, whose derivative fails if a harmful site moves.

    It raises where the function's operations settle that, and is NaN where its numbers do.
    """
    return jnp.float32(0) if terms.is_smooth else _guard(terms, points, earlier=())


@with_rule
def _guard(terms: Terms, points: Points, *, earlier: tuple[int, ...]) -> Array:
    """Return zero. `earlier` has the inputs that moved in each derivative already taken."""
    return jnp.zeros((), jnp.float32)


def _guard_jvp(
    primals: tuple[Terms, Points], tangents: PyTree, *, earlier: tuple[int, ...]
) -> tuple[Array, Array]:
    (terms, points), zero = primals, _guard(*primals, earlier=earlier)
    tangents = [*tangents[0].program.constants, *jax.tree.leaves(tangents[1])]
    moving = [i for i, tangent in enumerate(tangents) if moves(tangent)]
    mask = sum(1 << i for i in moving)
    if not (sites := terms.sites_moved_by(mask)):
        return zero, jnp.zeros_like(zero)
    total = jnp.asarray(sum(jnp.sum(tangents[i]).real for i in moving), zero.dtype)
    # A kink that moves is harmless at this order, and is a step of the next.
    change = total * _guard(*primals, earlier=(*earlier, mask))

    found = _examine(terms, sites, (*earlier, mask))
    if found.refusal is not None:
        return zero, refused_tangent(total, found.refusal)
    fails = found.fails
    if found.needs_search is not None:
        search = functools.partial(finds_moving_jump, moving=moving)
        constants = lax.stop_gradient((terms.program, points))
        fails |= lax.cond(found.needs_search, search, lambda *_: jnp.array(False), *constants)
    # NaN if it fails. Otherwise it is exactly zero, even where a tangent is infinite.
    factor = jnp.where(fails, jnp.nan, 0).astype(zero.dtype)
    return zero, change + jnp.where(fails, total, 0) * factor


_guard.defjvp(_guard_jvp, symbolic_zeros=True)


class _Findings(NamedTuple):
    refusal: str | None  # Why the derivative cannot be right, whatever the function's numbers are.
    fails: Array = False  # type: ignore[assignment]  # Whether some site may be harmful.
    needs_search: Array | None = None  # Whether a site that is left to the search may be harmful.


def _examine(terms: Terms, sites: list[Site], directions: tuple[int, ...]) -> _Findings:
    """Check each site, for a derivative along each of the sets of inputs in `directions`."""
    analysis, continuity = terms.analysis, terms.continuity()
    for reach in analysis.outputs:  # Autodiff could only give zero for such an output.
        if (
            analysis.moving_a_jump(reach.sites) & directions[-1]
            and not reach.smoothly & directions[-1]
        ):
            return _Findings(refusal=_MOVING_STEP)

    unpromised = set(analysis.sites(analysis.total.sites))
    fails, unresolved = jnp.array(False), []
    for site in sites:
        order = sum(bool(site.moved_by & direction) for direction in directions)
        is_searched = site not in unpromised or (terms.is_promised and order == 1)
        if not matters(site, order) or (is_searched and order > 1):
            continue
        # A piecewise linear function has all of its second derivative at its kinks.
        is_linear = order > 1 and analysis.is_piecewise_linear(functools.reduce(or_, directions))
        is_harmless = None if is_linear else continuity.is_harmless(site, order)
        if is_searched:
            unresolved.append(jnp.array(True) if is_harmless is None else ~is_harmless)
        elif is_harmless is None:
            is_step = site.kind == Kind.KINK or order > 1
            unknown = _NOT_KNOWN_TO_BE_CONTINUOUS.format(op=site.node.op)
            return _Findings(refusal=_MOVING_STEP if is_step else unknown)
        else:
            fails |= ~is_harmless
    needs_search = jnp.any(jnp.stack(unresolved)) if unresolved else None
    return _Findings(refusal=None, fails=fails, needs_search=needs_search)
