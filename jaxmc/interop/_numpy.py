"""The public `from_numpy`. The operation behind it is in `_core/host`."""

from collections.abc import Callable

from jax import Array

from jaxmc._core.arguments import as_shape, check_callable
from jaxmc._core.host.function import Options
from jaxmc._core.host.operation import Wrapped
from jaxmc._core.types import PyTree, Shape


def from_numpy(
    function: Callable[..., PyTree], *, batched: bool = False, shape: Shape = ()
) -> Callable[..., Array]:
    """Wrap a function that JAX cannot trace, for use as a target, an integrand or a limit state.

    It runs on the host, and gets NumPy arrays, whose numbers have 64 bits. It has no gradient, so
    methods take their gradient-free routes. In an eager call its exceptions come through as they
    are. Under your own `jax.jit` they become a `JaxRuntimeError`.

    Args:
        function: it takes a point, which may be a pytree, and returns real numbers.
        batched: if true, every array that it gets has a first axis of points, whose length varies,
            and it returns a value for each.
        shape: the shape of its value at one point, if that is not a single number.

    Returns:
        A JAX function of one point, which may also be called inside other JAX functions.

    Raises:
        TypeError: from a method that needs the gradient.
        ValueError: when it is evaluated, if its value has another shape.

    Examples:
        >>> import math
        >>> mean = mc.expectation(jax.random.key(0), mc.from_numpy(math.erf), mc.Uniform(), 10_000)
        >>> print(f"{mean.value:.1f} {mean.num_evals}")
        0.5 10000
    """
    check_callable("function", function)
    return Wrapped(function, Options(bool(batched), as_shape(shape)))
