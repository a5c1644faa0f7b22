"""The faster ways to simulate, and the features of a model that each of them supports.

The general path calls the policy and `crw_gym.law.slot.advance` once in every slot, and handles every model. A
shortcut relies on assumptions about the law, so it is taken only if it names every feature that the model uses. A new
argument of `Network` is a feature without further ado, and a network that uses it takes the general path until
somebody adds it to a shortcut here. `tests/test_shortcuts.py` then plays it through that shortcut.

A shortcut's own file may decline a model for its size or shape as well.
"""

import inspect
from collections.abc import Iterator, Sized
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from crw_gym.env.model import Model
from crw_gym.network.description import Network
from crw_gym.network.extension_arrays import needs_extensions
from crw_gym.network.structure import UNUSED

_signature = lru_cache(inspect.signature)  # it is needed at each reset with a new load


@lru_cache(maxsize=8)  # a search starts thousands of rollouts of one model
def features_of(model: Model) -> frozenset[str]:
    """The model's law, and each argument of `Network` that differs from its default.

    A choice among words appears with its value, as in "events=exclusive". The feature "supply" stands for activities
    that bring packets in from outside, where nothing else calls for the law's `Extensions`. The feature "shifts" stands
    for servers that depend on a mode.
    """
    network, features = model.network, {f"law={model.law_name}"}
    for name, parameter in _signature(Network).parameters.items():
        if parameter.default is parameter.empty or name.endswith("_names"):
            continue
        value, default = getattr(network, name), UNUSED.get(name, parameter.default)
        empty = isinstance(value, Sized) and len(value) == 0  # a default of None becomes an empty mapping or tuple
        if not empty and np.any(value != default):
            features.add(f"{name}={value}" if isinstance(value, str) else name)
    if needs_extensions(network) and not network.extended:
        features.add("supply")
    if network.shifts:
        features.add("shifts")
    return frozenset(features)


class Shortcut(NamedTuple):
    """A faster path, with the features that it `supports`, and those among them that it `requires`."""

    name: str
    supports: set[str]
    requires: set[str]

    def applies_to(self, model: Model) -> bool:
        return self.name not in _switched_off and self.requires <= features_of(model) <= self.supports


_EXCLUSIVE = {"events=exclusive"}
# With these, the state is the queue lengths alone, and every random number is drawn from a fixed distribution.
_BASIC = {"law=buffered", "law=reflected", "law=constrained", "service_rates", "costs", "routing", "batches"}
# With these, an event changes only the queues of its own activity, and only whether its own station runs it matters.
_LOCAL = _BASIC | _EXCLUSIVE | {"stages", "mix", "arrival_stages", "arrival_mix", "arrival_batch", "supply"}
_LOCAL |= {"activity_costs", "capacity", "loss_cost", "initial"}

# The environments look up steps that they have made before: `crw_gym/env/steps.py`.
STEP_CACHE = Shortcut("step cache", _BASIC | _EXCLUSIVE | {"arrivals=poisson"}, set())
# The others are in `baselines/evaluation/rollout/`: in `transition_cache.py`, `general.py`, `event_skipping.py`,
# `stations.py` and `job_streams.py`, in this order.
TRANSITION_CACHE = Shortcut("transition cache", STEP_CACHE.supports, set())
IDLE_EVENTS = Shortcut("skipping idle events", _LOCAL | {"modes", "servers", "idle", "abandonment"}, _EXCLUSIVE)
EVENT_SKIPPING = Shortcut("event skipping by station", _LOCAL, _EXCLUSIVE)
EAGER_DECISIONS = Shortcut("eager station decisions", _LOCAL, _EXCLUSIVE)
JOB_STREAMS = Shortcut("job streams", _LOCAL, _EXCLUSIVE)
SHORTCUTS = (STEP_CACHE, TRANSITION_CACHE, IDLE_EVENTS, EVENT_SKIPPING, EAGER_DECISIONS, JOB_STREAMS)

_switched_off: list[str] = []


@contextmanager
def switched_off(*shortcuts: Shortcut) -> Iterator[None]:
    """Environments and rollouts that are made within this block do without these shortcuts. For tests and timing."""
    _switched_off.extend(shortcut.name for shortcut in shortcuts)
    try:
        yield
    finally:
        for shortcut in shortcuts:
            _switched_off.remove(shortcut.name)
