"""Writes a network as a YAML or JSON file that loads back equal. `files/` reads such files."""

import json
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import yaml

from crw_gym.files import PathLike, write_atomically
from crw_gym.network.arguments import EXIT, FILE_KEYS, FORMAT, MAX_BYTES, MAX_VALUES
from crw_gym.network.structure import UNUSED, NetworkStructure, column

_DEFAULTS = UNUSED | {"arrival_rates": 0, "service_rates": 1, "costs": 1}


def save(network: NetworkStructure, path: PathLike) -> None:
    """Write the network as JSON if the file's name ends in .json, and otherwise as YAML."""
    document = as_document(network)
    if Path(path).suffix.lower() == ".json":
        text = _as_json(document)
    else:
        text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30)
    if len(text.encode()) > MAX_BYTES or sum(map(text.count, ",:[\n")) > MAX_VALUES:
        raise ValueError(
            f"This network would pass a file's limits of {MAX_BYTES:,} bytes and {MAX_VALUES:,} values, and so could "
            "not be read again. Keep the code that builds it, or pickle it."
        )
    write_atomically(path, text)


class _Names:
    """Writes names so that they are read back unchanged.

    A name that the reader would normalise or take for a keyword gets a stand-in such as "name 1". The file's
    `spellings` section maps each stand-in to the real name, percent-encoded.
    """

    def __init__(self, network: NetworkStructure) -> None:
        names = [*network.queue_names, *network.activity_names, *network.resource_names]
        names += [name for mode in network.modes for name in (mode.name, *mode.states)]
        self.taken = {"", "<<", *{EXIT} & set(network.queue_names)}
        self.used, self.spellings = set(names), dict[str, str]()
        self.stand_ins: dict[str, str] = {}

    def write(self, name: str) -> str:
        if name not in self.taken and name.isprintable() and name == unicodedata.normalize("NFC", name).strip():
            return name
        if name not in self.stand_ins:
            stand_in = f"name {len(self.spellings) + 1}"
            while stand_in in self.used:
                stand_in += "x"
            self.stand_ins[name], self.spellings[stand_in] = stand_in, quote(name, errors="surrogatepass")
        return self.stand_ins[name]

    def plain(self, value: object) -> object:
        """Return the value as plain data, with whole numbers as integers and with stand-ins for awkward names."""
        if isinstance(value, Mapping):
            return {self.write(k) if isinstance(k, str) else self.plain(k): self.plain(v) for k, v in value.items()}
        if isinstance(value, list):
            return list(map(self.plain, value))
        return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def as_document(network: NetworkStructure) -> dict[str, object]:
    """What the network's file holds, as plain data."""
    names = _Names(network)
    queues, activities = ([*map(names.write, given)] for given in (network.queue_names, network.activity_names))
    rows = network.sparse_C.T.tocsc()
    sections: dict[str, dict[str, Any]] = {
        "modes": {names.write(mode.name): names.plain(mode.argument) for mode in network.modes},
        "queues": {name: {} for name in queues},
        "activities": {name: _from_and_to(network, j, queues) for j, name in enumerate(activities)},
        "resources": {
            names.write(name): {"activities": [activities[j] for j in column(rows, r)]}
            for r, name in enumerate(network.resource_names)
        },
    }
    arguments = network.arguments | {"abandon_to": {i: queues[to] for i, to in network.abandon_to.items()}}
    for keyword, (section, key) in FILE_KEYS.items():
        records, value = list(sections[section].values()), arguments[keyword]
        for k, entry in value.items() if isinstance(value, Mapping) else enumerate(np.asarray(value, object).tolist()):
            if entry != _DEFAULTS.get(keyword):
                records[k][key] = names.plain(entry)
    for name, record in sections["resources"].items():
        sections["resources"][name] = record["activities"] if len(record) == 1 and record["activities"] else record
    return {
        "format": FORMAT if _needs_newest_format(network) else 2,
        "events": network.events,
        **({"arrivals": network.arrivals} if network.events == "independent" else {}),
        **{section: entries for section, entries in sections.items() if entries},
        **({} if np.diff(network.sparse_C.indptr).all() else {"own_resources": False}),
        **({"spellings": names.spellings} if names.spellings else {}),
    }


def _needs_newest_format(network: NetworkStructure) -> bool:
    """Whether the network has a key of format 3. Any other is written as format 2, which older releases read too."""
    in_periods = any(mode.in_periods for mode in network.modes)
    return bool(in_periods or network.shifts or network.abandon_to or network.used("preemptive", "waiting_cost"))


def _from_and_to(network: NetworkStructure, j: int, queues: list[str]) -> dict[str, object]:
    """The `from` and `to` of an activity, each in its shortest form."""
    effects = column(network.sparse_B, j)
    sources: Any = {queues[i]: -count for i, count in effects.items() if count < 0}
    if set(sources.values()) <= {1}:
        sources = next(iter(sources)) if len(sources) == 1 else list(sources)
    targets: list[object] = [queues[i] for i, count in effects.items() for _ in range(count)]
    if j in network.routing:
        targets.append({EXIT if i is None else queues[i]: share for i, share in network.routing[j].items()})
    return {"from": sources, "to": targets[0] if len(targets) == 1 else targets or EXIT}


class _Dumper(yaml.SafeDumper):
    """Puts each mode, queue, activity and resource on one line."""

    def serialize(self, node: yaml.Node) -> None:
        for _, section in node.value:
            for _, record in section.value if isinstance(section, yaml.MappingNode) else ():
                record.flow_style = True
        super().serialize(node)


def _as_json(document: dict[str, object]) -> str:
    """Format the document as JSON, with one line for each mode, queue, activity and resource."""

    def block(entries: dict[str, object], depth: int) -> str:
        lines = [
            f"{'  ' * depth}{json.dumps(key)}: "
            + (block(value, 2) if depth == 1 and isinstance(value, dict) else json.dumps(value))
            for key, value in entries.items()
        ]
        return "{\n" + ",\n".join(lines) + f"\n{'  ' * (depth - 1)}}}"

    return block(document, 1) + "\n"
