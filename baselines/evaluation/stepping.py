"""Simulation from Python, for agents that are not fused and for environments with a user's wrappers."""

from collections.abc import Callable, Sequence

import gymnasium as gym
import numpy as np

from baselines.evaluation.agent import Agent, Soloist, actor
from baselines.evaluation.trace import Trace
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.steps import ARRIVALS
from crw_gym.law.dice import key_of


def step_batch(
    agent: Agent, model: Model, seeds: Sequence[int], trace: Trace, advance_bar: Callable[[int], None]
) -> None:
    """Fill `trace` with all replications side by side, on the vector engine."""
    n = len(seeds)
    engine, act = Engine(model, n), actor(agent, n)
    engine.restart(slice(None), [key_of(seed) for seed in seeds])
    obs, masks = engine.observe()
    x, clock = engine.rows.x, engine.rows.clock
    costs, areas = np.zeros(n), np.zeros(x.shape)
    for block, slots in enumerate(map(range, trace.edges, trace.edges[1:])):
        for t in slots:
            engine.load(act(obs.reshape(n, -1), masks.reshape(n, -1).view(np.bool_) if masks.size else None))
            obs, masks = engine.step()
            costs -= engine.rewards
            areas += x
            if t % 64 == 0:
                advance_bar(t * n)
        if block == 0:
            costs[:] = areas[:] = clock[:, ARRIVALS] = 0
        trace.marks[:, block] = np.column_stack([costs, areas.sum(axis=1), clock[:, ARRIVALS], x.sum(axis=1)])
    trace.areas[:] = areas.sum(axis=0)


def step_wrapped(
    agent: Agent, env: gym.Env, seeds: Sequence[int], trace: Trace, advance_bar: Callable[[int], None]
) -> None:
    """Fill `trace` by stepping through the user's wrappers. Costs are read underneath them, so they are true."""
    engine: Engine = env.unwrapped.engine  # type: ignore[attr-defined]
    x, clock = engine.rows.x[0], engine.rows.clock[0]
    masked = engine.mask_size and env.action_space == env.unwrapped.action_space
    act = Soloist(agent, env.action_space.shape)
    for row, seed in enumerate(seeds):
        obs, _ = env.reset(seed=seed)
        act.forget()
        cost, arrivals, areas = 0.0, 0, np.zeros(len(x))
        for block, slots in enumerate(map(range, trace.edges, trace.edges[1:])):
            for t in slots:
                action = act(obs, env.get_wrapper_attr("action_masks")() if masked else None)
                arrivals -= clock[ARRIVALS]
                obs, _, terminated, truncated, _ = env.step(action)
                arrivals += clock[ARRIVALS]
                cost -= engine.rewards[0]
                areas += x
                if terminated or truncated:  # a wrapper ended the episode
                    obs, _ = env.reset()
                    act.forget()
                if t % 1024 == 0:
                    advance_bar(row * int(trace.edges[-1]) + t)
            if block == 0:
                cost, arrivals, areas = 0.0, 0, np.zeros(len(x))
            trace.marks[row, block] = cost, areas.sum(), arrivals, x.sum()
        trace.areas[:] += areas
