import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from crw_gym import Network, load_network
from crw_gym.env.model import Model

NAMED = Network([[-1, 0], [1, -1]], np.eye(2), [1 / 3, 0], queue_names=["exit", " é"], routing={1: {0: 0.1, None: 0.9}})
KEYWORDS = [
    {"network": NAMED},
    {"network": NAMED, "arrival_rates": np.array([0.1, 0.2]), "costs": (np.int64(2), np.float32(0.3))},
    {"network": plain.ROOT / "examples/relay.yaml", "load": np.float32(0.5), "max_episode_steps": 7},
]


def restored(env):
    return EnvSpec.from_json(env.spec.to_json())


def assert_same_network(ours, theirs):
    assert ours == theirs
    assert (ours.queue_names, ours.activity_names) == (theirs.queue_names, theirs.activity_names)


@pytest.mark.parametrize("keywords", KEYWORDS)
def test_a_spec_comes_back_from_json_as_an_equal_environment(keywords):
    env = gym.make("CRW-v0", **keywords)
    twin = gym.make(restored(env))
    assert_same_network(twin.unwrapped.network, env.unwrapped.network)
    assert twin.spec.max_episode_steps == env.spec.max_episode_steps
    env.reset(seed=0), twin.reset(seed=0)
    actions = np.arange(200) % env.action_space.n
    assert [twin.step(action)[1:4] for action in actions] == [env.step(action)[1:4] for action in actions]


@pytest.mark.parametrize("path", sorted((plain.ROOT / "tests/networks").iterdir()), ids=lambda path: path.stem)
def test_every_feature_of_a_network_survives(path):
    spec = copy.deepcopy(gym.spec("CRW-v0"))
    spec.kwargs = {"network": load_network(path), "actions": "auto"}
    assert_same_network(Model(**EnvSpec.from_json(spec.to_json()).kwargs).network, load_network(path))


@pytest.mark.parametrize(
    "keywords",
    [
        {"autoreset_mode": AutoresetMode.SAME_STEP},
        {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": AutoresetMode.SAME_STEP}},
    ],
)
def test_a_vector_environments_spec_comes_back_from_json(keywords):
    envs = gym.make_vec("CRW-v0", 2, network=NAMED, **keywords)
    twins = gym.make_vec(restored(envs))
    assert (type(twins), twins.autoreset_mode) == (type(envs), AutoresetMode.SAME_STEP)
    envs.reset(seed=0), twins.reset(seed=0)
    assert all(np.array_equal(envs.step([1, 3])[0], twins.step([1, 3])[0]) for _ in range(50))


def test_the_spec_is_otherwise_as_gymnasium_made_it():
    env = gym.make("CRW-v0", network=NAMED)
    assert env.spec.kwargs["network"] is NAMED
    assert pickle.loads(pickle.dumps(env)).spec == env.spec
    env = gym.make("CRW-Fig11-v0")
    assert restored(env) == env.spec != gym.make("CRW-Fig11-v0", load=0.5).spec
    assert json.loads(env.spec.to_json())["kwargs"] == {"network": "CRW-Fig11-v0", "actions": "index"}


@pytest.mark.parametrize(("rate", "words"), [(-1, r"queues\.a\.arrival_rate"), (object(), "plain data")])
def test_a_bad_mapping_is_refused(rate, words):
    data = {"queues": {"a": {"arrival_rate": rate}}, "activities": {"serve": {"from": "a", "to": "exit"}}}
    with pytest.raises(ValueError, match=words):
        gym.make("CRW-v0", network=data)
