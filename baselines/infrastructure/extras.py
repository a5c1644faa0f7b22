"""Imports optional dependencies, with an error that says how to install them."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import and return the module. If it is missing, the ImportError names the `extra` of crw-gym that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported ({error}). Install the extra crw-gym[{extra}]: "
            f'in a clone of crw-gym, run pip install ".[{extra}]"'
        ) from None
