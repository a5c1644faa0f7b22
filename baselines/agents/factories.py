"""Imports the user's function that a spec of the form `module:factory` or `file.py:factory` names."""

import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import cast

from baselines.evaluation.agent import Agent
from crw_gym import checks


class NoFactory(ValueError):
    """A module or its factory does not exist."""


def find_factory(spec: str) -> Callable[..., Agent]:
    """Import and return the factory. The module is looked for in the current folder too.

    Raises:
        NoFactory: If the module or the factory does not exist. An error within the module is raised as it is.
    """
    source, _, attribute = spec.rpartition(":")
    file = Path(source) if source.endswith(".py") else None
    folder, name = (str(file.resolve().parent), file.stem) if file else (os.getcwd(), source)
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise NoFactory(
            f"There is no module {source!r} for the agent {spec!r}. Run from its folder, or install it."
        ) from None
    if file and Path(module.__file__ or "").resolve() != file.resolve():
        raise NoFactory(f"{source} is missing, or hidden by another module called {name!r}. Rename the file.")
    found = module
    for part in attribute.split("."):
        if not callable(getattr(found, part, None)):
            raise NoFactory(checks.unknown(f"factory in {source}", part, [n for n in dir(found) if n[0] != "_"]))
        found = getattr(found, part)
    return cast(Callable[..., Agent], found)
