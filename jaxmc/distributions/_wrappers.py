"""What a combinator such as `Mixture` holds in place of an object that jaxmc did not write.

A wrapper is a pytree of arrays alone, whatever the object holds, and has every method of a
`Distribution`.
"""

from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.conversion import describe
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.record import static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Proposal, PyTree
from jaxmc.distributions._adapter import Adapter, Methods, foreign_methods
from jaxmc.distributions._distribution import BuiltIn, Distribution, implements, subclass_methods
from jaxmc.distributions._libraries import ForeignDistribution, is_module


class Subclassed(BuiltIn):
    """An instance of a user's subclass of `Distribution`, whose attributes read through."""

    wrapped: Partitioned
    _methods: Methods = static()

    def __init__(self, own: Distribution) -> None:
        self._set(wrapped=Partitioned(own, type(own).__name__), _methods=subclass_methods(own))

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        Subclassed.__init__(self, state["wrapped"].open())

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_") or not isinstance(vars(self).get("wrapped"), Partitioned):
            raise AttributeError(name)
        return getattr(self.wrapped.open(), name)

    def __repr__(self) -> str:
        return repr(self.wrapped.open() if isinstance(self.wrapped, Partitioned) else self.wrapped)

    def zero_step(self) -> dict[str, PyTree]:
        return self.wrapped.trace(_zero_step) if self._methods.moved else {}

    def moved(self, step: dict[str, PyTree]) -> Self:
        if not self._methods.moved:
            return self
        arrays = self.wrapped.trace(_arrays_after, step)
        return self._replace(wrapped=jax.tree.unflatten(jax.tree.structure(self.wrapped), arrays))


def _checked_move(own: Distribution, step: dict[str, PyTree]) -> Distribution:
    """Call a user's `moved`, and check that the result is of the same class."""
    after = own.moved(step)
    if type(after) is not type(own):
        kind = type(own).__name__
        raise TypeError(f"{kind}.moved must return a new {kind}; got {describe(after)}.")
    return after


def _zero_step(wrapped: Partitioned) -> dict[str, PyTree]:
    return dict(jax.tree.map(jnp.asarray, wrapped.open().zero_step()))


def _arrays_after(wrapped: Partitioned, step: dict[str, PyTree]) -> list[Array]:
    """Return the object's arrays after a step. Nothing else may change inside a compiled loop."""
    after = Partitioned(_checked_move(wrapped.open(), step), wrapped.name)
    (old, structure), (new, new_structure) = jax.tree.flatten(wrapped), jax.tree.flatten(after)
    if structure != new_structure or list(map(jnp.shape, old)) != list(map(jnp.shape, new)):  # type: ignore[operator]
        raise ValueError(f"{wrapped}.moved must change only the values of its floating arrays.")
    return [jnp.asarray(x, jnp.result_type(like)) for x, like in zip(new, old, strict=True)]


class Foreign(BuiltIn):
    """A NumPyro, Distrax, TensorFlow Probability or FlowJAX distribution, or one like them.

    A batch shape means the independent product: the log-densities of one draw are summed.
    """

    wrapped: Partitioned
    _methods: Methods = static()
    _tuned: tuple[int, ...] = static()  # The positions of the arrays that a step moves.

    def __init__(self, dist: ForeignDistribution, name: str = "the distribution") -> None:
        wrapped = Partitioned(dist, name)
        # An Equinox module's floating arrays are free parameters. Other libraries' are constrained.
        arrays = jax.tree.leaves(wrapped) if is_module(dist) else []
        tuned = tuple(i for i, x in enumerate(arrays) if is_float(x))
        self._set(wrapped=wrapped, _methods=foreign_methods(dist), _tuned=tuned)

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        Foreign.__init__(self, state["wrapped"].open())
        self._set(wrapped=state["wrapped"])

    def zero_step(self) -> dict[str, PyTree]:
        arrays = jax.tree.leaves(self.wrapped)
        return {"arrays": [jnp.zeros_like(arrays[i]) for i in self._tuned]}

    def moved(self, step: dict[str, PyTree]) -> Self:
        arrays, structure = jax.tree.flatten(self.wrapped)
        for i, change in zip(self._tuned, step["arrays"], strict=True):
            arrays[i] = arrays[i] + change
        return self._replace(wrapped=jax.tree.unflatten(structure, arrays))


def ready_to_move(dist: Distribution) -> Distribution:
    """Give users' objects the types that a step gives them. An integer, say, becomes a float."""

    def prepared(node: PyTree) -> PyTree:
        if isinstance(node, Subclassed) and subclass_methods(own := node.wrapped.open()).moved:
            return Subclassed(_checked_move(own, own.zero_step()))
        return node

    ready = jax.tree.map(prepared, dist, is_leaf=lambda x: isinstance(x, Subclassed | Foreign))
    return cast(Distribution, ready)


def unwrapped(start: Distribution, fitted: Distribution) -> Proposal:
    """Return the user's own object with its fitted arrays, if `start` wrapped one."""
    if isinstance(fitted, Subclassed):
        return cast(Proposal, fitted.wrapped.open())
    if not (isinstance(start, Foreign) and start.zero_step()["arrays"]):
        return fitted
    # What was not tuned keeps its own type: a Python float would otherwise become a parameter.
    old, structure = jax.tree.flatten(start.wrapped)
    pairs = zip(old, jax.tree.leaves(fitted), strict=True)
    arrays = [after if is_float(before) else before for before, after in pairs]
    return cast(Proposal, jax.tree.unflatten(structure, arrays).open())


implements(Subclassed)(Adapter)
implements(Foreign)(Adapter)
