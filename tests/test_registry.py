"""What must hold for every id, from the moment that it is registered."""

import gymnasium as gym
import numpy as np
import plain
import plain_extended
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import linalg

from baselines import check_field, evaluate, load_agent
from baselines.agents.names import PAPER
from baselines.evaluation.replications import RunPlan
from baselines.learning.field.backlogs import slots_to_drain
from crw_gym.env.steps import ARRIVALS, LOST
from crw_gym.network.bounds import conserved


@pytest.mark.parametrize("env_id", plain.EACH_ID)
def test_the_checker_passes_and_every_baseline_conserves_packets(env_id):
    env, idle = gym.make(env_id), gym.make(env_id)
    check_env(env.unwrapped)
    network, clock = env.unwrapped.network, env.unwrapped.engine.rows.clock[0]
    m = network.num_queues
    start, one_for_one = np.full(m, 2), network.takes.sum(axis=0).max() == 1 >= network.feeds.sum(axis=0).max()
    for name in [*PAPER, "perturbed-maxweight", "priority", "cmu", "longest-queue", "random", "trained-field"]:
        agent = load_agent(name, env)
        (x, _), (arrived, _) = env.reset(seed=1, options={"initial_state": start}), idle.reset(seed=1)
        for _ in range(40):
            u, action, entered = agent.control(x), agent.predict(x)[0], clock[ARRIVALS] - clock[LOST]
            assert plain_extended.admissible(network, x[:m], u)
            if name == "random":  # it draws anew for the action
                x = env.step(action)[0]
                continue
            moved = (-x + (x := env.step(action)[0]))[:m]
            if network.extended:  # what is gone was served by an activity that leads out
                served = clock[ARRIVALS] - clock[LOST] - entered - moved.sum()
                assert not one_for_one or 0 <= served <= (u * network.largest_batches) @ (network.B.sum(axis=0) < 0)
                continue
            moved -= -arrived + (arrived := idle.step(np.zeros_like(idle.action_space.sample()))[0])
            done = linalg.lstsq(network.B * u, moved)[0]  # every change is made of running activities, once each
            assert np.allclose(network.B * u @ done, moved)
            assert np.abs(done).max() < 1 + 1e-9
        result = evaluate(agent, env, slots=150, replications=2)
        if name != "random":
            assert result.costs[1] == plain.by_hand(agent, env, result.seeds[1], 150)[0]


@pytest.mark.parametrize("env_id", plain.EACH_ID)
def test_the_shipped_field_meets_the_theorem_and_drains_a_large_backlog(env_id):
    env = gym.make(env_id)
    agent, network = load_agent("trained-field", env), env.unwrapped.network
    verdict = check_field(agent, network.num_queues)
    assert verdict.varies_slowly
    assert verdict.vanishes
    if network.num_queues <= 6:  # the larger ones take minutes, in scripts/check_trained.py
        start = np.where(conserved(network), network.initial, np.minimum(network.capacity, 1_000))
        result = RunPlan(10_000, 2, slots_to_drain(network, start.sum())).run(agent, env, start=start)
        assert result.mean_queues.sum() < max(150, network.servers.sum() + 50)  # large pools hold many in service
