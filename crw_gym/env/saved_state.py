"""`EnvState`, which `get_state` returns and `set_state` takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crw_gym.checks import Array, show
from crw_gym.env.engine import Engine
from crw_gym.env.steps import KEY
from crw_gym.law.distributions import draw_key


@dataclass(frozen=True, eq=False)
class EnvState:
    """Everything that decides the future of n environments. It is small, never changes, and can be pickled.

    It includes hidden modes and the progress of services, so an agent that reads it is not model-free. It does not
    include the state of any wrapper, such as the step count of `TimeLimit`.

    Attributes:
        lengths: The queue lengths, shape (n, m). A single environment has n = 1.
    """

    lengths: Array
    _dynamics: str = field(repr=False)  # a digest of the network and the law
    _rows: tuple[Array, ...] = field(repr=False)  # the engine's states, last controls and clocks
    _generators: tuple[Mapping[str, Any], ...] = field(repr=False)  # the state of each, for the later episodes
    _ended: Array = field(repr=False)  # (n,) bool: the rows of a vector environment that wait for a reset


def save(engine: Engine, generators: list[np.random.Generator], ended: Array) -> EnvState:
    """Copy the state of an engine's rows, with one generator for each."""
    rows = tuple(array.copy() for array in (engine.rows.x, engine.rows.u, engine.rows.clock))
    for array in rows:
        array.flags.writeable = False
    states = tuple(generator.bit_generator.state for generator in generators)
    return EnvState(rows[0][:, : engine.num_queues], engine.model.dynamics, rows, states, ended.copy())


def check(engine: Engine, state: EnvState) -> None:
    """Refuse a state that this engine cannot go on from. The state of a single environment fits any number of rows."""
    if not isinstance(state, EnvState):
        raise TypeError(
            f"set_state takes what get_state has returned, got {show(state)}. To start at given queue lengths, use "
            "reset(options={'initial_state': lengths})."
        )
    if state._dynamics != engine.model.dynamics:
        raise ValueError(
            f"This state is from another network, load or law than this environment's, {engine.model.network}. Set it "
            "in an environment that was made like its own, or use reset(options={'initial_state': state.lengths[0]})."
        )
    if len(state.lengths) not in (1, engine.size):
        raise ValueError(f"This state is of {len(state.lengths)} environments, but there are {engine.size} here.")


def restore(engine: Engine, state: EnvState, seeds: list[int | None]) -> tuple[list[np.random.Generator], Array]:
    """Put a checked state into the engine's rows. A row with a seed gets other random numbers from now on.

    Returns a new generator for each row, and which rows have ended.
    """
    engine.rows.x[:], engine.rows.u[:], engine.rows.clock[:] = state._rows
    generators = []
    for row, seed in enumerate(seeds):
        if seed is None:
            generators.append(_generator(state._generators[row % len(state.lengths)]))
        else:
            generators.append(np.random.default_rng(seed))
            engine.rows.clock[row, KEY] = draw_key(generators[-1])
    return generators, np.resize(state._ended, engine.size)


def _generator(saved: Mapping[str, Any]) -> np.random.Generator:
    bits = getattr(np.random, saved["bit_generator"])(0)
    bits.state = saved
    return np.random.Generator(bits)
