"""`version_N_api.json` is `describe()` as each release gave it. Only additions may differ."""

import dataclasses
import enum
import importlib
import inspect
import json
from pathlib import Path

import pytest

import jaxmc as mc
from jaxmc.distributions._impl import DistributionImpl

MODULES = ("jaxmc", "jaxmc.random", "jaxmc.qmc", "jaxmc.plot", "jaxmc.types")
# Classes that calls returned but that were not exported, by where each release kept them.
RETURNED = {
    1: (
        "distributions.inversion.distribution.NumericalInverse",
        "fitting.vegas.VegasGrid",
        "fitting.laplace.LaplaceProposal",
    ),
    2: (
        "distributions._inversion.distribution.NumericalInverse",
        "distributions._envelope.distribution.BoxEnvelope",
        "distributions._product.Product",
        "fitting._vegas.VegasGrid",
        "fitting._laplace_law.LaplaceProposal",
        "interop._numpyro.NumPyroTarget",
    ),
}


def arguments(function):
    def default(value):
        return None if value is inspect.Parameter.empty else getattr(value, "__name__", repr(value))

    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each.default)] for each in parameters]


def entries(name, value):
    if inspect.isfunction(value):
        yield name, arguments(value)
    elif isinstance(value, enum.EnumMeta):
        yield from ((f"{name}.{member.name}", member.value) for member in value)
    elif dataclasses.is_dataclass(value):
        yield name, arguments(value) if name.count(".") == 1 else None
        for member in {*dir(value), *(field.name for field in dataclasses.fields(value))}:
            if not member.startswith("_"):
                yield from entries(f"{name}.{member}", getattr(value, member, None))
    else:
        yield name, None


def describe(version):
    names = [f"{module}.{n}" for module in MODULES for n in importlib.import_module(module).__all__]
    found = {}
    for name in [*names, *(f"jaxmc.{path}" for path in RETURNED[version])]:
        module, _, member = name.rpartition(".")
        found.update(entries(name, getattr(importlib.import_module(module), member)))
    return found


def accepts_every_call(new, old):
    """The old arguments keep their names, places and defaults, and any new one is optional."""
    place = {each[0]: i for i, each in enumerate(new)}
    for i, (name, kind, default) in enumerate(old):
        if name not in place:
            return False
        _, new_kind, new_default = new[place[name]]
        has_moved = kind != "KEYWORD_ONLY" and (new_kind != kind or place[name] != i)
        if has_moved or default not in (None, new_default):
            return False
    known = {each[0] for each in old}
    return all(default is not None for name, _, default in new if name not in known)


@pytest.mark.parametrize("version", RETURNED)
def test_every_released_name_and_argument_is_kept(version):
    released = json.loads(Path(__file__).with_name(f"version_{version}_api.json").read_text())
    now = describe(version)
    assert len(released) > 200 and not set(released) - set(now)
    for name, old in released.items():
        is_kept = accepts_every_call(now[name], old) if isinstance(old, list) else now[name] == old
        assert is_kept, name


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda b, a=1, *, c=2: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(new, is_kept):
    assert accepts_every_call(arguments(new), arguments(lambda a, b=1, *, c=2: 0)) == is_kept


def test_no_distribution_shows_a_name_of_the_internal_interface():
    def public(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    internal = public(DistributionImpl) - public(mc.Distribution)
    kinds = [mc.Distribution]
    for kind in kinds:  # The list grows until it holds every subclass.
        kinds += [each for each in kind.__subclasses__() if each.__module__.startswith("jaxmc.")]
        assert not public(kind) & internal, kind
    assert "draw_batch" in internal and mc.VegasGrid in kinds
