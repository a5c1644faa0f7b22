"""Networks from YAML or JSON files."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from scipy import sparse

from crw_gym import checks
from crw_gym.network.description import Network
from crw_gym.network.files.schema import EXIT, KeyProblem, NetworkFile
from crw_gym.network.files.text import place, read_document


class _Problem(Exception):
    """Its arguments are the keys that lead to the place, and the message."""


def load_network(path: str | os.PathLike[str]) -> Network:
    """Read a network file. Anything wrong in it raises ValueError with the file, the place and the fix."""
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no network file {os.fspath(path)!r}. Check the path.")
    try:
        document = read_document(Path(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    try:
        return _build(NetworkFile.model_validate(document))
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        cause = first.get("ctx", {}).get("error", first["msg"])
        keys, message = [*first["loc"], *([cause.key] if isinstance(cause, KeyProblem) else [])], str(cause)
    except _Problem as problem:
        keys, message = problem.args
    raise ValueError(f"{path}: {place(document, keys)}: {message}")


def _number_of(kind: str, name: str, numbers: Mapping[str, Any], keys: list[str]) -> Any:
    if name not in numbers:
        raise _Problem(keys, checks.unknown(kind, name, numbers))
    return numbers[name]


def _matrix(entries: Mapping[tuple[int, int], int], shape: tuple[int, int]) -> Any:
    places = ([row for row, _ in entries], [column for _, column in entries])
    return sparse.coo_array((list(entries.values()), places), shape=shape, dtype=float)


def _build(file: NetworkFile) -> Network:
    for section in ("queues", "activities"):
        if not getattr(file, section):
            raise _Problem([section], "there are none. Add at least one.")
    if EXIT in file.queues:
        raise _Problem(["queues", EXIT], f"`{EXIT}` is where packets leave. Give this queue another name.")
    B, routing = _effects(file)
    C, resource_names = _resources(file)
    activities = file.activities.values()
    try:
        return Network(
            B,
            C,
            [queue.arrival_rate for queue in file.queues.values()],
            service_rates=[activity.rate for activity in activities],
            costs=[queue.cost for queue in file.queues.values()],
            arrivals=file.arrivals,
            events=file.events,
            routing=routing,
            batches={j: activity.batch for j, activity in enumerate(activities) if activity.batch},
            queue_names=list(file.queues),
            activity_names=list(file.activities),
            resource_names=resource_names,
        )
    except ValueError as error:
        keys = []
        if found := re.match(r"(arrival|service)_rates\[(\d+)\]", str(error)):
            section, key = ("queues", "arrival_rate") if found[1] == "arrival" else ("activities", "rate")
            keys = [section, list(getattr(file, section))[int(found[2])], key]
        raise _Problem(keys, str(error)) from None


def _effects(file: NetworkFile) -> tuple[Any, dict[int, dict[int | None, float]]]:
    queues = {name: i for i, name in enumerate(file.queues)}
    destinations = queues | {EXIT: None}
    B: Counter[tuple[int, int]] = Counter()
    routing = {}
    for j, (name, activity) in enumerate(file.activities.items()):
        for queue, count in activity.sources.items():
            B[_number_of("queue", queue, queues, ["activities", name, "from"]), j] -= count
        keys, (certain, shares) = ["activities", name, "to"], activity.to
        for queue, count in certain.items():
            if queue in activity.sources:  # in B, taking and giving back would cancel out
                if shares or count > 1:
                    raise _Problem(keys, f"only one packet can return to {queue!r} or be routed. Add a queue between.")
                shares = {queue: 1.0}
            elif (i := _number_of("queue", queue, destinations, keys)) is not None:
                B[i, j] += count
        if shares:
            routing[j] = {_number_of("queue", queue, destinations, keys): share for queue, share in shares.items()}
    return _matrix(B, (len(queues), len(file.activities))), routing


def _resources(file: NetworkFile) -> tuple[Any, list[str]]:
    """An activity that no resource lists gets one of its own."""
    activities = {name: j for j, name in enumerate(file.activities)}
    resources = dict(file.resources)
    for name in (name for name, members in resources.items() if not members and name in activities):
        raise _Problem(["resources", name], "this is an activity, not a resource. Put a list in brackets: [a, b].")
    listed = {activity for members in resources.values() for activity in members}
    resources |= {f"{name} (own)": [name] for name in activities if name not in listed}
    C = {}
    for r, (name, members) in enumerate(resources.items()):
        for activity in members:
            entry = r, _number_of("activity", activity, activities, ["resources", name])
            if entry in C:
                raise _Problem(["resources", name], f"{activity!r} appears twice. List it once.")
            C[entry] = 1
    return _matrix(C, (len(resources), len(activities))), list(resources)
