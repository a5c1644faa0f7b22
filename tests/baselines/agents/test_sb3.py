"""Stable-Baselines3 models train on our environments, and are loaded and evaluated correctly."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import plain
import pytest

import baselines
from baselines import evaluate, load_agent
from baselines.evaluation.steady import StoppingRule

sb3 = pytest.importorskip("stable_baselines3", reason="needs the rl extra")
contrib = pytest.importorskip("sb3_contrib", reason="needs the rl extra")


@pytest.mark.parametrize("env_id", plain.EACH_ID)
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
        pytest.param(sb3.PPO, "Mesh", marks=pytest.mark.slow),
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
    monitor = sb3.common.monitor.Monitor if not wrapped else gym.Wrapper  # VecMonitor overwrites its episodes
    theirs = vec.DummyVecEnv([lambda: monitor(gym.make(env_id, max_episode_steps=9, load=0.6))] * 3)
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


TANDEM, SHORT = "CRW-Tandem-v0", {"slots": 60, "replications": 2}


@pytest.mark.parametrize("name", ["TQC", "CrossQ", "ARS", "TRPO", "QRDQN", "RecurrentPPO", "A2C", "SAC", "DDPG"])
def test_every_algorithms_zip_loads(name, tmp_path):
    algorithm = getattr(contrib, name, None) or getattr(sb3, name)
    env = gym.make(TANDEM, actions="index" if name == "QRDQN" else "scores")
    model = algorithm("MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy", env, seed=0)
    model.save(tmp_path / "model.zip")
    loaded = load_agent(tmp_path / "model.zip", env, allow_pickle=True)
    assert isinstance(model, type(loaded))
    assert evaluate(loaded, env, **SHORT).mean_cost == evaluate(model, env, **SHORT).mean_cost


def through_sb3(model, envs):
    """The cost of `evaluate`'s first replication, from stepping a frozen VecEnv of one environment."""
    envs.seed(evaluate(lambda obs: 0, TANDEM, slots=1, replications=1).seeds[0])
    obs, total = envs.reset(), 0
    for _ in range(SHORT["slots"]):
        obs, rewards, *_ = envs.step(model.predict(obs, deterministic=True)[0])
        total -= float(rewards[0])
    return total / SHORT["slots"]


@pytest.fixture(scope="module")
def normalised():
    """A model trained under VecNormalize, its statistics, and the true cost of a first replication."""
    envs = sb3.common.vec_env.VecNormalize(baselines.make_sb3_vec_env(TANDEM, 1, seed=0), norm_reward=False)
    model = sb3.PPO("MlpPolicy", envs, n_steps=64, seed=1).learn(128)
    envs.training = False
    cost = through_sb3(model, envs)
    envs.training = True
    assert cost != through_sb3(model, envs.venv)
    return model, envs, cost


@pytest.mark.parametrize("kind", ["native", "dummy", "subproc"])
def test_a_model_is_scored_through_vec_normalize_once(normalised, kind, tmp_path):
    from stable_baselines3.common.env_util import make_vec_env

    (model, trained, cost), vec = normalised, sb3.common.vec_env
    model.save(tmp_path / "model.zip")
    trained.save(tmp_path / "statistics")
    forked = {"vec_env_cls": vec.SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}} if kind == "subproc" else {}
    inner = trained.venv if kind == "native" else make_vec_env(lambda: gym.make(TANDEM), 2, **forked)
    envs, loaded = vec.VecNormalize.load(tmp_path / "statistics", inner), sb3.PPO.load(tmp_path / "model.zip")
    for agent, env in [(loaded, envs), (model, envs), (model, inner), (model, TANDEM)]:
        assert evaluate(agent, env, **SHORT).costs[0] == cost
    assert (envs.training, envs.obs_rms.count) == (True, trained.obs_rms.count)
    ours = [evaluate(baselines.MaxWeight(env), env, **SHORT).mean_cost for env in (envs, TANDEM)]
    assert ours[0] == ours[1]
    for env in (inner, TANDEM, sb3.common.monitor.Monitor(gym.make(TANDEM))):
        with pytest.raises(ValueError, match=r"not queue lengths.*VecNormalize\.load"):
            evaluate(loaded, env)
    inner.close()


@pytest.mark.parametrize("kind", ["DummyVecEnv", "SubprocVecEnv"])
def test_wrappers_inside_and_around_a_vec_env_are_honoured(kind):
    vec, keywords = sb3.common.vec_env, {"start_method": "fork"} if kind == "SubprocVecEnv" else {}
    inner = getattr(vec, kind)([lambda: baselines.LogObservation(gym.make(TANDEM))], **keywords)
    envs = vec.VecFrameStack(inner, 3)
    model = sb3.PPO("MlpPolicy", envs, seed=2)
    assert evaluate(model, envs, **SHORT).costs[0] == through_sb3(model, envs)
    assert evaluate(model, type("Mine", (vec.VecMonitor,), {})(envs), **SHORT).costs[0] == through_sb3(model, envs)
    envs.close()


@pytest.mark.parametrize(
    ("name", "own", "others"),
    [
        ("model.zip", "vecnormalize.pkl", []),
        ("ppo.zip", "ppo_vec_normalize.pkl", ["vecnormalize.pkl"]),
        ("run_128_steps.zip", "run_vecnormalize_128_steps.pkl", ["run_vecnormalize_64_steps.pkl"]),
        ("best_model.zip", f"{TANDEM}/vecnormalize.pkl", ["run_vecnormalize_64_steps.pkl"]),
    ],
)
def test_statistics_beside_a_zip_are_found_or_missed(normalised, tmp_path, name, own, others):
    model, envs, cost = normalised
    model.save(tmp_path / name)
    with pytest.raises(ValueError, match=r"comes without statistics.*_vecnormalize\.pkl"):
        load_agent(tmp_path / name, TANDEM, allow_pickle=True)
    (tmp_path / own).parent.mkdir(exist_ok=True)
    envs.save(tmp_path / own)
    for other in others:
        sb3.common.vec_env.VecNormalize(envs.venv).save(tmp_path / other)
    agent = load_agent(tmp_path / name, TANDEM, allow_pickle=True)
    assert evaluate(agent, TANDEM, **SHORT).costs[0] == through_sb3(agent, envs.venv) == cost


def test_steady_state_runs_a_model_batched_behind_known_wrappers():
    env = sb3.common.monitor.Monitor(baselines.LogObservation(gym.make(TANDEM)))
    model, aim = sb3.PPO("MlpPolicy", env, seed=2), StoppingRule(max_slots=4_000)
    by_hand = SimpleNamespace(predict=lambda obs: model.predict(np.log1p(obs), deterministic=True))
    assert aim.run(model, env).costs.tolist() == aim.run(by_hand, TANDEM).costs.tolist()
    assert env.total_steps == 0
