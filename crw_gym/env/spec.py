"""An environment's specification as JSON, which is how data sets such as Minari's store their environment."""

import dataclasses
import enum
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from crw_gym.network.description import Network


class PortableSpec(EnvSpec):
    """An `EnvSpec` that can be written as JSON even if its keywords hold a `Network`, arrays or paths.

    The keywords stay as they were given, and become plain data only in `to_json`.
    """

    @classmethod
    def of(cls, spec: EnvSpec) -> "PortableSpec":
        return cls(**_arguments(spec))

    def to_json(self) -> str:
        return EnvSpec(**_plain(_arguments(self))).to_json()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _plain(_arguments(self)) == _plain(_arguments(other))


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init}


def _plain(value: Any) -> Any:
    """The value as plain data that JSON can hold and the environments accept. A function is returned as it is."""
    if isinstance(value, Network):
        from crw_gym.network.saving import as_document  # keeps YAML out of start-up

        value = as_document(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.value if isinstance(value, enum.Enum) else value
