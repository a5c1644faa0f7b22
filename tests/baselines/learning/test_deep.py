import sys

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import LogObservation, MuMaxWeight, Priority, ShapedReward, evaluate, load_agent, train

STORED = plain.ROOT / "tests/stored"


def cost(agent, env_id):
    return evaluate(agent, env_id, slots=100_000, warmup=10_000, replications=20).mean_cost


def test_maskable_ppo_lowers_the_cost_and_resumes(sb3, tmp_path):
    train("CRW-CrissCrossBM-v0", "maskable-ppo", steps=150_000, out=tmp_path)
    agent = train("CRW-CrissCrossBM-v0", "maskable-ppo", steps=400_000, out=tmp_path)
    assert cost(agent, "CRW-CrissCrossBM-v0") < 0.95 * cost(MuMaxWeight("CRW-CrissCrossBM-v0"), "CRW-CrissCrossBM-v0")


@pytest.mark.parametrize(
    ("algo", "actions"), [("maskable-ppo", "resource"), ("ppo", "scores"), ("ppo", "index"), ("dqn", "index")]
)
def test_an_exported_network_plays_what_sb3_would(sb3, algo, actions, tmp_path):
    from baselines.learning.deep import DeepLearner

    envs = gym.make_vec("CRW-CrissCrossBM-v0", 200, actions=actions)
    learner = DeepLearner(envs.model, algo, 0, None)
    learner.learn(0)
    learner.policy().save(tmp_path / "p.zip")
    start = {"initial_state": np.random.default_rng(0).integers(0, 6, (200, 3))}
    obs, _ = envs.reset(seed=0, options=start)
    masks = {"action_masks": envs.action_masks()} if algo == "maskable-ppo" else {}
    expected = envs.step(learner.sb3.predict(np.log1p(obs), deterministic=True, **masks)[0])[0]
    envs.reset(seed=0, options=start)
    assert np.array_equal(envs.step(load_agent(tmp_path / "p.zip", envs).predict(obs)[0])[0], expected)


def test_without_the_extra_the_error_names_the_command(cli, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    status, _, err = cli("train", "CRW-Tandem-v0", "--algo", "ppo", "--out", tmp_path)
    assert (status, 'pip install ".[rl]"' in err) == (2, True)


@pytest.mark.parametrize("path", ["examples/repair_shop.yaml", "CRW-Fig11-v0"])
def test_shaping_leaves_the_average_cost_as_it_is(path):
    env = LogObservation(ShapedReward(gym.make("CRW-v0", network=plain.ROOT / path if "/" in path else path, load=0.5)))
    agent, shaping, (obs, _) = Priority(env, [0, 1, 2]), env.env._shaping, env.reset(seed=0)
    rewards, costs = [], []
    for _ in range(30_000):
        obs, reward, _, _, info = env.step(agent.predict(np.expm1(obs).round())[0])
        rewards.append(reward)
        costs.append(info["cost"])
    unscaled = shaping._centre - np.array(rewards) / shaping._scale
    assert unscaled.mean() == pytest.approx(np.mean(costs), rel=0.1)
    assert np.abs(unscaled - costs).mean() > 0.2


@pytest.mark.parametrize("name", ["Fig11", "Fig11Weighted", "Tandem", "CrissCrossBM", "CrissCrossBH", "Reentrant6"])
def test_the_shipped_agents_beat_mu_maxweight(name):
    env_id = f"CRW-{name}-v0"
    assert cost(load_agent("trained-ppo", env_id), env_id) < 0.9 * cost(MuMaxWeight(env_id), env_id)
