"""Controlled Random Walk queueing networks for Gymnasium. Importing this package registers the environment ids.

`network/` describes a network, `law/` says what happens to it in one time slot, and `env/` offers that as Gymnasium
environments. Read `env/single.py` first. `__init__.pyi` lists the public names, each of which is imported on first use.
"""

import gymnasium as gym
import lazy_loader

from crw_gym.env.spec import PortableSpec as _PortableSpec
from crw_gym.network.catalogue import CATALOGUE as _CATALOGUE

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"


def _register(env_id: str, **keywords: str) -> None:
    """Register an id for both `gym.make` and `gym.make_vec`, with these keywords as its defaults."""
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
