"""Optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """The module, or an error that names the command which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported ({error}). Install the extra crw-gym[{extra}]: "
            f'in a clone of crw-gym, run pip install ".[{extra}]"'
        ) from None
