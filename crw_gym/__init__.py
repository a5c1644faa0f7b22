"""Controlled Random Walk queueing networks for Gymnasium. Importing this registers the ids."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from crw_gym.network.catalogue import CATALOGUE as _CATALOGUE
from crw_gym.network.description import Network

if TYPE_CHECKING:
    from crw_gym.env.single import CRWEnv
    from crw_gym.env.vector import CRWVectorEnv
    from crw_gym.network.files.reading import load_network

__all__ = ["CRWEnv", "CRWVectorEnv", "Network", "load_network"]
__version__ = "0.1.0"

_LATE = {"CRWEnv": "env.single", "CRWVectorEnv": "env.vector", "load_network": "network.files.reading"}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"crw_gym.{_LATE[name]}"), name)


def _register(env_id: str, **keywords: Any) -> None:
    gym.register(
        env_id,
        entry_point="crw_gym:CRWEnv",
        vector_entry_point="crw_gym:CRWVectorEnv",
        max_episode_steps=10_000,
        kwargs=keywords,
    )


_register("CRW-v0")
for _id, _entry in _CATALOGUE.items():
    _register(_id, network=_id, actions=_entry.actions)
