"""Simulation from Python, for agents that are not fused and for environments with a user's wrappers."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.evaluation.trace import Trace
from crw_gym.checks import show
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.steps import ARRIVALS
from crw_gym.law.dice import key_of

Actor = Callable[[Any, Any], Any]  # from observations and boolean masks (or None) to actions


def actor(agent: Any, batch: int | None) -> Actor:
    """Plays one episode of any kind of agent, on a batch of that size or on single observations."""
    if not hasattr(agent, "predict"):
        if not callable(agent):
            raise ValueError(
                f"An agent needs a `predict` method or must be a function, got {show(agent)}. See load_agent."
            )
        return lambda obs, masks: agent(obs) if batch is None else [agent(row) for row in obs]
    parameters = inspect.signature(agent.predict).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    normaliser = agent.get_vec_normalize_env() if hasattr(agent, "get_vec_normalize_env") else None
    offered = {"state": None, "episode_start": np.ones(batch or 1, np.bool_), "deterministic": True}
    later = np.zeros(batch or 1, np.bool_)

    def act(obs: Any, masks: Any) -> Any:
        given = offered if masks is None else offered | {"action_masks": masks}
        keywords = {name: value for name, value in given.items() if takes_all or name in parameters}
        answer = agent.predict(normaliser.normalize_obs(obs) if normaliser else obs, **keywords)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise ValueError(f"predict must return a pair (action, state), as in SB3, got {show(answer)}.")
        offered.update(state=answer[1], episode_start=later)
        return answer[0]

    return act


def step_batch(
    agent: Any, model: Model, seeds: Sequence[int], trace: Trace, advance_bar: Callable[[int], None]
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


def step_wrapped(agent: Any, env: Any, seeds: Sequence[int], trace: Trace, advance_bar: Callable[[int], None]) -> None:
    """Fill `trace` by stepping through the user's wrappers. Costs are read underneath them, so they are true."""
    if not isinstance(env, gym.Env):
        raise ValueError(f"evaluate cannot apply the vector wrappers of {env}. Wrap a single environment instead.")
    engine: Engine = env.unwrapped._engine  # type: ignore[attr-defined]
    x, clock = engine.rows.x[0], engine.rows.clock[0]
    masked = engine.mask_size and env.action_space == env.unwrapped.action_space
    for row, seed in enumerate(seeds):
        (obs, _), act = env.reset(seed=seed), actor(agent, None)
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
                    (obs, _), act = env.reset(), actor(agent, None)
                if t % 1024 == 0:
                    advance_bar(row * int(trace.edges[-1]) + t)
            if block == 0:
                cost, arrivals, areas = 0.0, 0, np.zeros(len(x))
            trace.marks[row, block] = cost, areas.sum(), arrivals, x.sum()
        trace.areas[:] += areas


@contextlib.contextmanager
def without_usual_limit(env: Any) -> Iterator[None]:
    """Lift the time limit that `gym.make` set, which `slots` overrides, so that no wrapper sees it end."""
    while isinstance(env, gym.Wrapper):
        if type(env) is gym.wrappers.TimeLimit and type(env.env) is gym.wrappers.OrderEnforcing:
            limit, env._max_episode_steps = env._max_episode_steps, 2**62
            try:
                yield
            finally:
                env._max_episode_steps = limit
            return
        env = env.env
    yield
