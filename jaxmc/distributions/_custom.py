"""A distribution given by the user's own functions of one point."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.arguments import check_callable
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import LogDensity, Point, PRNGKey
from jaxmc.distributions._adapter import Adapter, Methods
from jaxmc.distributions._distribution import BuiltIn, implements


class Custom(BuiltIn):
    """A distribution from functions of one point.

    Args:
        sample: `sample(key)` returns one point.
        log_prob: `log_prob(x)` returns its normalised log-density, and -inf outside the support.
            Rejection and importance sampling need it, but a plain `expectation` does not.
        icdf: `icdf(u)` returns the quantile of a scalar `u`. It stands in for `sample`, and lets
            the distribution take quasi-random points. Its values at 0 and 1 are the support's ends.
        pathwise: your promise that a draw is a continuous function of the parameters. It allows
            pathwise gradients even if the sampler uses an operation that could jump, such as a
            `where` or a loop.

    Raises:
        ValueError: with neither `sample` nor `icdf`.
        TypeError: later, from a call that needs a function which was left out.

    Examples:
        >>> exponential = mc.Custom(icdf=lambda u: -jnp.log1p(-u), log_prob=lambda x: -x)
        >>> exponential.icdf(0.5)
        Array(0.6931472, dtype=float32)
    """

    sample_fn: Partitioned | None
    log_prob_fn: Partitioned | None
    icdf_fn: Partitioned | None
    pathwise: bool = static(default=False)

    def __init__(
        self,
        sample: Callable[[PRNGKey], Point] | None = None,
        log_prob: LogDensity | None = None,
        icdf: Callable[[Array], ArrayLike] | None = None,
        *,
        pathwise: bool = False,
    ) -> None:
        if sample is None and icdf is None:
            raise ValueError("Custom needs a way to draw: pass sample= or icdf=.")
        for name, function in {"sample": sample, "log_prob": log_prob, "icdf": icdf}.items():
            if function is not None:
                check_callable(name, function)
            self._set(**{f"{name}_fn": None if function is None else Partitioned(function, name)})
        self._set(pathwise=bool(pathwise))


class _Functions(Record):
    """The functions of a `Custom`, as the methods of one object."""

    draw: Partitioned | None
    log_prob: Partitioned | None
    icdf: Partitioned | None

    __name__ = "Custom"  # Error messages call it this.


@implements(Custom)
def _adapt(
    sample_fn: Partitioned | None,
    log_prob_fn: Partitioned | None,
    icdf_fn: Partitioned | None,
    pathwise: bool,
) -> Adapter:
    methods = Methods(
        no_density="this call needs the density: pass log_prob= to Custom.",
        no_quantiles="this call needs the quantile function: pass icdf= to Custom.",
        draw=None if sample_fn is None else "draw",
        log_density=None if log_prob_fn is None else "log_prob",
        icdf=None if icdf_fn is None else "icdf",
        num_uniforms=1,
        is_pathwise=pathwise,
    )
    return Adapter(Partitioned(_Functions(sample_fn, log_prob_fn, icdf_fn), "Custom"), methods)
