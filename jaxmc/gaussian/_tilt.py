"""The minimax tilt of a chain (Botev, 2017), and the bound that it gives.

Link k is drawn from a unit normal of mean tilt[k], cut to its interval. The log ratio of target to
proposal is then the sum of tilt^2 / 2 - tilt z + log P(shift), where shift = coupling @ z + tilt
and P is the mass of the interval moved by -shift.

Each log P is concave, so it lies below its tangent at any `anchor`, whose slope is the mean of the
standard normal on that interval. With tilt = coupling.T @ means, z cancels from the sum of those
tangents. So every anchor gives a true bound, and the search only makes it low: it is convex in the
means, and least at Botev's saddle point.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._numerics.normal_interval import Interval
from jaxmc._numerics.special import LOG_SQRT_2PI
from jaxmc.gaussian._region import Chain

_MAX_STEPS = 200
_LENGTHS = 0.5 ** np.arange(24)  # These fractions of a Newton step are tried side by side.
_TOLERANCE = 1e-3  # The last step, in standard deviations. The loss of rate is its square.


class Anchor(NamedTuple):
    """The point of tangency: an interval for each link. None of this has a derivative."""

    shift: Array
    start: Array
    peak: Array
    log_scaled_mass: Array
    excess: Array  # The mean less the peak.
    variance: Array

    @classmethod
    def at(cls, shift: Array, chain: Chain) -> Self:
        interval = Interval.of(start := chain.start - shift, chain.width)
        excess, variance = interval.moments()
        return cls(shift, start, interval.peak, interval.log_scaled_mass, excess, variance)

    @property
    def mean(self) -> Array:
        return self.peak + self.excess

    def bound_terms(self, chain: Chain) -> Array:
        """Return terms whose sum is the log bound.

        They are the log ratio at `centre`, in a form that does not cancel, and the tangents' rise.
        """
        entropy = self.log_scaled_mass - LOG_SQRT_2PI + self.excess * (self.peak + self.excess / 2)
        return jnp.stack([-(self.centre(chain) ** 2) / 2, entropy, -self.mean * self.miss(chain)])

    def centre(self, chain: Chain) -> Array:
        """Return the mean of z, were every link's interval the anchor's."""
        return self.mean + self.mean @ chain.coupling

    def miss(self, chain: Chain) -> Array:
        """Return the anchor's shift less the one at `centre`. It is zero at the saddle point."""
        shift = self.shift + (chain.start - lax.stop_gradient(chain.start))
        return shift - chain.coupling @ self.centre(chain) - self.mean @ chain.coupling


class _Search(NamedTuple):
    anchor: Anchor
    steps: Array
    is_running: Array


def best_anchor(chain: Chain) -> Anchor:
    """Find the saddle point by a damped Newton iteration."""
    chain = lax.stop_gradient(chain)
    first, pull = _begin(chain)
    return staged_while(lambda s: s.is_running, lambda s: _newton(s, chain, pull), first).anchor


@stage
def _begin(chain: Chain) -> tuple[_Search, Array]:
    """Return the first state, and the matrix that takes the means to the shifts that they imply."""
    coupling = chain.coupling
    first = _Search(Anchor.at(jnp.zeros_like(chain.start), chain), jnp.int32(0), jnp.array(True))
    return first, coupling @ coupling.T + coupling + coupling.T


@stage
def _newton(search: _Search, chain: Chain, pull: Array) -> _Search:
    """Take the longest step that does not raise the bound.

    The bound need not fall, since a link whose limits are far off must move without affecting it.
    """
    anchor, eps = search.anchor, jnp.finfo(pull.dtype).eps
    jacobian = jnp.eye(len(pull), dtype=pull.dtype) + pull * (1 - anchor.variance)[None]
    step = jnp.linalg.solve(jacobian, -anchor.miss(chain))
    lengths = _LENGTHS.astype(pull.dtype)
    tried = jax.vmap(lambda length: Anchor.at(anchor.shift + length * step, chain))(lengths)
    terms = anchor.bound_terms(chain)
    changes = jax.vmap(lambda each: jnp.sum(each.bound_terms(chain) - terms))(tried)
    is_better = changes <= 4 * eps * jnp.sum(abs(terms) + 1)
    best, moves = jnp.argmax(is_better), jnp.any(is_better)
    anchor = jax.tree.map(lambda new, old: jnp.where(moves, new[best], old), tried, anchor)
    is_large = jnp.any(abs(step) > _TOLERANCE + 64 * eps * abs(anchor.shift))
    return _Search(anchor, search.steps + 1, moves & is_large & (search.steps < _MAX_STEPS))


def rounding_error(chain: Chain, anchor: Anchor, offsets: Array) -> Array:
    """Estimate how far rounding moves the log probability, that of the covariance included.

    `offsets` is the size of what was subtracted from each limit, in the user's terms.
    """
    by_factor = (anchor.centre(chain) ** 2 + 1 - anchor.variance) / chain.freedom**2
    by_limits = anchor.mean * offsets[chain.order] / chain.unit
    scattered = jnp.linalg.norm(jnp.concatenate([by_factor, by_limits, anchor.mean * anchor.shift]))
    # The masses' own errors have one sign where the links are alike, so these add up.
    steady = jnp.sum(abs(anchor.bound_terms(chain))) + len(chain.start)
    return jnp.finfo(steady.dtype).eps * (steady + scattered)
