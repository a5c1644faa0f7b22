"""Converts the text of a network file's values into the numbers, names and mappings that `Network` takes.

Each function raises ValueError with the remedy. `reading.py` adds the file, the line and the key.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable

from crw_gym import checks
from crw_gym.checks import show
from crw_gym.network.arguments import EXIT, MAX_PACKETS, ROUNDING, T, at
from crw_gym.network.modes import depends

_DECIMAL = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def folded(text: T) -> T | str:
    """Return text in lower case, since keys and keywords ignore letter case. Anything else stays as it is."""
    return text.lower() if isinstance(text, str) else text


def is_empty(value: object) -> bool:
    return folded(value) in (None, "~", "null")


def signed(text: object) -> float:
    """Read a finite decimal or fraction. A whole number stays an integer, so that messages show it as typed."""
    if isinstance(text, str) and re.fullmatch(r"-?[0-9]*,[0-9]+", text):
        raise ValueError(f"{text} has a decimal comma. Write {text.replace(',', '.')} with a point, and no separators.")
    plain = text.replace("\N{MINUS SIGN}", "-") if isinstance(text, str) else ""
    if not (match := re.fullmatch(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?", plain)):
        found = "the value is missing" if text is None else f"{show(text)} is not a number"
        raise ValueError(f"{found}. Write it like 0.3, 1e-3 or 9/140.")
    value = float(match[1]) / (float(match[2] or 1) or math.nan)
    if not math.isfinite(value):
        raise ValueError(f"{show(text)} is out of range. Give a finite number.")
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def number(text: object) -> float:
    """Read a finite number that is not negative."""
    if (value := signed(text)) < 0:
        raise ValueError(f"{show(text)} is out of range. Give a finite number that is not negative.")
    return value


def limit(text: object) -> float | None:
    """Read a capacity. None means that there is no limit."""
    return None if is_empty(text) or folded(text) in ("none", "inf", ".inf", "infinity") else signed(text)


def flag(text: object) -> bool:
    if not isinstance(text, str) or folded(text) not in _FLAGS:
        raise ValueError(f"expected true or false, got {show(text)}. Write one of the two.")
    return _FLAGS[folded(text)]


def name(text: object) -> str:
    if not isinstance(text, str) or not text or any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
        raise ValueError(f"{show(text)} is not a name. Write one line of text.")
    return text


def names(value: object) -> list[str]:
    return [name(item) for item in (value if isinstance(value, list) else [value]) if item is not None]


def by_name(value: object, read: Callable[[object], T], example: str = "{state: value}") -> dict[str, T]:
    """Read a mapping whose keys are names, and convert each of its values with `read`."""
    if is_empty(value):
        return {}
    if not isinstance(value, dict):
        raise ValueError(f"{show(value)} is not a mapping. Write {example}.")
    entries = {}
    for key, entry in value.items():
        with at(key):
            entries[name(key)] = read(entry)
    return entries


def sources(value: object) -> dict[str, int]:
    """Read an activity's `from` as `{queue: packets taken}`."""
    if value is None:
        raise ValueError("the value is missing. Name a queue, or list several for a join.")
    return {key: _count(count) for key, count in value.items()} if isinstance(value, dict) else Counter(names(value))


def targets(value: object) -> tuple[dict[str, int], dict[str, float]]:
    """Read an activity's `to` as `{queue: packets}` given for certain, and `{queue: probability}` for one more."""
    items = value if isinstance(value, list) else [value]
    random = [_shares(item) for item in items if isinstance(item, dict)]
    if value is None or len(random) > 1:
        raise ValueError(f"write a queue, `{EXIT}`, a list for a fork, or one mapping of queues to shares.")
    return Counter(names([item for item in items if not isinstance(item, dict)])), random[0] if random else {}


def by_mode(value: object, read: Callable[[object], object]) -> object:
    """Read a number, `{mode: {state: number}}` or `{mode: [a number for each state]}`."""
    if isinstance(value, dict | list) and not depends(value):
        shown = show(dict(value) if isinstance(value, dict) else value)
        forms = "a number, {mode: {state: number}} or {mode: [numbers]}"
        raise ValueError(f"{shown} is not a number, and names no mode. Write {forms}.")
    return _by_state(value, read) if depends(value) else read(value)


def batch(value: object, least: int = 1) -> object:
    """Read a batch size: a number, `{number: probability}`, or one of these for each state of a mode.

    A fixed size must be at least `least`, except in a state of a mode, where it may be 0.
    """
    if depends(value):
        return _by_state(value, lambda entry: batch(entry, 0))
    return _numbered(value, lambda size: _count(size, 0)) if isinstance(value, dict) else {_count(value, least): 1.0}


def mix(value: object) -> dict[float, float]:
    """Read `{multiple of the mean time: probability}`."""
    if not isinstance(value, dict):
        raise ValueError(f"{show(value)} is not a mapping. Write {{multiple: chance}}, like {{1.8: 0.5, 0.2: 0.5}}.")
    return _numbered(value, number)


def _by_state(value: object, read: Callable[[object], object]) -> dict[str, object]:
    return by_name(value, lambda states: _each(states, read) if isinstance(states, list) else by_name(states, read))


def _each(values: list[object], read: Callable[[object], T]) -> list[T]:
    entries = []
    for k, entry in enumerate(values):
        with at(k):
            entries.append(read(entry))
    return entries


def _count(text: object, least: int = 1) -> int:
    return checks.whole("A number of packets", number(text), least, MAX_PACKETS)


def _shares(value: dict[str, object]) -> dict[str, float]:
    shares = {key: number(share) for key, share in value.items()}
    if abs((total := sum(shares.values())) - 1) > ROUNDING:
        raise ValueError(f"the shares sum to {total:.10g}. Make them sum to 1; fractions such as 1/3 are allowed.")
    return shares


def _numbered(value: dict[str, object], read: Callable[[str], T]) -> dict[T, float]:
    """Read a distribution whose outcomes are numbers."""
    shares = {read(key): share for key, share in _shares(value).items()}
    if len(shares) < len(value):
        raise ValueError("a size appears twice. Give each once.")
    return shares
