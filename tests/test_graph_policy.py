"""examples/graph_policy.py, at toy size."""

import runpy
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import evaluate
from crw_gym import GraphObservation, Network

torch = pytest.importorskip("torch", reason="needs the rl extra")

# One server and two queues. By the cμ rule it is best to serve the second queue first.
TWO_CLASSES = Network(-np.eye(2), [[1, 1]], [0.2, 0.1], service_rates=[0.8, 0.5], costs=[1, 5])


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(plain.ROOT / "examples/graph_policy.py")))


@pytest.fixture(scope="module")
def policy(example):
    return example.train(networks=4, rounds=4)


def test_the_fitted_advantage_is_that_of_a_single_queue(example):
    arrival, service = 0.2, 0.6
    envs = example.graph_envs(Network([[-1]], [[1]], arrival, service_rates=service), 6)
    graphs, _ = envs.reset(seed=0, options={"initial_state": [[0], [1], [2], [3], [4], [5]]})
    topology = example.Topology(graphs[0])
    states = topology.state(graphs)
    values = example.fit_values(topology, states, (states.lengths > 0).float())
    # Without discounting, the relative value of Geo/Geo/1 is x (x + 1 - 2 arrival) / (2 (service - arrival)).
    exact = service * np.arange(6) / (service - arrival)
    assert example.advantages(topology, states, values)[0].numpy() == pytest.approx(exact, rel=0.05)


def test_gradient_steps_find_the_cmu_rule(example):
    torch.manual_seed(0)
    policy = example.GraphPolicy()
    played = example.TrainingNetwork(TWO_CLASSES, seed=0).play(policy)
    optimiser = torch.optim.Adam(policy.parameters(), 3e-3)
    for _ in range(40):
        optimiser.zero_grad()
        example.policy_loss(policy, played).backward()
        optimiser.step()
    graphs, _ = example.graph_envs(TWO_CLASSES, 1).reset(options={"initial_state": [5, 1]})
    first, second = policy.predict(graphs)[0][0]
    assert second > max(first, 0)


@pytest.mark.parametrize("env_id", ["CRW-Fig11-v0", "CRW-MakeToStock-v0", "CRW-CallCentre-v0", "CRW-MeshFading-v0"])
def test_the_policy_has_an_action_on_any_network(policy, env_id):
    env = GraphObservation(gym.make(env_id, actions="scores"))
    assert policy.predict([env.reset(seed=0)[0]])[0][0] in env.action_space


@pytest.mark.slow
def test_the_policy_plays_a_single_environment_and_is_compared(example, policy, capsys):
    env = gym.make("CRW-v0", network=TWO_CLASSES, actions="scores")
    assert evaluate(policy, GraphObservation(env), slots=100, replications=2).throughput > 0.2
    example.compare(policy, {"two classes": env}, precision=0.1)
    *_, ratio = capsys.readouterr().out.split()
    assert 0.8 < float(ratio) < 1.5
