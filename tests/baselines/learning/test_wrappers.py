import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from baselines import LogObservation, ShapedReward

ID, EPISODE = "CRW-Fig11Weighted-v0", 6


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
