"""Solutions on disk: the user's cache, and the catalogue's optima that ship with the package."""

import contextlib
import functools
from pathlib import Path
from typing import Any

from baselines.environments import problem_key
from baselines.infrastructure.archive import read_archive, write_archive
from baselines.infrastructure.files import DATA, read_json
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import cache_folder
from crw_gym.network.description import digest

SHIPPED = DATA / "optima.json"
_METHOD = 3  # raise this when the solver's answers change, to retire what is cached


def _path(model: Model, caps: Array | None) -> Path | None:
    if callable(model.cost_function) or (folder := cache_folder("optima")) is None:
        return None
    return folder / f"{digest([_METHOD, problem_key(model), None if caps is None else caps.tolist()])}.zip"


def load(model: Model, caps: Array | None) -> dict[str, Array] | None:
    """The cached solution. A damaged one counts as missing."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        if (path := _path(model, caps)) is not None:
            record = read_archive(path)[1]
            if len(record["caps"]) == model.network.num_queues and record["table"].max() < len(model.controls):
                return record
    return None


def save(model: Model, caps: Array | None, record: dict[str, Array]) -> None:
    with contextlib.suppress(OSError):  # a full disk must not lose the answer
        if (path := _path(model, caps)) is not None:
            write_archive(path, {"kind": "optimum"}, record)


@functools.cache
def _shipped() -> dict[str, Any]:
    return {entry["problem"]: entry for entry in (read_json(SHIPPED) or {"optima": []})["optima"]}


def known_optimum(model: Model) -> float | None:
    """The optimal cost, if it is shipped or was solved and verified before."""
    if callable(model.cost_function):
        return None
    if entry := _shipped().get(problem_key(model)):
        return entry["cost"]
    record = load(model, None)
    return None if record is None else float(record["figures"][0])
