import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from baselines import Guarded, Priority, evaluate

TANDEM = "CRW-Tandem-v0"
SHORT = {"slots": 300, "replications": 3}


@pytest.fixture(params=["plain", "wrapped"])
def env(request):
    return gym.make(TANDEM) if request.param == "plain" else gym.Wrapper(gym.make(TANDEM))


def costs(agent, env):
    return evaluate(agent, env, **SHORT).costs.tolist()


def test_a_function_gets_the_masks(env):
    def last_allowed(obs, action_masks=None):
        assert (obs.shape, action_masks.shape, action_masks.dtype) == ((2,), (4,), bool)
        return np.flatnonzero(action_masks)[-1]

    assert costs(last_allowed, env) == costs(Priority(TANDEM), TANDEM)


def test_a_function_that_asks_for_masks_gets_none_where_there_are_none():
    env = gym.make(TANDEM, actions="scores")
    assert costs(lambda obs, action_masks: np.full(2, action_masks is None), env) == costs(Priority(env), env)


def test_predict_gets_a_batch_on_any_environment(env):
    class Batched:
        def predict(self, obs, action_masks):
            assert obs.ndim == action_masks.ndim == 2
            return np.where(obs[:, 1] < 4, 3, 2), None

    assert costs(Batched(), env) == costs(lambda obs: 3 if obs[1] < 4 else 2, TANDEM)


@pytest.mark.parametrize("rule", [lambda obs: 3 if obs[1] < 4 else 2, lambda obs: 1 + int(obs.argmax())])
def test_a_predict_for_single_observations_still_plays_a_wrapped_environment(rule):
    class Single:
        def predict(self, obs):
            return rule(obs), None

    assert costs(Single(), gym.Wrapper(gym.make(TANDEM))) == costs(rule, TANDEM)


@pytest.mark.parametrize("vector", [False, True])
def test_running_statistics_are_frozen_and_left_as_found(vector):
    def agent(obs):
        return 3 if obs[1] < 0.5 else 2

    single = gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(gym.make(TANDEM)))
    single.reset(seed=0)
    for _ in range(500):
        single.step(3)
    env = normaliser = gym.wrappers.vector.NormalizeObservation(gym.make_vec(TANDEM, 2)) if vector else single.env
    normaliser.obs_rms, before = single.env.obs_rms, copy.deepcopy(vars(single.env.obs_rms))
    expected = costs(lambda obs: agent((obs - before["mean"]) / np.sqrt(before["var"] + 1e-8)), TANDEM)
    assert costs(agent, env if vector else single) == expected != costs(agent, TANDEM)
    np.testing.assert_equal(vars(normaliser.obs_rms), before)
    assert (normaliser.update_running_mean, single.update_running_mean) == (True, True)


def test_guarded_is_shared_between_threads_and_pickled():
    guarded, obs = Guarded(np.argmax, np.argmin, 10), np.random.default_rng(0).integers(0, 12, (400, 5, 2))
    with ThreadPoolExecutor(4) as threads:
        actions = np.array([action for action, _ in threads.map(guarded.predict, obs)])
    assert (actions == np.where(obs.sum(axis=2) > 10, obs.argmin(axis=2), obs.argmax(axis=2))).all()
    assert pickle.loads(pickle.dumps(guarded)).fallback_share == (obs.sum(axis=2) > 10).mean()


def test_guarded_counts_only_queue_lengths():
    assert Guarded(lambda obs: 1, lambda obs: 2, 10, env=TANDEM).predict([5, 5, 3])[0] == 1
