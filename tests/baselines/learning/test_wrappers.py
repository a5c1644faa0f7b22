import copy
import pickle

import gymnasium as gym
import numpy as np
import plain
import plain_extended
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from baselines import LogObservation, MuMaxWeight, ShapedReward

ID, EPISODE = "CRW-Fig11Weighted-v0", 6
MIXED = plain.ROOT / "tests/stored/network-2.yaml"


@pytest.fixture(scope="module")
def single():
    return LogObservation(ShapedReward(gym.make(ID, max_episode_steps=EPISODE), seed=1))


def assert_alike(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in ours], [theirs[key] for key in ours]
    if isinstance(ours, tuple | list) or getattr(ours, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_alike(*pair)
    elif ours is None:
        assert theirs is None
    else:
        np.testing.assert_allclose(ours, theirs, atol=1e-12, strict=True)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_wrappers_equal_wrapped_copies(single, mode):
    native = gym.make_vec(ID, 3, autoreset_mode=mode, max_episode_steps=EPISODE)
    both = (
        LogObservation(ShapedReward(native, seed=1)),
        SyncVectorEnv([lambda: copy.deepcopy(single)] * 3, autoreset_mode=mode),
    )
    assert both[0].observation_space == both[1].observation_space
    assert both[0].env.gamma == single.env.gamma
    assert_alike(*(envs.reset(seed=0, options={"initial_state": [3] * 5}) for envs in both))
    for t, actions in enumerate(np.random.default_rng(0).integers(48, size=(40, 3))):
        ours, theirs = (envs.step(actions) for envs in both)
        assert_alike(ours, theirs)
        again = ours[3] & (mode == AutoresetMode.DISABLED) | np.array([t in (2, 8), t == 5, False])
        if again.any():
            assert_alike(*(envs.reset(options={"reset_mask": again.copy()}) for envs in both))


def test_the_true_cost_is_in_every_info(single):
    bare = gym.make(ID)
    start = {"seed": 0, "options": {"initial_state": [3] * 5}}
    bare.reset(**start)
    infos = [single.reset(**start)[1], *(single.step(action)[4] for action in range(5))]
    assert [info["cost"] for info in infos] == [0, *(-bare.step(action)[1] for action in range(5))]
    assert all(info.keys() == {"cost", "action_mask"} for info in infos)


def test_wrapped_environments_survive_pickle_and_their_spec(single):
    twins = single, pickle.loads(pickle.dumps(single)), gym.make(EnvSpec.from_json(single.spec.to_json()))
    first, *others = ([env.reset(seed=0), *map(env.step, range(5))] for env in twins)
    for other in others:
        assert_alike(first, other)


def test_shaping_refuses_a_vector_environment_that_it_cannot_see_into():
    with pytest.raises(ValueError, match="wrap each copy"):
        ShapedReward(gym.make_vec(ID, 2, "sync"))


@pytest.mark.parametrize(
    "network",
    [
        "examples/repair_shop.yaml",
        pytest.param("tests/networks/admission.yaml", marks=pytest.mark.slow),
        pytest.param("tests/networks/erratic_service.yaml", marks=pytest.mark.slow),
    ],
)
def test_shaping_leaves_the_average_cost_as_it_is(network):
    envs = ShapedReward(gym.make_vec("CRW-v0", 100, network=plain.ROOT / network, load=0.6))
    agent, (obs, _), history = MuMaxWeight(envs), envs.reset(seed=0), []
    for _ in range(2_000):
        obs, rewards, _, _, infos = envs.step(agent.predict(obs)[0])
        history.append([envs.shaping.centre - rewards / envs.shaping.scale, infos["cost"]])
    shaped, costs = np.array(history[300:]).swapaxes(0, 1)
    gaps = (shaped - costs).mean(axis=0)
    assert abs(gaps.mean()) < 4 * gaps.std() / len(gaps) ** 0.5 < 0.2 * costs.mean()
    assert shaped.mean(axis=0).std() < 0.7 * costs.mean(axis=0).std()


def test_the_potentials_drift_is_that_of_the_plain_law():
    env = ShapedReward(gym.make("CRW-v0", network=MIXED))
    engine, network, pairs = env.engine, env.unwrapped.network, np.triu_indices(2)

    def terms(world):
        return np.array([*world.lengths, *np.outer(world.lengths, world.lengths)[pairs]])

    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(6):
        x = engine.rows.x.copy()
        env.step(env.action_space.sample())
        start, u = plain_extended.read_state(env, x[0]), engine.rows.u
        law = plain_extended.slot(network, start, u[0])
        expected = sum(chance * terms(world) for world, chance in law.items()) - terms(start)
        drifts = env.shaping.drifts(x.repeat(4_000, 0), u.repeat(4_000, 0), np.arange(8_000).reshape(-1, 2))
        assert (abs(drifts.mean(axis=0) - expected) <= 4 * drifts.std(axis=0) / 4_000**0.5 + 1e-9).all()


@pytest.mark.parametrize("vectorised", ["vector_entry_point", "sync"])
def test_modes_are_shown_alike_in_single_and_vector_environments(vectorised):
    env, envs = LogObservation(gym.make("CRW-v0", network=MIXED)), gym.make_vec("CRW-v0", 2, vectorised, network=MIXED)
    envs = LogObservation(envs)
    assert env.observation_space == envs.single_observation_space
    assert np.array_equal(env.reset(seed=0)[0], envs.reset(seed=0)[0][0])
    for _ in range(20):
        obs = env.step(1)[0]
        assert np.array_equal(obs, envs.step([1, 1])[0][0])
        assert (obs in env.observation_space, obs[2:5].sum(), obs[5] + obs[7]) == (True, 1, 1)
