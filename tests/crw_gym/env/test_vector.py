import copy

import gymnasium as gym
import numpy as np
import plain
import pytest
from gymnasium.vector import AutoresetMode


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = list(ours.values()), [theirs[key] for key in ours]
    if isinstance(ours, tuple | list) or getattr(ours, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def both(env_id, mode=AutoresetMode.NEXT_STEP, **keywords):
    native = gym.make_vec(env_id, 4, autoreset_mode=mode, **keywords)
    assert type(native).__name__ == "CRWVectorEnv"
    return native, gym.make_vec(env_id, 4, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [("CRW-Fig11-v0", {}), ("CRW-Reentrant6-v0", {"cost_function": max}), ("CRW-Switch4-v0", {"actions": "scores"})],
)
def test_it_equals_the_sync_environment(env_id, keywords, mode):
    native, sync = both(env_id, mode, max_episode_steps=7, **keywords)
    random = np.random.default_rng(0)
    native.action_space.seed(0)
    history = [(native.reset(seed=[5, 9, 2, 7]), sync.reset(seed=[5, 9, 2, 7]))]
    for t in range(120):
        actions = native.action_space.sample()
        history.append((native.step(actions), sync.step(actions)))
        mask = history[-1][0][3] & (mode == AutoresetMode.DISABLED) | (random.random(4) < 0.05)
        if mask.any():
            options = {"reset_mask": mask, "initial_state": random.integers(3, size=native.network.num_queues)}
            history.append(tuple(env.reset(seed=t if t % 2 else None, options=dict(options)) for env in (native, sync)))
    for pair in history:  # compared only now, so a later step must not have overwritten anything
        assert_same(*pair)


@pytest.mark.parametrize("env_id", plain.EACH_ID)
def test_every_id_has_a_vector_environment(env_id):
    native, sync = both(env_id)
    assert (native.observation_space, native.action_space) == (sync.observation_space, sync.action_space)
    assert_same(native.reset(seed=3), sync.reset(seed=3))
    for actions in (native.action_space.sample() for _ in range(30)):
        assert_same(native.step(actions), sync.step(actions))


@pytest.mark.parametrize(("limit", "ends"), [(None, [9_999]), (-1, [])])
def test_it_truncates_by_itself(limit, ends):
    envs = gym.make_vec("CRW-Tandem-v0", 1, max_episode_steps=limit)
    envs.reset(seed=0)
    assert [t for t in range(10_050) if envs.step([3])[3][0]] == ends


def test_one_bad_action_changes_no_row():
    envs = gym.make_vec("CRW-Fig11-v0", 3, max_episode_steps=4)
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    for _ in range(4):
        with pytest.raises(ValueError, match="99 in row 2"):
            envs.step([1, 1, 99])
        assert_same(envs.step([1, 3, 5]), twin.step([1, 3, 5]))


def test_misuse_is_refused():
    envs = gym.make_vec("CRW-Tandem-v0", 2, max_episode_steps=1, autoreset_mode="Disabled")
    with pytest.raises(ValueError, match="need a reset"):
        envs.step([0, 0])
    with pytest.raises(ValueError, match="one per environment"):
        envs.reset(seed=[1])
    with pytest.raises(TypeError, match="reset_mask"):
        envs.reset(options={"reset_mask": [1, 0]})
    envs.reset()
    envs.step([0, 0])
    with pytest.raises(ValueError, match="need a reset"):
        envs.step([0, 0])


def test_vector_wrappers_work_on_top():
    wrappers, outcomes = gym.wrappers.vector, []
    for envs in both("CRW-Tandem-v0", max_episode_steps=20):
        envs = wrappers.NormalizeReward(wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(envs)))
        envs.reset(seed=0)
        obs, reward, _, _, info = [envs.step(np.full(4, 3)) for _ in range(20)][-1]
        outcomes.append((obs, reward, info["episode"]["r"]))
    assert_same(*outcomes)


def test_call_and_attributes_are_those_of_sync_vector_env():
    answers = []
    for mode in "vector_entry_point", "sync":
        envs = gym.make_vec("CRW-Tandem-v0", 3, vectorization_mode=mode)
        envs.reset(seed=0, options={"initial_state": [1, 0]})
        envs.set_attr("label", ["a", "b", "c"])
        answers.append([envs.call("action_masks"), *map(envs.get_attr, ["network", "action_space", "label", "load"])])
        with pytest.raises(AttributeError, match="load"):
            envs.set_attr("load", 0.3)
    np.testing.assert_equal(*answers)


def test_the_step_cache_observes_the_longest_queues():
    envs = gym.make_vec("CRW-Tandem-v0", 8)
    envs.reset(seed=0, options={"initial_state": [3 * 2**51, 5]})
    for _ in range(50):
        obs = envs.step([0] * 8)[0]
    assert obs.tolist() == [[3 * 2**51, 5]] * 8
