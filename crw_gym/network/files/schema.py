"""The schema of a network file, as pydantic models. docs/reference/networks.md describes the format to users.

Every scalar arrives as text. `Read(function)` names the function of `values.py` that converts it before pydantic checks
its type.
"""

from functools import partial
from typing import Annotated, Any
from urllib.parse import unquote

from pydantic import BaseModel, Field, model_validator
from pydantic import BeforeValidator as Read

from crw_gym import checks
from crw_gym.checks import show
from crw_gym.network.arguments import EXIT, FORMAT, MAX_ACTIVITIES, MAX_QUEUES, MAX_RESOURCES, Invalid
from crw_gym.network.description import ARRIVALS, EVENTS
from crw_gym.network.files import values
from crw_gym.network.modes import MAX_MODES


def _format(text: object) -> int:
    if (number := values.number(text)) not in range(1, FORMAT + 1):
        raise ValueError(f"this release reads formats 1 to {FORMAT}, not {show(text)}. Upgrade crw-gym.")
    return int(number)


def _section(kind: str, limit: int) -> Read:
    """Make the reader of a section such as `queues`, which maps at most `limit` names to records."""

    def check(value: object) -> object:
        if values.is_empty(value):
            return {}
        if not isinstance(value, dict):
            raise ValueError(f"expected one `name: ...` entry per {kind}, got {show(value)}.")
        if len(value) > limit:
            raise ValueError(f"there are {len(value):,} entries, and the limit is {limit:,}. Use a smaller network.")
        return {values.name(name): entry for name, entry in value.items()}

    return Read(check)


def _keyword(kind: str, known: tuple[str, ...]) -> Read:
    """Make the reader of a value that must be one of the known words, in any letter case."""
    return Read(lambda text: checks.one_of(kind, values.folded(text or ""), known))


def _spelling(text: object) -> str:
    return "" if text is None else unquote(values.name(text), errors="surrogatepass")


_by_state = partial(values.by_name, read=values.number)

Number = Annotated[float, Read(values.number)]
Whole = Annotated[int | float, Read(values.signed)]  # `Network` knows the range of each
Flag = Annotated[bool, Read(values.flag)]
Rate = Annotated[object, Read(partial(values.by_mode, read=values.number))]
Batch = Annotated[object, Read(values.batch)]
Mix = Annotated[dict[float, float] | None, Read(values.mix)]
ByState = Annotated[dict[str, float] | None, Read(_by_state)]


class _Record(BaseModel):
    """A mapping with fixed keys. They ignore letter case, and an unknown one is refused with a suggestion."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: object) -> object:
        keys = {field.alias or name: field.is_required() for name, field in cls.model_fields.items()}
        value = {} if values.is_empty(value) else value
        if not isinstance(value, dict):
            raise ValueError(f"expected `key: value` entries with the keys {', '.join(keys)}, got {show(value)}.")
        entries = {}
        for typed, entry in value.items():
            if (key := values.folded(typed)) not in keys:
                raise Invalid(checks.unknown("key", typed, keys), typed)
            if key in entries:
                raise Invalid(f"`{key}` appears twice, as keys ignore letter case. Remove one.", typed)
            entries[key] = entry
        if missing := [key for key, required in keys.items() if required and key not in entries]:
            hint = f", as `to: {EXIT}` if packets leave." if missing[0] == "to" else "."
            raise ValueError(f"`{missing[0]}` is missing. Add it{hint}")
        return entries


class Mode(_Record):
    draw: ByState = None
    moves: Annotated[dict[str, dict[str, float]] | None, Read(partial(values.by_name, read=_by_state))] = None
    cycle: Annotated[dict[str, int | float] | None, Read(_by_state)] = None
    periods: Whole | None = None
    length: Number | None = None
    observed: Flag = True


class Queue(_Record):
    arrival_rate: Rate = 0.0
    cost: Number = 1.0
    arrival_stages: Whole = 1
    arrival_mix: Mix = None
    arrival_batch: Batch = None
    capacity: Annotated[int | float | None, Read(values.limit)] = None
    abandonment: Number = 0.0
    abandon_to: Annotated[str | None, Read(values.name)] = None
    loss_cost: Number = 0.0
    waiting_cost: Number = 0.0
    initial: Whole = 0


class Activity(_Record):
    sources: Annotated[dict[str, int] | None, Read(values.sources), Field(alias="from")] = None
    to: Annotated[tuple[dict[str, int], dict[str, float]], Read(values.targets)]
    rate: Rate = 1.0
    batch: Batch = None
    stages: Whole = 1
    mix: Mix = None
    cost: Annotated[float, Read(values.signed)] = 0.0


class Resource(_Record):
    activities: Annotated[list[str], Read(values.names)]
    servers: Annotated[object, Read(partial(values.by_mode, read=values.signed))] = 1
    idle: Flag = True
    preemptive: Flag = True


class PlainList(Resource):
    """A resource with one server, written as just the list of its activities."""


def _resource(value: object) -> object:
    return value if isinstance(value, dict) else PlainList(activities=values.names(value))


class NetworkFile(_Record):
    format: Annotated[int, Read(_format)] = FORMAT
    events: Annotated[str, _keyword("events", EVENTS)] = EVENTS[0]
    arrivals: Annotated[str, _keyword("arrivals", ARRIVALS)] = ARRIVALS[0]
    modes: Annotated[dict[str, Mode], _section("mode", MAX_MODES)] = {}
    queues: Annotated[dict[str, Queue], _section("queue", MAX_QUEUES)]
    activities: Annotated[dict[str, Activity], _section("activity", MAX_ACTIVITIES)]
    resources: Annotated[dict[str, Annotated[Resource, Read(_resource)]], _section("resource", MAX_RESOURCES)] = {}
    own_resources: Flag = True
    spellings: Annotated[Any, Read(partial(values.by_name, read=_spelling, example="{name: spelling}"))] = {}
