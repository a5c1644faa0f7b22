"""Short runs of a real stack of wrappers, which test what a faster way of running it assumes."""

import copy
from collections.abc import Iterator, Sequence

import gymnasium as gym
import numpy as np

from baselines.environments import model_of
from baselines.environments.layers import Layer
from baselines.evaluation.transforms import Transform, transformed
from baselines.evaluation.wrappers.stack import Stack, borrowed
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.law.distributions import key_of

_STEPS = 24


def _actions(stack: Stack, steps: int) -> Iterator[Array]:
    """Batches of random actions. After the first few, one action is held, which lets some queues grow long."""
    space = copy.deepcopy(gym.vector.utils.batch_space(stack.action_space, stack.size))
    space.seed(0)
    for step in range(steps):
        actions = space.sample()
        yield actions if step < _STEPS or step % 8 == 0 else np.zeros_like(actions)


def is_reproduced(env: Layer, transforms: Sequence[Transform], steps: int = _STEPS, endless: bool = True) -> bool:
    """Whether the stack gives the observations, masks and costs of the bare network under these transforms.

    If it must be `endless`, the end of an episode is a difference too. Otherwise that only ends the comparison.
    """
    model = model_of(env)
    with borrowed(env) as stack:
        if stack.action_space != model.action_space():
            return False
        seeds, engine, history = range(stack.size), Engine(model, stack.size), {}  # type: ignore[var-annotated]
        engine.restart(slice(None), [key_of(seed) for seed in seeds])
        obs, rewards = stack.reset(seeds), []
        for actions in _actions(stack, steps):
            plain, masks = engine.observe()
            if not _same(obs, transformed(transforms, plain, history)) or not _same(stack.masks(), masks):
                return False
            obs, starts = stack.step(actions[0] if stack.single else actions)
            if starts.any():
                return not endless
            engine.load(actions)
            engine.step()
            rewards.append(engine.rewards.copy())
        return all(map(np.array_equal, (slots.rewards for slots in stack.collect()), np.transpose(rewards)))


def _same(real: object, expected: Array) -> bool:
    if not isinstance(real, np.ndarray):
        return real is None and expected.size == 0
    return real.size == expected.size and np.allclose(real.ravel(), expected.ravel(), rtol=1e-5, atol=1e-6)


def suits_policies_for(model: Model, env: Layer) -> bool:
    """Whether the stack takes the actions of a policy for this model, and shows it queue lengths."""
    with borrowed(env) as stack:
        if stack.action_space != model.action_space():
            return False
        stack.reset(range(stack.size))
        for actions in _actions(stack, 4 * _STEPS):
            obs, _ = stack.step(actions[0] if stack.single else actions)
            try:
                model.states_of(obs)
            except ValueError:
                return False
        stack.collect()  # which raises any error from a worker process
    return True
