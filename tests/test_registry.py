"""What must hold for every id, from the moment that it is registered."""

import gymnasium as gym
import numpy as np
import plain
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import linalg

from baselines import check_field, evaluate, load_agent
from baselines.agents.loading import PAPER
from baselines.evaluation.replications import RunPlan


@pytest.mark.parametrize("env_id", plain.IDS)
def test_the_checker_passes_and_every_baseline_conserves_packets(env_id):
    env, idle = gym.make(env_id), gym.make(env_id)
    check_env(env.unwrapped)
    network = env.unwrapped.network
    start = np.full(network.num_queues, 2)
    for name in [*PAPER, "priority", "cmu", "longest-queue", "random", "trained-field"]:
        agent = load_agent(name, env)
        (x, _), (arrived, _) = env.reset(seed=1, options={"initial_state": start}), idle.reset(seed=1)
        for _ in range(60):
            u = agent.control(x)
            assert (network.C @ u <= 1).all()
            assert (np.maximum(-network.B, 0) @ u <= x).all()
            arrivals = -arrived + (arrived := idle.step(np.zeros_like(idle.action_space.sample()))[0])
            moved = -x + (x := env.step(agent.predict(x)[0])[0]) - arrivals
            done = linalg.lstsq(network.B * u, moved)[0]  # every change is made of running activities, once each
            assert np.allclose(network.B * u @ done, moved)
            assert np.abs(done).max() < 1 + 1e-9
        result = evaluate(agent, env, slots=150, replications=2)
        if name != "random":
            assert result.costs[1] == plain.by_hand(agent, env, result.seeds[1], 150)[0]


@pytest.mark.parametrize("env_id", plain.IDS)
def test_the_shipped_field_meets_the_theorem_and_drains_a_large_backlog(env_id):
    env = gym.make(env_id)
    agent, network = load_agent("trained-field", env), env.unwrapped.network
    verdict = check_field(agent, network.num_queues)
    assert verdict.varies_slowly
    assert verdict.vanishes
    if network.num_queues <= 6:  # the larger ones take minutes, in scripts/check_trained.py
        result = RunPlan(10_000, 2, 3_000_000).run(agent, env, start=1_000)
        assert result.mean_queues.sum() < 100
