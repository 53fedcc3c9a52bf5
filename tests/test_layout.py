"""The rules of the layout that `docs/architecture.md` describes."""

import ast
import re

from tests.checks import ROOT

PACKAGE = ROOT / "jaxmc"
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}
LAYERS = [
    "_core",
    "_kernels",
    "_driver",
    "_numerics",
    "random",
    "qmc",
    "distributions",
    "_proposals",
]
LAYERS += ["inversion", "envelope"]
LAYERS += ["interop", "importance", "rejection", "integration", "gaussian", "fitting", "sequential"]
LAYERS += ["rare", "plot"]


def test_imports_point_one_way():
    assert {path.parts[0] for path in SOURCES if len(path.parts) > 1} == set(LAYERS)
    for path, text in SOURCES.items():
        if len(path.parts) > 1:
            allowed = LAYERS[: LAYERS.index(path.parts[0]) + 1]
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmc."):
                    assert node.module.split(".")[1] in allowed, path


def test_a_private_module_has_one_underscore_in_its_path():
    modules = [path for path in SOURCES if path.name != "__init__.py"]
    marks = {str(path): sum(part.startswith("_") for part in path.parts) for path in modules}
    assert {name: n for name, n in marks.items() if n != 1} == {"types.py": 0}


def test_tuning_outside_the_kernels_is_rare_and_explained():
    uses = []
    for path, text in SOURCES.items():
        lines = text.splitlines()
        if path.parts[0] != "_kernels" and path.parts[:2] != ("_core", "compiling"):
            uses += [lines[i - 2 : i + 1] for i, x in enumerate(lines) if "materialize(" in x]
    assert 0 < len(uses) <= 10
    assert not [use for use in uses if "# " not in "".join(use)]


def test_few_types_are_left_unnamed():
    assert sum(len(re.findall(r"\bAny\b", text)) for text in SOURCES.values()) < 200
