"""What the first release did for a seed. `stored/released.json` was recorded from it, and is never made again."""

import hashlib
import json

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import evaluate, load_agent

RELEASED = json.loads((plain.ROOT / "tests/stored/released.json").read_text())


def trajectory(env_id, law):
    """A digest of 400 slots of arbitrary actions, with their observations, rewards and masks."""
    env, digest = gym.make(env_id, law=law), hashlib.sha256()
    space, raw = env.action_space, np.random.PCG64(0).random_raw  # a bit generator's stream never changes
    env.reset(seed=1)
    for _ in range(400):
        share = raw(space.shape or None) / 2.0**64
        if isinstance(space, gym.spaces.Box):
            action = (2 * share - 1).astype(np.float32)
        else:
            action = np.int64(share * (space.nvec if space.shape else space.n))
        obs, reward, _, _, info = env.step(action)
        digest.update(repr([obs.tolist(), reward, list(map(int, info.get("action_mask", [])))]).encode())
    return digest.hexdigest()[:16]


def cost(env, spec):
    return evaluate(load_agent(spec, env), env, slots=1_500, replications=2, warmup=100, seed=2).mean_cost


@pytest.mark.parametrize("law", plain.LAWS)
@pytest.mark.parametrize("env_id", RELEASED)
def test_trajectories_and_costs_stay_as_released(env_id, law):
    expected = RELEASED[env_id][law]
    assert trajectory(env_id, law) == expected["trajectory"]
    env = gym.make(env_id, law=law)
    assert {spec: cost(env, spec) for spec in expected["costs"]} == expected["costs"]
