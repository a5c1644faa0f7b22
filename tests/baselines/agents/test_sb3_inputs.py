"""An SB3 model is scored on the observations that it was trained on, or is refused."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from baselines import Guarded, LogObservation, MaxWeight, ShapedReward, evaluate, leaderboard, make_sb3_vec_env
from baselines.benchmark.cells import Cell
from baselines.benchmark.cluster import _pack
from baselines.benchmark.protocol import CellPlan
from baselines.environments import model_of

sb3 = pytest.importorskip("stable_baselines3", reason="needs the rl extra")
contrib = pytest.importorskip("sb3_contrib", reason="needs the rl extra")
vec = sb3.common.vec_env

ID, SHORT = "CRW-CrissCrossBM-v0", {"slots": 80, "replications": 2}


def logged():
    return LogObservation(gym.make(ID))


def scaled():
    return gym.wrappers.TransformObservation(gym.make(ID), lambda obs: obs / 10, None)


def trained(env, algorithm=sb3.PPO, policy="MlpPolicy"):
    """Its weights are large and random, so that its actions depend strongly on what it observes."""
    model = algorithm(policy, env, n_steps=64, batch_size=64, n_epochs=1, seed=1).learn(64)
    for weights in model.policy.parameters():
        weights.data.normal_()
    return model


def costs(agent, env):
    return evaluate(agent, env, **SHORT).costs.tolist()


def by_hand(model, envs):
    """The costs of stepping a VecEnv of one environment whose statistics are frozen, and whose rewards are true."""
    totals = []
    for seed in evaluate(lambda obs: 0, ID, **SHORT).seeds:
        envs.seed(seed)
        obs, state, total = envs.reset(), None, 0
        for _ in range(SHORT["slots"]):
            action, state = model.predict(obs, state, deterministic=True)
            obs, rewards, *_ = envs.step(action)
            total -= float(rewards[0])
        totals.append(total / SHORT["slots"])
    return totals


def normalised(make):
    return vec.VecNormalize(vec.DummyVecEnv([make]), norm_reward=False)


def reloaded(model, folder):
    model.save(folder / "model.zip")
    return type(model).load(folder / "model.zip")


def test_a_model_gets_the_transforms_of_the_environment_that_it_holds():
    model = trained(envs := vec.VecFrameStack(normalised(logged), 2))
    places = [ID, logged(), normalised(logged), envs, gym.Wrapper(logged())]
    results = [costs(model, env) for env in places]
    envs.venv.training = False
    assert results == [by_hand(model, envs)] * len(places)


def test_a_model_keeps_its_statistics_in_a_new_environment():
    def make():
        return gym.wrappers.NormalizeObservation(gym.make(ID))

    model = trained(env := make())
    results = [costs(model, other) for other in (ID, make(), gym.Wrapper(make()))]
    env.update_running_mean = False
    assert results == [by_hand(model, model.get_env())] * 3


def test_a_model_is_refused_where_its_observations_cannot_be_made():
    model = trained(scaled())
    assert costs(model, scaled()) == by_hand(model, model.get_env())
    with pytest.raises(ValueError, match=r"trained under TransformObservation.*model.get_env\(\)"):
        costs(model, ID)
    plain = trained(gym.make(ID))
    for env in logged(), normalised(lambda: gym.make(ID)):
        with pytest.raises(ValueError, match="trained under no wrapper"):
            costs(plain, env)
    with pytest.warns(UserWarning, match="trained without TransformObservation"):
        costs(plain, scaled())


def test_a_wrapper_whose_effect_is_not_known_gives_a_warning():
    class Mine(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    with pytest.warns(UserWarning, match="trained with Mine"):
        costs(trained(Mine(gym.make(ID))), ID)
    costs(trained(gym.wrappers.TimeLimit(ShapedReward(gym.make(ID)), 9)), ID)


def test_a_loaded_model_is_checked_by_its_space_and_its_last_observation(tmp_path):
    model = reloaded(trained(LogObservation(gym.make(ID, max_episode_steps=64))), tmp_path)
    assert not model._last_obs.any()
    with pytest.raises(ValueError, match="One holds queue lengths and the other does not"):
        costs(model, ID)
    original = trained(envs := normalised(logged))
    model = reloaded(original, tmp_path)
    assert costs(model, envs) == costs(original, ID)
    for env, words in (logged(), r"VecNormalize\.load"), (normalised(logged), "has seen no observation"):
        with pytest.raises(ValueError, match=words):
            costs(model, env)
    with pytest.raises(ValueError, match="trained without normalised"):
        costs(reloaded(trained(logged()), tmp_path), envs)


def test_normalising_the_rewards_alone_changes_no_observation(tmp_path):
    model = trained(vec.VecNormalize(LogObservation(make_sb3_vec_env(ID, 1)), norm_obs=False))
    assert model._last_obs.any()
    assert costs(model, ID) == costs(reloaded(model, tmp_path), logged()) == by_hand(model, vec.DummyVecEnv([logged]))


def test_a_model_outlives_its_worker_processes():
    envs = vec.VecNormalize(vec.SubprocVecEnv([lambda: gym.make(ID)], "fork"))
    before = costs(model := trained(envs), ID)
    envs.close()
    assert costs(model, ID) == before


def test_guarded_keeps_memory_and_wrappers():
    model = trained(logged(), contrib.RecurrentPPO, "MlpLstmPolicy")
    guarded, expected = Guarded(model, MaxWeight(ID), limit=10**9), by_hand(model, model.get_env())
    assert [costs(guarded, env) for env in (ID, logged(), gym.Wrapper(logged()))] == [expected] * 3
    assert by_hand(guarded, vec.DummyVecEnv([lambda: gym.make(ID)])) == expected


def test_a_predict_that_forwards_its_keywords_and_a_wrapper_with_a_model():
    class Forwarding:
        def predict(self, obs, **keywords):
            return model.predict(obs, **keywords)

    model, env = trained(gym.make(ID)), gym.Wrapper(gym.make(ID))
    env.model = "the user's world model"
    assert costs(Forwarding(), ID) == costs(model, ID) == costs(Forwarding(), vec.DummyVecEnv([lambda: env]))


def test_our_wrappers_around_our_vec_env_equal_wrapped_single_environments():
    ours = LogObservation(ShapedReward(make_sb3_vec_env(ID, 2, max_episode_steps=5)))
    theirs = vec.DummyVecEnv([lambda: LogObservation(ShapedReward(gym.make(ID, max_episode_steps=5)))] * 2)
    histories = []
    for envs in ours, theirs:
        envs.seed(0)
        envs.reset()
        steps = [envs.step(np.array([5, 3])) for _ in range(12)]
        histories.append(
            [[*obs.ravel(), *rewards, *(info["cost"] for info in infos)] for obs, rewards, _, infos in steps]
        )
    np.testing.assert_allclose(*histories, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [logged, scaled])
def test_the_leaderboard_notices_new_statistics_and_new_wrappers_under_them(inner, tmp_path):
    envs = normalised(inner)
    model = reloaded(trained(envs), tmp_path)

    def measure():
        board = leaderboard(envs, ["mu-maxweight", {"mine": model}], out=tmp_path, warmup=0, **SHORT)
        assert (
            board.records[0]["costs"]
            == leaderboard(ID, "mu-maxweight", warmup=0, out=tmp_path, **SHORT).records[0]["costs"]
        )
        return board.records[1]["costs"]

    first = measure()
    envs.obs_rms.mean += 2
    assert first != measure() == costs(model, envs)


def test_a_worker_gets_the_statistics_with_the_model():
    model = trained(envs := normalised(logged))
    for env in envs, model_of(ID):
        cell = Cell(env, model, CellPlan(warmup=0, **SHORT))
        sent, made = pickle.loads(_pack(cell, cell.prepare()))
        assert sent.play(made).record["costs"] == costs(model, envs)
