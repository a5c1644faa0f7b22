"""Solutions on disk: the user's cache, and the catalogue's optima that ship with the package."""

import contextlib
import functools
from pathlib import Path

from baselines.environments import problem_key
from baselines.infrastructure.archive import read_archive, write_archive
from baselines.infrastructure.files import DATA, read_json
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import cache_folder
from crw_gym.network.description import digest

SHIPPED = DATA / "optima.json"
_METHOD = 4  # raise this when the solver's answers change, to retire what is cached


def _path(model: Model, caps: Array | None) -> Path | None:
    """Returns the cache file of a problem, or None if there is no cache or a user's cost function prevents a key."""
    if callable(model.cost_function) or (folder := cache_folder("optima")) is None:
        return None
    return folder / f"{digest([_METHOD, problem_key(model), None if caps is None else caps.tolist()])}.zip"


def load(model: Model, caps: Array | None) -> dict[str, Array] | None:
    """Returns the cached arrays of a solution, or None if they are missing or damaged.

    `caps` are those that the user fixed, or None if the solver chose them.
    """
    with contextlib.suppress(OSError, ValueError, KeyError):
        if (path := _path(model, caps)) is not None:
            arrays = read_archive(path)[1]
            if len(arrays["caps"]) == model.network.num_queues and arrays["table"].max() < len(arrays["controls"]):
                return arrays
    return None


def save(model: Model, caps: Array | None, arrays: dict[str, Array]) -> None:
    """Caches the arrays of a solution, if that is possible."""
    with contextlib.suppress(OSError):  # a full disk must not lose the answer
        if (path := _path(model, caps)) is not None:
            write_archive(path, {"kind": "optimum"}, arrays)


@functools.cache
def _shipped() -> dict[str, float]:
    """Returns the shipped optimal costs, by the key of their problem."""
    return {entry["problem"]: entry["cost"] for entry in (read_json(SHIPPED) or {"optima": []})["optima"]}


def known_optimum(model: Model) -> float | None:
    """Returns the optimal cost if it is shipped or was solved and verified before, and otherwise None."""
    if callable(model.cost_function):
        return None
    if (cost := _shipped().get(problem_key(model))) is not None:
        return cost
    arrays = load(model, None)
    return None if arrays is None else float(arrays["figures"][0])
