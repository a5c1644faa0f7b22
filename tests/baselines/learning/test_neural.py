import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import MuMaxWeight, PerturbedMaxWeight, evaluate, load_agent
from baselines.environments import model_for
from baselines.evaluation.rollout import Rollout
from baselines.infrastructure.archive import read_archive
from baselines.infrastructure.files import DATA
from baselines.learning.inputs import Inputs
from baselines.learning.neural import NeuralPolicy

MIXED = plain.ROOT / "tests/stored/network-2.yaml"
SHIPPED = sorted(path.stem for path in (DATA / "trained-ppo").iterdir())


def random_arrays(inputs, outputs, radius=30):
    random, sizes = np.random.default_rng(0), [inputs, 64, 64, outputs]
    arrays = {"masked": 1.0, "radius": radius}
    for k in range(3):
        arrays |= {
            f"weights{k}": random.normal(0, 0.2, sizes[k : k + 2]),
            f"bias{k}": random.normal(0, 0.2, sizes[k + 1]),
        }
    return arrays


def outputs(arrays, inputs):
    for k in range(2):
        inputs = np.maximum(inputs @ arrays[f"weights{k}"] + arrays[f"bias{k}"], 0)
    return inputs @ arrays["weights2"] + arrays["bias2"]


def test_observed_modes_are_one_hot_and_hidden_ones_are_absent():
    model = model_for(MIXED)
    inputs = Inputs(model.network)
    shown = inputs(np.array([3, 0, 2, 1.25], np.float32))  # the link's third state, a quarter into the night
    np.testing.assert_allclose(shown, [np.log(4), 0, 0, 0, 1, 0, 0, 1, 0.25], rtol=1e-6)
    assert shown in inputs.space(model.observation_space())


def test_the_compiled_network_plays_the_best_allowed_output_of_what_is_observed():
    envs = gym.make_vec("CRW-v0", 50, network=MIXED)
    arrays, (obs, _) = random_arrays(9, envs.model.mask_size, radius=1e9), envs.reset(seed=0)
    policy = NeuralPolicy(envs, arrays, "index")
    for _ in range(40):
        scores = np.where(envs.action_masks(), outputs(arrays, Inputs(envs.network)(obs)), -np.inf)
        actions = policy.predict(obs)[0]
        assert np.array_equal(actions, scores.argmax(axis=1))
        obs = envs.step(actions)[0]
    # A fused rollout holds the hidden state too, and must make nothing of it.
    segment = Rollout(policy, envs.model, [0, 1]).run(500, 1)
    envs.engine.rows.x[:] = segment.states[0, ::10]
    assert np.array_equal(policy.control(envs.engine.observe()[0]), segment.controls[0, ::10])


def test_an_exploring_policy_draws_from_the_softmax_of_the_allowed_outputs():
    arrays = random_arrays(2, 4)
    policy = NeuralPolicy("CRW-Tandem-v0", arrays, "index", noise=np.zeros(1))
    for x, allowed in ([3, 1], [1, 1, 1, 1]), ([3, 0], 1 - policy.env_model.controls[:, 1]):
        chances = np.exp(outputs(arrays, np.log1p(x))) * allowed
        counts = np.bincount(policy.predict(np.tile(x, (40_000, 1)))[0], minlength=4)
        np.testing.assert_allclose(counts / 40_000, chances / chances.sum(), atol=0.01)


def test_maxweight_takes_over_beyond_the_radius_and_the_file_says_so(tmp_path):
    arrays = random_arrays(2, 4) | {"bias2": np.array([1e3, 0, 0, 0])}  # it always idles
    NeuralPolicy("CRW-Tandem-v0", arrays, "index").save(tmp_path / "p.zip")
    policy, states = (
        pickle.loads(pickle.dumps(load_agent(tmp_path / "p.zip", "CRW-Tandem-v0"))),
        np.array(list(np.ndindex(40, 40))),
    )
    expected = PerturbedMaxWeight("CRW-Tandem-v0").control(states) * (states.sum(axis=1, keepdims=True) > 30)
    assert np.array_equal(policy.control(states), expected)
    header, stored = read_archive(tmp_path / "p.zip")
    assert header["preprocessing"] != {"observation": "log1p"}  # a release that knows no radius refuses it
    assert stored["weights1"].dtype == np.float32


def test_a_file_without_a_radius_never_hands_over():
    path, states = plain.ROOT / "tests/stored/neural.zip", np.random.default_rng(0).geometric(0.002, (2_000, 2))
    expected = outputs(read_archive(path)[1], np.log1p(states)).argmax(axis=1)
    assert np.array_equal(load_agent(path, "CRW-Tandem-v0").predict(states)[0], expected)


@pytest.mark.parametrize("env_id", SHIPPED)
def test_every_shipped_agent_loads_with_a_radius(env_id):
    assert load_agent("trained-ppo", env_id).arrays["radius"] >= 20


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Fig11", "Fig11Weighted", "Tandem", "CrissCrossBM", "CrissCrossBH", "Downlink4"])
def test_the_shipped_agents_beat_mu_maxweight(name):
    env_id = f"CRW-{name}-v0"
    ours, theirs = (
        evaluate(agent, env_id, slots=100_000, warmup=10_000, replications=10).mean_cost
        for agent in (load_agent("trained-ppo", env_id), MuMaxWeight(env_id))
    )
    assert ours < 0.9 * theirs
