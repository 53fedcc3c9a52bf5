"""A user's function of one point, traced once, with what it closes over made explicit."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

from jaxmc._core.cache import Recent
from jaxmc._core.record import Record, static
from jaxmc._core.regularity.analysis import Analysis, Roughness, analyse, is_elementwise
from jaxmc._core.tracing.fingerprint import Fingerprinter
from jaxmc._core.tracing.jaxprs import inner_programs, type_of, without_constants
from jaxmc._core.types import LogDensity, Point, Points, PyTree, Shapes

_HOST_CONVERSIONS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
_shared: Recent[Jaxpr] = Recent(256)


class Program(Record):
    """A traced function. Its leaves are the arrays that it closes over.

    Custom `vmap` and `grad` rules see only explicit arguments, and a user's parameters usually
    arrive through a closure.
    """

    constants: list[Array]
    jaxpr: Jaxpr = static()
    output_structure: PyTreeDef = static()

    @classmethod
    def trace(cls, name: str, function: Callable[..., PyTree], *example: PyTree) -> Self:
        """Trace `function` on arguments shaped like `example`; `name` is for error messages."""
        try:
            closed, output = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
        except _HOST_CONVERSIONS as error:
            refusal = TypeError(
                f"{name} must be written in JAX: use jax.numpy and jax.scipy in place of NumPy, "
                "SciPy, pandas or math, and jnp.where in place of `if` on the point. If it "
                "cannot be, wrap it in jaxmc.from_numpy."
            )
            for note in getattr(error, "__notes__", ()):
                refusal.add_note(note)
            raise refusal from error
        constants: list[Any] = [
            x if isinstance(x, jax.Ref) else jnp.asarray(x) for x in closed.consts
        ]
        return cls(
            constants=constants,
            jaxpr=without_constants(closed),
            output_structure=jax.tree.structure(output),
        )

    def shared(self) -> Self:
        """Return the program with the jaxpr of any equal one, so that stages recognise it."""
        fingerprint = Fingerprinter(with_rules=True)(self.jaxpr)
        return self._replace(jaxpr=_shared.get_or_make(fingerprint, lambda: self.jaxpr))

    def pruned(self) -> Self:
        """Return the program without the work that its result does not need."""
        is_used = [True] * len(self.jaxpr.outvars)
        return self._replace(jaxpr=dce_jaxpr(self.jaxpr, is_used, instantiate=True)[0])

    @property
    def arguments(self) -> list[Var]:
        """The jaxpr's inputs after its constants."""
        return list(self.jaxpr.invars[len(self.constants) :])

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.jaxpr, (), *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.output_structure, outputs)

    @property
    def output(self) -> Shapes:
        """The shapes and types of the result."""
        avals = [type_of(variable) for variable in self.jaxpr.outvars]
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        return jax.tree.unflatten(self.output_structure, shapes)

    def analysis(self, discrete: Sequence[bool] | None = None) -> Analysis:
        """Analyse the program's regularity. `discrete` flags the arguments that are not continuous.

        By default, those are the integers and booleans.
        """
        if discrete is None:
            discrete = [not jnp.issubdtype(type_of(v).dtype, jnp.inexact) for v in self.arguments]
        varying = sum(1 << i for i, is_discrete in enumerate(discrete) if not is_discrete)
        return analyse(self.jaxpr, len(self.constants), varying << len(self.constants))

    @property
    def roughness(self) -> list[Roughness]:
        """The roughness of each leaf of the result."""
        return [reach.roughness for reach in self.analysis().outputs]

    @property
    def is_elementwise(self) -> bool:
        """Whether each entry of the result is known to depend on that of the argument alone."""
        return is_elementwise(self.analysis())

    @property
    def may_jump(self) -> bool:
        return Roughness.JUMPS in self.roughness

    @property
    def largest_temporary(self) -> int:
        """The size of the largest array that depends on the point, such as a term per data row."""
        return _largest_dependent(self.jaxpr, set(self.arguments))


def trace_log_density(name: str, function: LogDensity, point: Shapes) -> Program:
    """Trace a function that must return one real number for one point."""

    def scalar(x: Point) -> jax.Array:
        value = function(x)
        if value is None or not jax.tree_util.all_leaves([value]):
            raise TypeError(f"{name} must return a scalar; it returned a {type(value).__name__}.")
        value = jnp.asarray(value)
        if value.size != 1:
            raise ValueError(
                f"{name} must return a scalar for one point; it returned shape {value.shape}. "
                "Sum the terms with jnp.sum, and leave batching to the library."
            )
        if value.dtype == bool or jnp.iscomplexobj(value):
            raise TypeError(
                f"{name} must return a real log-density; it returned {value.dtype}. "
                "To keep the draws of a distribution that meet a condition, use "
                "jaxmc.sample_where. To cut a target down by an indicator, use "
                "jnp.where(inside, log_density, -jnp.inf)."
            )
        return value.reshape(()).astype(jnp.promote_types(value.dtype, jnp.float32))

    return Program.trace(name, scalar, point)


def tree_size(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def dependent_equations(
    jaxpr: Jaxpr, dependent: set[Var]
) -> Iterator[tuple[JaxprEqn, list[bool], list[tuple[Jaxpr, set[Var]]]]]:
    """Yield each equation that depends on the given variables.

    With it come a flag for each operand that depends on them, and its inner programs, each paired
    with those of its inputs that do.
    """
    for equation in jaxpr.eqns:
        flags = [isinstance(v, Var) and v in dependent for v in equation.invars]
        if not any(flags):
            continue
        dependent.update(equation.outvars)
        inner = []
        for program in inner_programs(equation):
            # Operands line up with an inner program's inputs from the right.
            pairs = zip(reversed(program.invars), reversed(flags), strict=False)
            inner.append((program, {v for v, flag in pairs if flag}))
        yield equation, flags, inner


def _largest_dependent(jaxpr: Jaxpr, dependent: set[Var]) -> int:
    largest = 1
    for equation, _, inner in dependent_equations(jaxpr, dependent):
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        largest = max([largest, *sizes, *(_largest_dependent(*each) for each in inner)])
    return largest


def one_row(points: Points) -> Shapes:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), points)
