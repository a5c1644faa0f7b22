"""Controlled Random Walk queueing networks for Gymnasium. Importing this registers the ids.

`__init__.pyi` lists the public names. Each is imported on first use.
"""

import gymnasium as gym
import lazy_loader

from crw_gym.env.spec import PortableSpec as _PortableSpec
from crw_gym.network.catalogue import CATALOGUE as _CATALOGUE

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"


def _register(env_id: str, **keywords: str) -> None:
    gym.register(
        env_id,
        entry_point="crw_gym:CRWEnv",
        vector_entry_point="crw_gym:CRWVectorEnv",
        max_episode_steps=10_000,
        kwargs=keywords,
    )
    gym.registry[env_id] = _PortableSpec.of(gym.registry[env_id])  # `make_vec` hands on a copy of this one


_register("CRW-v0", actions="auto")
for _id, _entry in _CATALOGUE.items():
    _register(_id, network=_id, actions=_entry.actions)
