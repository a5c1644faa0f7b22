"""The state of some Python objects, to be put back in place later.

A deep copy would not do. An agent or a wrapper may hold a reference to the environment, or share running statistics
with another one, so every object must keep its identity both during an evaluation and after it.
"""

import io
import logging
import random
import socket
import sys
import threading
import types
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

import gymnasium as gym
import numpy as np

from baselines.environments.layers import Layer, is_instance, is_vec_env
from crw_gym.env.engine import Engine

Restore = Callable[[], object]

_CONSTANT = (int, float, complex, str, bytes, type, types.ModuleType, types.MethodType, np.generic, logging.Logger)
# Part of their state lies outside Python's objects, or belongs to another thread.
_EXTERNAL = (io.IOBase, Iterator, socket.socket, Connection, BaseProcess, threading.Thread, type(threading.Lock()))
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class _ExternalState(Exception):
    """An object cannot be put back as it was."""


class Snapshot:
    """The attributes of the `layers` of an environment, and all that these refer to, except the objects in `skip`.

    Random generators are left to run on unless `generators` is true. An attribute that holds something like an open
    file or a thread is left alone as a whole, and is named in `omitted`.
    """

    def __init__(self, layers: Collection[Layer], skip: Iterable[object] = (), generators: bool = True) -> None:
        self._generators = generators
        self._seen = {id(item) for item in (*layers, *skip, sys.stdout, sys.stderr, None)}
        self._steps: list[Restore] = []
        self.omitted: list[tuple[Layer, str]] = []
        for layer in layers:
            self._steps.append(partial(_refill, layer.__dict__, dict(vars(layer))))
            for name, value in vars(layer).items():
                try:
                    self._steps += self._save(value)
                except _ExternalState:
                    self.omitted.append((layer, name))

    def restore(self) -> None:
        """Put everything back. This can be done any number of times."""
        for step in self._steps:
            step()

    def _save(self, root: object) -> list[Restore]:
        steps, waiting, met = [], [root], set()
        while waiting:
            value = waiting.pop()
            if id(value) in self._seen or id(value) in met or _is_constant(value):
                continue
            met.add(id(value))
            if isinstance(value, _EXTERNAL):
                raise _ExternalState
            if self._generators or not isinstance(value, _GENERATORS):
                steps += _own_state(value)
                waiting += _parts(value)
        self._seen |= met
        return steps


def _is_constant(value: object) -> bool:
    """Of our own objects, only environments and their engines have a state that a step changes."""
    if isinstance(value, _CONSTANT):
        return True
    is_ours = type(value).__module__.partition(".")[0] in ("crw_gym", "baselines")
    return is_ours and not (isinstance(value, gym.Env | gym.vector.VectorEnv | Engine | tuple) or is_vec_env(value))


def _own_state(value: object) -> list[Restore]:
    """How to put back the object itself, but not the objects that it refers to."""
    if isinstance(value, np.ndarray):
        return [partial(np.copyto, value, value.copy())] if value.flags.writeable else []
    if isinstance(value, np.random.Generator):
        return [partial(setattr, value.bit_generator, "state", value.bit_generator.state)]
    if isinstance(value, np.random.RandomState):
        return [partial(value.set_state, value.get_state())]
    if isinstance(value, random.Random):
        return [partial(value.setstate, value.getstate())]
    if isinstance(value, dict | list | set | deque):
        return [partial(_refill, value, dict(value) if isinstance(value, dict) else list(value))]
    if is_instance(value, "torch", "Tensor"):
        data = value.data  # type: ignore[attr-defined]
        return [partial(data.copy_, data.clone())]
    return [partial(setattr, value, name, getattr(value, name)) for name in _filled_slots(value)]


def _parts(value: object) -> list[object]:
    """The objects that this one refers to."""
    if isinstance(value, types.FunctionType):  # its variables are the program's, but its noise is the wrapper's
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [content for content in cells if isinstance(content, _GENERATORS)]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple | set | deque):
        return list(value)
    attributes = [vars(value)] if isinstance(getattr(value, "__dict__", None), dict) else []
    return [*attributes, *(getattr(value, name) for name in _filled_slots(value))]


def _filled_slots(value: object) -> list[str]:
    """The attributes in `__slots__`. Those of a class that forbids assignment cannot have changed."""
    if type(value).__setattr__ is not object.__setattr__:
        return []
    classes = [kind for kind in type(value).__mro__ if "__slots__" in vars(kind)]
    members = [
        name for kind in classes for name, slot in vars(kind).items() if type(slot) is types.MemberDescriptorType
    ]
    return [name for name in members if hasattr(value, name)]


def _refill(container: dict | list | set | deque, content: dict | list) -> None:
    container.clear()
    if isinstance(container, list | deque):
        container.extend(content)
    elif isinstance(container, set):
        container.update(content)
    else:
        for key, value in dict(content).items():
            container[key] = value
