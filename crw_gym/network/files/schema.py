"""The schema of a network file. docs/networks.md describes it."""

import math
import re
import unicodedata
from collections import Counter
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from crw_gym import checks
from crw_gym.checks import show
from crw_gym.network.arguments import MAX_ACTIVITIES, MAX_PACKETS, MAX_QUEUES, MAX_RESOURCES
from crw_gym.network.description import ARRIVALS, EVENTS

FORMAT = 1
EXIT = "exit"

_DECIMAL = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_EMPTY = (None, "~", "null", "Null", "NULL")


class KeyProblem(ValueError):
    """An error that belongs to one key of the mapping being checked."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def _number(text: Any) -> float:
    if isinstance(text, str) and re.fullmatch(r"[0-9]*,[0-9]+", text):
        raise ValueError(f"{text} has a decimal comma. Write {text.replace(',', '.')} with a point, and no separators.")
    if not isinstance(text, str) or not (match := re.fullmatch(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?", text)):
        found = "the value is missing" if text is None else f"{show(text)} is not a number"
        raise ValueError(f"{found}. Write it like 0.3, 1e-3 or 9/140.")
    value = float(match[1]) / (float(match[2] or 1) or math.nan)
    if not 0 <= value < math.inf:
        raise ValueError(f"{show(text)} is out of range. Give a finite number that is not negative.")
    return value


def _count(text: Any, least: int = 1) -> int:
    return checks.whole("A number of packets", _number(text), least, MAX_PACKETS)


def _name(text: Any) -> str:
    if not isinstance(text, str) or not text or any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
        raise ValueError(f"{show(text)} is not a name. Write one line of text.")
    return unicodedata.normalize("NFC", text).strip()


def _names(value: Any) -> list[str]:
    return [_name(item) for item in (value if isinstance(value, list) else [value]) if item is not None]


def _shares(value: dict[str, Any]) -> dict[str, float]:
    shares = {key: _number(share) for key, share in value.items()}
    if abs((total := sum(shares.values())) - 1) > 1e-9:
        raise ValueError(f"the shares sum to {total:.10g}. Make them sum to 1; fractions such as 1/3 are allowed.")
    return shares


def _sources(value: Any) -> dict[str, int]:
    if value is None:
        raise ValueError("the value is missing. Name a queue, or list several for a join.")
    return {key: _count(count) for key, count in value.items()} if isinstance(value, dict) else Counter(_names(value))


def _targets(value: Any) -> tuple[dict[str, int], dict[str, float]]:
    """The packets given for certain, and the shares of one more."""
    items = value if isinstance(value, list) else [value]
    random = [_shares(item) for item in items if isinstance(item, dict)]
    if value is None or len(random) > 1:
        raise ValueError(f"write a queue, `{EXIT}`, a list for a fork, or one mapping of queues to shares.")
    return Counter(_names([item for item in items if not isinstance(item, dict)])), random[0] if random else {}


def _batch(value: Any) -> dict[int, float]:
    if not isinstance(value, dict):
        return {_count(value): 1.0}
    sizes = {_count(size, 0): share for size, share in _shares(value).items()}
    if len(sizes) < len(value):
        raise ValueError("a size appears twice. Give each once.")
    return sizes


def _format(text: Any) -> int:
    if _number(text) != FORMAT:
        raise ValueError(f"this release reads format {FORMAT}, not {show(text)}. Upgrade crw-gym.")
    return FORMAT


def _section(kind: str, limit: int) -> BeforeValidator:
    def check(value: Any) -> Any:
        if value in _EMPTY:
            return {}
        if not isinstance(value, dict):
            raise ValueError(f"expected one `name: ...` entry per {kind}, got {show(value)}.")
        if len(value) > limit:
            raise ValueError(f"there are {len(value):,} entries, and the limit is {limit:,}. Use a smaller network.")
        return {_name(name): entry for name, entry in value.items()}

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(_number)]


class _Record(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        keys = {field.alias or name: field.is_required() for name, field in cls.model_fields.items()}
        value = {} if value in _EMPTY else value
        if not isinstance(value, dict):
            raise ValueError(f"expected `key: value` entries with the keys {', '.join(keys)}, got {show(value)}.")
        for key in (key for key in value if key not in keys):
            raise KeyProblem(key, checks.unknown("key", key, keys))
        for key in (key for key, required in keys.items() if required and key not in value):
            raise ValueError(
                f"`{key}` is missing. Add it" + (f", as `to: {EXIT}` if packets leave." if key == "to" else ".")
            )
        return value


class Queue(_Record):
    arrival_rate: Number = 0.0
    cost: Number = 1.0


class Activity(_Record):
    sources: Annotated[dict[str, int], BeforeValidator(_sources), Field(alias="from")]
    to: Annotated[tuple[dict[str, int], dict[str, float]], BeforeValidator(_targets)]
    rate: Number = 1.0
    batch: Annotated[dict[int, float] | None, BeforeValidator(_batch)] = None


class NetworkFile(_Record):
    format: Annotated[int, BeforeValidator(_format)] = FORMAT
    events: Annotated[str, BeforeValidator(lambda text: checks.one_of("events", text, EVENTS))] = EVENTS[0]
    arrivals: Annotated[str, BeforeValidator(lambda text: checks.one_of("arrivals", text, ARRIVALS))] = ARRIVALS[0]
    queues: Annotated[dict[str, Queue], _section("queue", MAX_QUEUES)]
    activities: Annotated[dict[str, Activity], _section("activity", MAX_ACTIVITIES)]
    resources: Annotated[
        dict[str, Annotated[list[str], BeforeValidator(_names)]], _section("resource", MAX_RESOURCES)
    ] = {}
