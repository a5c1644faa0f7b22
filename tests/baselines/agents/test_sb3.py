import gymnasium as gym
import numpy as np
import plain
import pytest

import baselines
from baselines import evaluate, load_agent

sb3 = pytest.importorskip("stable_baselines3", reason="needs the rl extra")
contrib = pytest.importorskip("sb3_contrib", reason="needs the rl extra")


@pytest.mark.parametrize("env_id", plain.IDS)
def test_sb3s_checker_passes(env_id):
    from stable_baselines3.common.env_checker import check_env

    check_env(gym.make(env_id))


@pytest.mark.parametrize(
    ("algorithm", "env_id"),
    [
        (sb3.PPO, "Fig11"),
        (sb3.DQN, "Fig11"),
        (contrib.MaskablePPO, "Fig11"),
        (contrib.MaskablePPO, "Reentrant6"),
        (sb3.PPO, "Mesh"),
    ],
)
def test_stock_learners_train_evaluate_and_load_only_with_consent(algorithm, env_id, tmp_path):
    env = gym.make(f"CRW-{env_id}-v0")
    model = algorithm("MlpPolicy", env, seed=0, **({} if algorithm is sb3.DQN else {"n_steps": 64})).learn(128)
    result = evaluate(model, env, slots=50, replications=2)
    (obs, _), cost = env.reset(seed=result.seeds[0]), 0
    for _ in range(50):
        masks = {"action_masks": env.unwrapped.action_masks()} if algorithm is contrib.MaskablePPO else {}
        obs, reward, *_ = env.step(model.predict(obs, deterministic=True, **masks)[0])
        cost -= reward
    assert result.costs[0] == cost / 50
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match=r"arbitrary code.*--allow-pickle"):
        load_agent(tmp_path / "model.zip", env)
    loaded = load_agent(tmp_path / "model.zip", env, allow_pickle=True)
    assert evaluate(loaded, env, slots=50, replications=2).mean_cost == result.mean_cost
    with pytest.raises(ValueError, match="its own network"):
        load_agent(tmp_path / "model.zip", "CRW-Tandem-v0", allow_pickle=True)


@pytest.mark.parametrize("env_id", ["CRW-Fig11-v0", "CRW-Reentrant6-v0", "CRW-Mesh-v0"])
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_native_vec_env_equals_the_dummy_one(env_id, wrapped):
    vec = sb3.common.vec_env
    ours = baselines.make_sb3_vec_env(env_id, 3, seed=7, max_episode_steps=9, load=0.6)
    theirs = vec.DummyVecEnv([lambda: gym.make(env_id, max_episode_steps=9, load=0.6)] * 3)
    theirs.seed(7)
    actions, histories = [np.array([ours.action_space.sample() for _ in range(3)]) for _ in range(30)], []
    for envs in (ours, theirs):
        envs.set_options([{}, {"initial_state": np.ones(envs.observation_space.shape)}, {}])
        top = vec.VecNormalize(vec.VecMonitor(envs)) if wrapped else envs
        history = [top.reset()]
        for action in actions:
            obs, rewards, ended, infos = top.step(action)
            for info in infos:
                info.get("episode", {}).pop("t", None)
            history += [
                obs,
                rewards,
                rewards.dtype,
                ended,
                list(infos),
                list(envs.reset_infos),
                top.env_method("action_masks"),
            ]
        histories.append([*history, top.reset()])
    np.testing.assert_equal(*histories)


def test_a_monitor_survives_a_run_past_the_usual_time_limit():
    env = gym.make("CRW-Tandem-v0")
    runs = [evaluate(lambda obs: 3, e, warmup=50, replications=1) for e in (sb3.common.monitor.Monitor(env), env)]
    assert (runs[0].mean_cost, env.spec.max_episode_steps) == (runs[1].mean_cost, 10_000)


def test_maskable_ppo_learns_on_the_native_vec_env():
    envs = baselines.make_sb3_vec_env("CRW-Fig11-v0", 4, seed=0)
    assert contrib.MaskablePPO("MlpPolicy", envs, n_steps=32).learn(256).num_timesteps == 256
    assert not envs.has_attr("no_such_thing")
