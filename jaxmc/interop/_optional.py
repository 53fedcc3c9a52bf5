"""Import a library that jaxmc does not depend on."""

import importlib
from types import ModuleType


def optional_module(name: str, call: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(f"{call} needs {package}: pip install {package}.") from error
