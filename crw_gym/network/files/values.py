"""The typed text of a network file as numbers, names and the mappings that `Network` takes."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

from crw_gym import checks
from crw_gym.checks import show
from crw_gym.network.arguments import EXIT, MAX_PACKETS, ROUNDING, at
from crw_gym.network.modes import depends

T = TypeVar("T")

_DECIMAL = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def folded(text: Any) -> Any:
    """Keys and keywords ignore letter case."""
    return text.lower() if isinstance(text, str) else text


def is_empty(value: Any) -> bool:
    return folded(value) in (None, "~", "null")


def signed(text: Any) -> float:
    """A finite number. A whole one stays an integer, so that a message shows it as it was typed."""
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


def number(text: Any) -> float:
    if (value := signed(text)) < 0:
        raise ValueError(f"{show(text)} is out of range. Give a finite number that is not negative.")
    return value


def limit(text: Any) -> float | None:
    return None if is_empty(text) or folded(text) in ("none", "inf", ".inf", "infinity") else signed(text)


def flag(text: Any) -> bool:
    if not isinstance(text, str) or folded(text) not in _FLAGS:
        raise ValueError(f"expected true or false, got {show(text)}. Write one of the two.")
    return _FLAGS[folded(text)]


def name(text: Any) -> str:
    if not isinstance(text, str) or not text or any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
        raise ValueError(f"{show(text)} is not a name. Write one line of text.")
    return text


def names(value: Any) -> list[str]:
    return [name(item) for item in (value if isinstance(value, list) else [value]) if item is not None]


def by_name(value: Any, read: Callable[[Any], T], example: str = "{state: value}") -> dict[str, T]:
    if not is_empty(value) and not isinstance(value, dict):
        raise ValueError(f"{show(value)} is not a mapping. Write {example}.")
    entries = {}
    for key, entry in {} if is_empty(value) else value.items():
        with at(key):
            entries[name(key)] = read(entry)
    return entries


def sources(value: Any) -> dict[str, int]:
    if value is None:
        raise ValueError("the value is missing. Name a queue, or list several for a join.")
    return {key: _count(count) for key, count in value.items()} if isinstance(value, dict) else Counter(names(value))


def targets(value: Any) -> tuple[dict[str, int], dict[str, float]]:
    """The packets given for certain, and the shares of one more."""
    items = value if isinstance(value, list) else [value]
    random = [_shares(item) for item in items if isinstance(item, dict)]
    if value is None or len(random) > 1:
        raise ValueError(f"write a queue, `{EXIT}`, a list for a fork, or one mapping of queues to shares.")
    return Counter(names([item for item in items if not isinstance(item, dict)])), random[0] if random else {}


def rate(value: Any) -> Any:
    """A number, or one for each state of a mode."""
    if isinstance(value, dict) and not depends(value):
        raise ValueError(f"{show(dict(value))} names no mode. Write a number, or {{mode: {{state: number}}}}.")
    return _by_mode(value, number) if depends(value) else number(value)


def batch(value: Any, least: int = 1) -> Any:
    """A number or `{number: share}`, or one of these for each state of a mode, where 0 will do."""
    if depends(value):
        return _by_mode(value, lambda entry: batch(entry, 0))
    return _numbered(value, lambda size: _count(size, 0)) if isinstance(value, dict) else {_count(value, least): 1.0}


def mix(value: Any) -> dict[float, float]:
    if not isinstance(value, dict):
        raise ValueError(f"{show(value)} is not a mapping. Write {{multiple: chance}}, like {{1.8: 0.5, 0.2: 0.5}}.")
    return _numbered(value, number)


def _by_mode(value: Any, read: Callable[[Any], T]) -> dict[str, dict[str, T]]:
    return by_name(value, lambda states: by_name(states, read))


def _count(text: Any, least: int = 1) -> int:
    return checks.whole("A number of packets", number(text), least, MAX_PACKETS)


def _shares(value: dict[str, Any]) -> dict[str, float]:
    shares = {key: number(share) for key, share in value.items()}
    if abs((total := sum(shares.values())) - 1) > ROUNDING:
        raise ValueError(f"the shares sum to {total:.10g}. Make them sum to 1; fractions such as 1/3 are allowed.")
    return shares


def _numbered(value: dict[str, Any], read: Callable[[str], T]) -> dict[T, float]:
    shares = {read(key): share for key, share in _shares(value).items()}
    if len(shares) < len(value):
        raise ValueError("a size appears twice. Give each once.")
    return shares
