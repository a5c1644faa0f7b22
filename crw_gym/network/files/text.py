"""A YAML or JSON file, or a mapping in its place, as plain dicts, lists and strings.

Every scalar stays the text that was typed. YAML's own guesses would read the queue `no` as false and the
rate `1e-3` as a string, so types are left to the schema.
"""

import codecs
import contextlib
import json
import numbers
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from crw_gym.checks import show
from crw_gym.network.arguments import MAX_BYTES, MAX_VALUES, Invalid

MAX_DEPTH = 12  # of nested lists and mappings
_TOO_DEEP = "is nested too deeply. A network needs seven levels at most."

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_BYTE_ORDER_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (b"\xff\xfe", b"\xfe\xff")}


class LocatedDict(dict[str, object]):
    """A mapping that knows the line of each key."""

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}

    def add(self, key: str, value: object, line: int) -> None:
        if key in self:
            raise _error_at(line, f"{show(key)} appears twice (first on line {self.lines[key]}). Rename or remove one.")
        self[key], self.lines[key] = value, line


def read_document(path: Path) -> object:
    """Parse a file. A ValueError gives the line and the remedy, and the caller puts the file's name in front."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES:,} bytes. Use a smaller network.")
    as_json = path.suffix.lower() == ".json"
    text = _decode(data, has_comments=not as_json)
    text = text.replace("\u00a0", " ")  # pasted from a web page, a space is often a no-break one
    if not text.strip():
        raise ValueError("the file is empty. A network needs `queues` and `activities`.")
    if text.lstrip().startswith("```"):
        raise ValueError("the file begins with a Markdown fence. Remove the lines with ``` at both ends.")
    return parse_json(text) if as_json else _parse_yaml(text)


def from_python(value: object, *keys: str) -> object:
    """Convert Python data to the dicts, lists and strings that parsing its file would give, without line numbers.

    `keys` is the path that leads to `value`. A mistake raises `Invalid` with its path.
    """
    if len(keys) > MAX_DEPTH:
        raise Invalid(f"this {_TOO_DEEP}", *keys)
    if isinstance(value, np.ndarray):
        value = list(value) if value.ndim else value[()]
    if isinstance(value, Mapping):
        mapping = LocatedDict()
        for key, entry in value.items():
            if (name := _as_text(key, keys)) in mapping:
                raise Invalid(f"{show(name)} appears twice. Rename or remove one.", *keys)
            mapping[name] = from_python(entry, *keys, name)
        return mapping
    if isinstance(value, list | tuple):
        return [from_python(item, *keys, str(k)) for k, item in enumerate(value)]
    return None if value is None else _as_text(value, keys) or None


def _as_text(value: object, keys: Sequence[str]) -> str:
    if isinstance(value, np.floating):
        return str(value)  # the shortest decimal, so that the float32 shares 0.1 and 0.9 still sum to 1
    if isinstance(value, np.bool_ | np.integer):
        value = value.item()
    if isinstance(value, str):
        return _clean(value)
    if value is None or isinstance(value, int | float):
        return json.dumps(value)
    if isinstance(value, numbers.Rational):
        return str(value)
    raise Invalid(f"{show(value)} is not plain data. Give a number, a name, a list or a mapping.", *keys)


def place(document: object, keys: Sequence[str | int]) -> str:
    """Describe where the keys lead, as in "line 7, queues.lab.cost". The line is that of the last key found."""
    line = 0
    for key in keys:
        if not isinstance(document, LocatedDict):
            break
        if typed := str(key) if key in document else next((typed for typed in document if typed.lower() == key), None):
            line, document = document.lines.get(typed, line), document[typed]
    return ", ".join(filter(None, [f"line {line}" if line else "", ".".join(map(str, keys))[:200]])) or "top level"


def _error_at(line: int, message: str) -> ValueError:
    return ValueError(f"line {line}: {message}" if line else message)


def _clean(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()  # é may be typed as one character or as two


def _decode(data: bytes, has_comments: bool) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, told apart by the byte order mark or by zeros among the first bytes."""
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for name, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), unmarked)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise ValueError(f"the file is cut short or is not {encoding} throughout. Save it as UTF-8.") from None
        line = len(error.object[: error.start + 1].splitlines())
    # A legacy code page could only be guessed. All agree on ASCII, so the rest may stand in comments.
    text = data.removeprefix(codecs.BOM_UTF8).decode("ascii", "replace")
    if has_comments and not (line := _first_unknown_line(text)):
        return text
    problem = "this is not UTF-8 but a legacy code page, whose letters could only be guessed"
    raise _error_at(line, f"{problem}. Save the file as UTF-8.")


def _first_unknown_line(text: str) -> int:
    """Return the first line with an undecodable character outside YAML's comments, or 0 if there is none.

    Bad syntax is left to the parser.
    """
    with contextlib.suppress(yaml.YAMLError):
        for token in yaml.scan(text, _LOADER):
            if isinstance(token, yaml.ScalarToken) and "\ufffd" in token.value:
                return _line(token)
    return 0


def _key_lines(text: str) -> Iterator[int]:
    """Yield the line number of each key of valid JSON, in order. Python's own parser does not report them."""
    line = 1
    for token in re.finditer(r'"(?:[^"\\]|\\.)*+"[ \t]*+(?=\s*(:)?)|\r\n?|\n', text):
        line += token[0][0] != '"'
        if token[1]:
            yield line


def parse_json(text: str) -> object:
    """Parse JSON into `LocatedDict`s, lists and strings. Null and empty text become None."""
    lines = _key_lines(text)

    def convert(value: object) -> object:
        if isinstance(value, tuple):  # an object, as its pairs
            mapping = LocatedDict()
            for key, entry in value:
                line = next(lines)
                mapping.add(_clean(key), convert(entry), line)
            return mapping
        if isinstance(value, list):
            return [convert(item) for item in value]
        return None if value is None else _clean(value if isinstance(value, str) else json.dumps(value)) or None

    try:
        return convert(json.loads(text, object_pairs_hook=tuple, parse_int=str, parse_float=str, parse_constant=str))
    except json.JSONDecodeError as error:
        fix = _json_remedy(text[: error.pos], text[error.pos :])
        raise _error_at(error.lineno, f"{error.msg} (column {error.colno}). {fix}") from None
    except RecursionError:
        raise ValueError(f"the file {_TOO_DEEP}") from None


def _json_remedy(before: str, after: str) -> str:
    """Suggest how to mend a syntax error, given the text before and after it."""
    if re.fullmatch(r"\d,\d", before[-2:] + after[:1]):
        return "Write a decimal point, not a comma."
    if re.match(r",\s*[]}]", after) or (before.rstrip().endswith(",") and after.startswith(("}", "]"))):
        return "Remove the comma before the closing bracket."
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments: remove it, or use a .yaml file."
    return "Correct the JSON there."


def _parse_yaml(text: str) -> object:
    events = yaml.parse(text, _LOADER)
    builder, documents = _Builder(events), []
    try:
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                documents.append(builder.build(event, 0))
                if len(documents) > 1 and documents.pop() is not None:
                    raise _error_at(_line(event), "a second document begins. Keep one network per file.")
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 0
        raise _error_at(line, f"{error.problem}. Check the brackets and quotes, and indent with spaces.") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{str(error).splitlines()[0]}. Save the file as plain text in UTF-8.") from None
    return documents[0] if documents else None


def _line(event: Any) -> int:
    return event.start_mark.line + 1


class _Builder:
    """Builds values from the YAML parser's events.

    It counts the values as it goes, an alias as all that it stands for, so that a small file cannot expand into a huge
    one.
    """

    def __init__(self, events: Iterator[Any]) -> None:
        self.events, self.count = events, 0
        self.anchors: dict[str, tuple[object, int]] = {}
        self.digits_end = -2  # where the last scalar ended if it was all digits, which helps to spot a decimal comma

    def build(self, event: Any, depth: int) -> object:
        """Build the value that begins with this event, consuming the events of its contents."""
        before = self.count
        value: object
        self.count += 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _error_at(_line(event), f"*{event.anchor} has no anchor before it. Define &{event.anchor} first.")
            value, size = self.anchors[str(event.anchor)]
            self.count += size
        elif event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise _error_at(_line(event), f"the tag {show(event.tag)} is not allowed. Remove it.")
        elif depth > MAX_DEPTH:
            raise _error_at(_line(event), f"this {_TOO_DEEP}")
        elif isinstance(event, yaml.ScalarEvent):
            value = _clean(event.value) or None
            self.count += len(event.value) // 100  # long text counts as several values
            self.digits_end = event.end_mark.index if event.value.isdigit() and event.end_mark else -2
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.build(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        else:
            value = self._mapping(depth)
        if self.count > MAX_VALUES:
            raise _error_at(_line(event), f"with aliases expanded, the file passes the limit of {MAX_VALUES:,} values.")
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = value, self.count - before
        return value

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def _mapping(self, depth: int) -> LocatedDict:
        """Build a mapping whose start has just been read, and merge in the defaults under its `<<` key."""
        mapping = LocatedDict()
        for event in self._until(yaml.MappingEndEvent):
            after_digits = event.start_mark.index == self.digits_end + 1
            key, value = self.build(event, depth + 1), self.build(next(self.events), depth + 1)
            if not isinstance(key, str):
                raise _error_at(_line(event), "a key is missing or is not a name. Write `name: value`.")
            if after_digits and value is None and key[0].isdigit():  # {rate: 0,3} parses as two entries
                whole = next(reversed(mapping.values()), "")
                raise _error_at(_line(event), f"{whole},{key} has a decimal comma. Write {whole}.{key} with a point.")
            mapping.add(key, value, _line(event))
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, LocatedDict):
                raise _error_at(mapping.lines["<<"], "`<<` merges mappings. Give it an alias of one.")
            mapping.update({key: value for key, value in defaults.items() if key not in mapping})
        return mapping
