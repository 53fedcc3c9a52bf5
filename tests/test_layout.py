"""The rules of the layout that `docs/architecture.md` describes."""

import ast
import graphlib

import pytest

from tests.checks import ROOT

PACKAGE = ROOT / "jaxmc"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in PACKAGE.rglob("*.py")
}
LAYERS = """_core _kernels _driver _numerics random qmc distributions _proposals inversion envelope
interop importance rejection integration gaussian fitting adaptive sequential posterior rare
plot""".split()  # noqa: SIM905
STATE_MACHINES = """rejection._algorithm rejection._squeeze integration._averaging
sequential._filter_algorithm sequential._smoother_algorithm sequential._smc_algorithm
rare._subset_simulation rare._cross_entropy""".split()  # noqa: SIM905


def imports(tree):
    """The modules of jaxmc that are imported anywhere, even in a function or for type checking."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmc"):
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {member if member in MODULES else node.module for member in members}
    return found


def foreign_private_members(tree):
    """Uses of an underscored member of anything but the class that the code is in."""

    def is_private(name):
        return name.startswith("_") and not name.startswith("__") and name not in named_tuples_own

    def visit(node, own):
        if isinstance(node, ast.ClassDef):
            own = {getattr(each, "name", None) for each in node.body}
            own |= {each.target.id for each in node.body if isinstance(each, ast.AnnAssign)}
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            if is_private(node.attr) and owner not in ("self", "cls", "super()"):
                yield from {node.attr} - own
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("._replace"):
            yield from {each.arg for each in node.keywords if is_private(each.arg or "")} - own
        for child in ast.iter_child_nodes(node):
            yield from visit(child, own)

    named_tuples_own = {"_replace", "_make", "_asdict", "_fields"}
    return set(visit(tree, set()))


def test_packages_import_only_from_those_below():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for name, tree in MODULES.items():
        if (package := [*name.split("."), ""][1]) in LAYERS:
            allowed = LAYERS[: LAYERS.index(package) + 1]
            assert all(other.split(".")[1] in allowed for other in imports(tree)), name


def test_no_modules_import_each_other():
    graph = {name: imports(tree) for name, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_a_private_module_has_one_underscore_in_its_path():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    counts = {str(path): sum(part.startswith("_") for part in path.parts) for path in paths}
    public = {name: n for name, n in counts.items() if n != 1 and "__init__" not in name}
    assert public == {"types.py": 0}


@pytest.mark.parametrize("name", STATE_MACHINES)
def test_an_algorithm_knows_nothing_of_compiling_or_of_the_backend(name):
    forbidden = ("jaxmc._core.compiling", "jaxmc._core.settings", "jaxmc._driver")
    assert not [other for other in imports(MODULES[f"jaxmc.{name}"]) if other.startswith(forbidden)]


def test_no_code_uses_another_classes_private_members():
    found = {member for tree in MODULES.values() for member in foreign_private_members(tree)}
    # These belong to Python and to other libraries, which offer no public way to the same thing.
    assert found == {"_getframe", "_mask", "_component_a", "_component_b"}
    assert foreign_private_members(ast.parse("a._b(c._replace(_d=1), self._e)")) == {"_b", "_d"}
