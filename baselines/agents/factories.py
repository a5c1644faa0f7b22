"""A user's own code as an agent: `module:factory`."""

import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from crw_gym import checks


class NoFactory(ValueError):
    """A module or its factory does not exist."""


def find_factory(spec: str) -> Callable[[Any], Any]:
    """Import `module:factory`. The module is looked for in the current folder too."""
    source, _, attribute = spec.rpartition(":")
    folder, name = (
        (str(Path(source).resolve().parent), Path(source).stem) if source.endswith(".py") else (os.getcwd(), source)
    )
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        found: Any = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise NoFactory(
            f"There is no module {source!r} for the agent {spec!r}. Run from its folder, or install it."
        ) from None
    if source.endswith(".py") and Path(found.__file__ or "").resolve() != Path(source).resolve():
        raise NoFactory(f"{source} is missing, or hidden by another module called {name!r}. Rename the file.")
    for part in attribute.split("."):
        if not callable(getattr(found, part, None)):
            raise NoFactory(checks.unknown(f"factory in {source}", part, [n for n in dir(found) if n[0] != "_"]))
        found = getattr(found, part)
    return found
