"""Builds a `Network` from a YAML or JSON file, or from a dict with the same content."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from scipy import sparse

from crw_gym import checks
from crw_gym.checks import Matrix
from crw_gym.network.arguments import EXIT, FILE_KEYS, Invalid, T
from crw_gym.network.description import Network
from crw_gym.network.files.schema import NetworkFile, PlainList
from crw_gym.network.files.text import from_python, place, read_document
from crw_gym.network.files.values import folded

_MAPPINGS = ("batches", "mix", "arrival_mix", "arrival_batch")  # arguments of `Network` given as {index: value}


def load_network(path: str | os.PathLike[str]) -> Network:
    """Read a network from a file.

    A file names its `queues` and `activities`, and may add `resources` and `modes`; docs/reference/networks.md
    describes the format. Files of formats 1 to 3 are read, and reading one never runs code. `Network.save` writes
    such a file.

    Args:
        path: The file. It is read as JSON if its name ends in .json, and otherwise as YAML.

    Returns:
        The validated `Network`, with its queues, activities and resources in the order of the file.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If anything in the file is wrong. The message gives the file, the line, the key and the remedy.

    Example:
        >>> import crw_gym
        >>> network = crw_gym.load_network("examples/repair_shop.yaml")  # doctest: +SKIP
        >>> network.at_load(0.9).save("busy_shop.yaml")  # doctest: +SKIP
    """
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no network file {os.fspath(path)!r}. Check the path.")
    try:
        document = read_document(Path(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return _validated(document, path)


def from_document(data: Mapping[str, object]) -> Network:
    """Build the network whose file would hold this plain data. NumPy's numbers and arrays are accepted too."""
    try:
        document = from_python(data)
    except Invalid as error:
        raise ValueError(f"network: {place(None, error.place)}: {error}") from None
    return _validated(document, "network")


def _validated(document: object, source: object) -> Network:
    """Check a parsed document and build its network. An error names `source` and the place in the document."""
    try:
        return _build(NetworkFile.model_validate(document))
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        cause = first.get("ctx", {}).get("error", first["msg"])
        keys, message = [*first["loc"], *getattr(cause, "place", ())], str(cause)
    except Invalid as error:
        keys, message = list(error.place), str(error)
    raise ValueError(f"{source}: {place(document, keys)}: {message}")


def _build(file: NetworkFile) -> Network:
    for section in ("queues", "activities"):
        if not getattr(file, section):
            raise Invalid("there are none. Add at least one.", section)
    if EXIT in file.queues:
        raise Invalid(f"`{EXIT}` is where packets leave. Give this queue another name.", "queues", EXIT)
    B, routing = _effects(file)
    C = _resources(file)
    modes = {name: mode.model_dump(exclude_none=True) for name, mode in file.modes.items()}
    keywords: dict[str, object] = {"modes": modes}
    for keyword, (section, key) in FILE_KEYS.items():
        entries = [getattr(record, key) for record in getattr(file, section).values()]
        keywords[keyword] = {k: entry for k, entry in enumerate(entries) if entry} if keyword in _MAPPINGS else entries
    keywords["abandon_to"] = _abandon_to(file)
    try:
        return Network(
            B,
            C,
            arrivals=file.arrivals,
            events=file.events,
            routing=routing,
            queue_names=[file.spellings.get(name, name) for name in file.queues],
            activity_names=[file.spellings.get(name, name) for name in file.activities],
            resource_names=[file.spellings.get(name, name) for name in file.resources],
            **{keyword: _spelled(value, file.spellings) for keyword, value in keywords.items()},
        )
    except ValueError as error:
        raise _in_the_file(error, file) from None


def _spelled(value: Any, spellings: Mapping[str, str]) -> Any:
    """Replace placeholder keys in a nested value by the names that `spellings` gives for them.

    `Network.save` writes a placeholder for a name that a file cannot hold, such as an empty one. Keys are the names of
    modes, the random surroundings on which rates may depend, and of their states.
    """
    if isinstance(value, dict):
        return {spellings.get(key, key): _spelled(entry, spellings) for key, entry in value.items()}
    return [_spelled(entry, spellings) for entry in value] if isinstance(value, list) else value


def _in_the_file(error: ValueError, file: NetworkFile) -> Invalid:
    """Restate an error of `Network` with the file's keys and names in place of keywords and numbers."""
    keys = getattr(error, "place", ())
    if not keys or keys[0] not in FILE_KEYS:
        return Invalid(str(error), *keys)
    keyword, number, *rest = keys
    section, key = FILE_KEYS[keyword]
    name = list(getattr(file, section))[number]
    # For example, "service_rates[2] (repair)" becomes "`rate`", and "events='exclusive'" "`events: exclusive`".
    message = re.sub(rf"{keyword}\[{number}\]( \({re.escape(name)}\))?", f"`{key}`", str(error))
    return Invalid(re.sub(r"(events|arrivals)='(\w+)'", r"`\1: \2`", message), section, name, key, *rest)


def _number_of(kind: str, name: str, numbers: Mapping[str, T], *keys: str) -> T:
    """Look up the number of a queue or activity. If "exit" is allowed here, it matches in any letter case."""
    if name in numbers:
        return numbers[name]
    if EXIT in numbers and numbers[EXIT] is None and folded(name) == EXIT:
        return numbers[EXIT]
    raise Invalid(checks.unknown(kind, name, numbers), *keys)


def _abandon_to(file: NetworkFile) -> dict[int, int]:
    """Return the argument `abandon_to` in numbers. Abandoning to the exit is the default, and gets no entry."""
    destinations: dict[str, int | None] = {name: i for i, name in enumerate(file.queues)} | {EXIT: None}
    numbers = {
        i: _number_of("queue", queue.abandon_to or EXIT, destinations, "queues", name, "abandon_to")
        for i, (name, queue) in enumerate(file.queues.items())
    }
    return {i: to for i, to in numbers.items() if to is not None}


def _matrix(entries: Mapping[tuple[int, int], int], shape: tuple[int, int]) -> Matrix:
    places = ([row for row, _ in entries], [column for _, column in entries])
    return sparse.csc_array((list(entries.values()), places), shape=shape, dtype=float)


def _effects(file: NetworkFile) -> tuple[Matrix, dict[int, dict[int | None, float]]]:
    """Return B and the argument `routing`, from the `from` and `to` of every activity.

    B has a row for each queue and a column for each activity, with the net change that one completion makes for
    certain.
    """
    queues = {name: i for i, name in enumerate(file.queues)}
    destinations: dict[str, int | None] = queues | {EXIT: None}
    non_idling = {name for resource in file.resources.values() if not resource.idle for name in resource.activities}
    B: Counter[tuple[int, int]] = Counter()
    routing: dict[int, dict[int | None, float]] = {}
    for j, (name, activity) in enumerate(file.activities.items()):
        sources, keys = activity.sources or {}, ("activities", name, "to")
        certain, shares = activity.to  # the packets that each queue always gets, and one packet's routing probabilities
        for queue, count in sources.items():
            B[_number_of("queue", queue, queues, "activities", name, "from"), j] -= count
        for queue, count in certain.items():
            if queue in sources:  # in B, taking and giving back would cancel out
                if shares or count > 1:
                    raise Invalid(f"only one packet can return to {queue!r} or be routed. Add a queue between.", *keys)
                shares = {queue: 1.0}
            elif (i := _number_of("queue", queue, destinations, *keys)) is not None:
                B[i, j] += count
        for queue, share in shares.items():
            i = _number_of("queue", queue, destinations, *keys)
            routing[j][i] = routing.setdefault(j, {}).get(i, 0) + share
        moves = activity.sources is not None or any(queue in queues for queue in [*certain, *shares])
        # An activity that moves no packet still has a use if it turns arrivals away, or keeps a server busy at a cost.
        if not (moves or activity.cost or name in non_idling):
            raise Invalid("`from` is missing, so this would do nothing. Name the queue that it serves.", *keys[:2])
    return _matrix(B, (len(queues), len(file.activities))), routing


def _resources(file: NetworkFile) -> Matrix:
    """Return C, which has a 1 in a resource's row for each activity that uses it.

    An activity that no resource lists gets one of its own, which is added to `file`, unless the file turns that off
    with `own_resources: false`.
    """
    activities = {name: j for j, name in enumerate(file.activities)}
    for name, resource in file.resources.items():
        # YAML reads `{desk: a, b}` as a resource `desk` with one activity, and an empty resource called `b`.
        if isinstance(resource, PlainList) and not resource.activities and name in activities:
            raise Invalid("this is an activity, not a resource. Put a list in brackets: [a, b].", "resources", name)
    listed = {activity for resource in file.resources.values() for activity in resource.activities}
    for name in (name for name in activities if file.own_resources and name not in listed):
        file.resources[f"{name} (own)"] = PlainList(activities=[name])
    C = {}
    for r, (name, resource) in enumerate(file.resources.items()):
        for activity in resource.activities:
            entry = r, _number_of("activity", activity, activities, "resources", name)
            if entry in C:
                raise Invalid(f"{activity!r} appears twice. List it once.", "resources", name)
            C[entry] = 1
    return _matrix(C, (len(file.resources), len(activities)))
