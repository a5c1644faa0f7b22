import copy
import inspect
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import plain
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import crw_gym
from crw_gym import Network
from crw_gym.env.model import KEYWORDS, Model


def test_fig11_is_as_documented():
    env = gym.make("CRW-Fig11-v0")
    obs, info = env.reset(seed=0)
    assert env.action_space == gym.spaces.Discrete(48)
    assert (obs.dtype, info["action_mask"].dtype, env.unwrapped.action_masks().dtype) == (np.float32, np.int8, bool)
    assert env.action_space.sample(mask=info["action_mask"]) == 0
    ends = [env.step(0)[2:4] for _ in range(10_000)]
    assert ends == [(False, False)] * 9_999 + [(False, True)]


@pytest.mark.parametrize("actions", ["index", "resource", "scores"])
def test_check_env_passes_for_each_encoding(actions):
    check_env(gym.make("CRW-v0", network=plain.ROOT / "examples/repair_shop.yaml", actions=actions).unwrapped)


@pytest.mark.parametrize("action", [5, np.int32(5), np.uint8(5), np.array(5)])
def test_any_kind_of_integer_is_an_action(action):
    env = gym.make("CRW-Fig11-v0", arrival_rates=0)
    env.reset(options={"initial_state": [1, 0, 1, 0, 0]})
    assert env.step(action)[0].tolist() == [0, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("actions", "bad", "words"),
    [("index", 48, "48"), ("index", -1, "-1"), ("index", 1.5, "1.5"), ("index", None, "None"), ("index", [1], r"\[1\]"),
     ("index", 10**30, "1000"), ("resource", [0, 0, 3, 0, 0], "3, 0, 0"), ("resource", [0, 1], r"\[0, 1\]"),
     ("scores", [np.nan] * 6, "nan"), ("scores", [1.5] * 6, "1.5")],
)  # fmt: skip
def test_an_action_outside_the_space_raises_and_changes_nothing(actions, bad, words):
    env = gym.make("CRW-Fig11-v0", actions=actions)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match=words):
        env.step(bad)
    for _ in range(20):
        action = env.action_space.sample()
        np.testing.assert_equal(env.step(action), twin.step(action))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"lod": 0.5}, "Did you mean 'load'"),
        ({"frameskip": 1}, "unexpected keyword argument 'frameskip'"),  # what TorchRL looks for
        ({"law": "bufered"}, "Did you mean 'buffered'"),
        ({"load": -1}, "got -1"),
        ({"load": 1.5}, "load=1.5.*poisson"),
        ({"load": 0.5, "arrival_rates": 0.1}, "not both"),
        ({"cost_function": "cubic"}, "'cubic'"),
        ({"network": None}, "got None"),
    ],
)
def test_bad_keywords_are_named(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gym.make("CRW-Fig11-v0", **keywords)


@pytest.mark.parametrize("state", [[1, 2], [-1, 0, 0, 0, 0], [0.5] * 5])
def test_a_bad_initial_state_is_refused(state):
    with pytest.raises(ValueError, match="initial_state"):
        gym.make("CRW-Fig11-v0").reset(options={"initial_state": state})


def test_an_overload_is_allowed_with_a_warning():
    with pytest.warns(UserWarning, match="load is 1.2"):
        assert gym.make("CRW-Tandem-v0", load=1.2).unwrapped.network.arrival_rates[0] == 12


@pytest.mark.parametrize(("cost_function", "cost"), [("linear", 17), ("quadratic", 79), (lambda x: x.max(), 5)])
def test_cost_functions(cost_function, cost):
    env = gym.make("CRW-Tandem-v0", arrival_rates=0, cost_function=cost_function)
    env.reset(options={"initial_state": [2, 5]})
    assert env.step(0)[1] == -cost


def test_the_state_is_exact_beyond_float32():
    env = gym.make("CRW-Fig11-v0", arrival_rates=0)
    env.reset(options={"initial_state": [0, 0, 0, 2**40 + 2, 0]})
    assert env.step(24)[1] == -(2**40 + 1)


@pytest.mark.parametrize("env_id", ["CRW-Fig11-v0", "CRW-Reentrant6-v0", "CRW-Mesh-v0"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(env_id, clone):
    env = gym.make(env_id)
    env.reset(seed=4)
    actions = [env.action_space.sample() for _ in range(200)]
    for action in actions:
        env.step(action)
    twin = clone(env)
    np.testing.assert_equal([env.step(a) for a in actions], [twin.step(a) for a in actions])
    env.reset(), twin.reset()
    np.testing.assert_equal([env.step(a) for a in actions], [twin.step(a) for a in actions])


@given(plain.networks(), st.sampled_from(plain.LAWS), st.integers(0, 999))
def test_scores_run_the_best_admissible_control(network, law, seed):
    scored, indexed = plain.make(network, law=law, actions="scores"), plain.make(network, law=law)
    random, controls = np.random.default_rng(seed), plain.controls(network.C)
    (_, info), _ = indexed.reset(seed=seed), scored.reset(seed=seed)
    for scores in random.uniform(-0.5, 1, (30, network.num_activities)):
        obs, *_, info = indexed.step(np.argmax(np.where(info["action_mask"], controls @ scores, -np.inf)))
        assert np.array_equal(scored.step(scores)[0], obs)


def test_resource_actions_and_masks():
    env = gym.make("CRW-Fig11-v0", actions="resource", arrival_rates=0)
    _, info = env.reset(options={"initial_state": [0, 1, 1, 0, 0]})
    assert env.action_space.nvec.tolist() == [2, 2, 3, 2, 2]
    assert info["action_mask"].tolist() == [1, 0, 1, 1, 1, 1, 1, 1, 0, 1, 0]
    assert env.step([1, 0, 2, 1, 0])[0].tolist() == [0, 1, 0, 0, 1]


def test_an_encoding_that_does_not_fit_names_one_that_does():
    with pytest.raises(ValueError, match=r"65,536.*actions='resource'"):
        gym.make("CRW-v0", network=plain.line(30), actions="index")
    assert gym.make("CRW-v0", network=plain.ROOT / "tests/faults/seventeen.yaml").action_space.shape == (17,)
    with pytest.raises(ValueError, match=r"65,536.*actions='scores'"):
        gym.make("CRW-Switch8-v0", actions="index")
    with pytest.raises(ValueError, match="overlap"):
        gym.make("CRW-Switch4-v0", actions="resource")
    assert gym.make("CRW-v0", network=plain.line(16)).action_space.n == 65_536


def test_a_network_of_a_thousand_queues_steps():
    B = np.tile(np.eye(1_000, k=-1) - np.eye(1_000), 5)
    env = gym.make("CRW-v0", network=Network(B, np.tile(np.eye(1_000), 5), np.eye(1_000)[0] / 2), actions="resource")
    env.reset(seed=0, options={"initial_state": np.arange(1_000)})
    assert env.step(np.full(1_000, 5))[0][1:].tolist() == [0, *range(2, 1_000)]


def test_importing_is_light():
    code = "import sys, crw_gym, baselines.cli; print({'numba', 'scipy', 'torch', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("vector", [False, True])
def test_assigning_np_random_gives_another_future_at_once(vector):
    def future(generator):
        env = gym.make_vec("CRW-Tandem-v0", 2) if vector else gym.make("CRW-Tandem-v0")
        env.reset(seed=0)
        env.step([0, 0] if vector else 0)
        if generator:
            env.np_random = generator
        return np.array([env.step([0, 0] if vector else 0)[1] for _ in range(50)]).tolist()

    shared = np.random.default_rng(1)
    futures = [future(generator) for generator in (None, shared, shared, np.random.default_rng(1))]
    assert futures[0] != futures[1] == futures[3] != futures[2]


def test_a_generator_that_is_assigned_before_a_reset_acts_as_its_seed():
    seeded, assigned = gym.make("CRW-Tandem-v0"), gym.make("CRW-Tandem-v0")
    seeded.reset(seed=4)
    assigned.np_random = np.random.default_rng(4)
    assigned.reset()
    assert [seeded.step(0)[1] for _ in range(50)] == [assigned.step(0)[1] for _ in range(50)]


def test_scores_may_exceed_one_by_rounding():
    def final(score):
        env = gym.make("CRW-Tandem-v0", actions="scores")
        env.reset(seed=0)
        return [env.step(np.array([score, -score], np.float32))[0].tolist() for _ in range(50)]

    assert final(1.0000001) == final(1)


@pytest.mark.parametrize("kind", [crw_gym.CRWEnv, crw_gym.CRWVectorEnv])
def test_the_signature_names_the_models_keywords_with_their_defaults(kind):
    own, models = inspect.signature(kind).parameters, inspect.signature(Model).parameters
    assert [own[name].default for name in KEYWORDS] == [models[name].default for name in KEYWORDS]


def test_assigning_to_a_keyword_is_refused():
    for env in gym.make("CRW-Tandem-v0").unwrapped, gym.make_vec("CRW-Tandem-v0", 2):
        with pytest.raises(AttributeError, match=r"reset\(options=\{'load': 0.3"):
            env.load = 0.3
        assert env.load == pytest.approx(0.9)
    mine = type("Mine", (type(gym.make("CRW-Tandem-v0").unwrapped),), {})("CRW-Tandem-v0")
    mine.costs = []
    assert mine.costs == []
