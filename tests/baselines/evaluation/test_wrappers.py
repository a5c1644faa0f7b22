"""Evaluation through wrappers gives what a plain loop over the same stack gives, and leaves the stack as it was."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import Guarded, LogObservation, MaxWeight, evaluate, leaderboard, solve, steady_state
from baselines.environments import model_for
from baselines.evaluation.setting import setting_for

TANDEM, SLOTS = "CRW-Tandem-v0", 120
SHORT = {"slots": SLOTS, "replications": 3}


class Repeat(gym.Wrapper):
    """Holds each action for a number of slots that depends on the action."""

    def step(self, action):
        for _ in range(2 + int(action) % 3):
            step = self.env.step(action)
            if step[3]:
                break
        return step


class FewerActions(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.kept = [0, 1, env.action_space.n - 1]
        self.action_space = gym.spaces.Discrete(3)

    def action(self, action):
        return self.kept[action]

    def action_masks(self):
        return self.env.get_wrapper_attr("action_masks")()[self.kept]


class BurnIn(gym.Wrapper):
    def reset(self, **keywords):
        self.env.reset(**keywords)
        obs, *_, info = self.env.step(0)
        return obs, info


class Noise(gym.ObservationWrapper):
    def reset(self, *, seed=None, options=None):
        self.random = np.random.default_rng(seed) if seed is not None else self.random
        return super().reset(seed=seed, options=options)

    def observation(self, obs):
        return obs + self.random.integers(2, size=obs.shape).astype(obs.dtype)


class RandomLoad(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        self.env = gym.make(TANDEM, load=np.random.default_rng(seed).uniform(0.3, 0.8))
        return self.env.reset(seed=seed)


SINGLE = {
    "log": LogObservation,
    "limit": lambda env: wrappers.TimeLimit(env, 17),
    "repeat": Repeat,
    "fewer": FewerActions,
    "burn in": BurnIn,
    "noise": Noise,
    "delay": lambda env: wrappers.DelayObservation(env, 2),
    "frames": lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2)),
    "reward": wrappers.NormalizeReward,
    "statistics": wrappers.RecordEpisodeStatistics,
}
stacks = st.lists(st.sampled_from(list(SINGLE)), max_size=4, unique=True)


def agent(obs, action_masks):
    allowed = np.flatnonzero(action_masks)
    return allowed[int(7 * np.abs(obs).sum()) % len(allowed)]


class Count(gym.Wrapper):
    """Notes the true cost and the queue lengths of each slot, for the plain loops."""

    def __init__(self, env, notes):
        super().__init__(env)
        self.notes = notes

    def step(self, action):
        step = self.env.step(action)
        self.notes.append([-step[1], *step[0]])
        return step


def make(names, notes=None):
    env = gym.make(TANDEM) if notes is None else Count(gym.make(TANDEM), notes)
    return functools.reduce(lambda env, name: SINGLE[name](env), names, env)


def by_hand(names, seed):
    env = make(names, notes := [])
    obs, _ = env.reset(seed=seed)
    while len(notes) < SLOTS:
        obs, _, _, truncated, _ = env.step(agent(obs, env.get_wrapper_attr("action_masks")()))
        obs = env.reset()[0] if truncated else obs
    return np.mean(notes[:SLOTS], axis=0, dtype=float)


def assert_as_by_hand(result, loop):
    expected = np.array([loop(seed) for seed in result.seeds])
    np.testing.assert_allclose(result.costs, expected[:, 0], rtol=1e-12)
    np.testing.assert_allclose(result.mean_queues, expected[:, 1:].mean(axis=0), rtol=1e-12)


@given(stacks, st.sampled_from([None, "NextStep", "SameStep", "Disabled"]))
def test_generated_stacks_of_gymnasium(names, mode):
    if mode is None:
        env = make(names)
    else:
        env = gym.vector.SyncVectorEnv([lambda: make(names)] * 2, autoreset_mode=gym.vector.AutoresetMode(mode))
    assert_as_by_hand(evaluate(agent, env, **SHORT), lambda seed: by_hand(names, seed))


def vec_wrappers(vec):
    class Mirror(vec.VecEnvWrapper):
        def reset(self):
            return self.venv.reset()[:, ::-1] * 2

        def step_wait(self):
            obs, *rest = self.venv.step_wait()
            return obs[:, ::-1] * 2, *rest

    def normalize(envs):
        envs = vec.VecNormalize(envs, training=False)
        envs.obs_rms.mean += 0.7
        return envs

    frames = functools.partial(vec.VecFrameStack, n_stack=2)
    return {"mirror": Mirror, "normalize": normalize, "frames": frames, "monitor": vec.VecMonitor}


def make_vec(vec, inner, outer, size, notes=None):
    envs = vec.DummyVecEnv([lambda: make(inner, notes)] * size)
    return functools.reduce(lambda envs, name: vec_wrappers(vec)[name](envs), outer, envs)


@pytest.mark.slow
@settings(max_examples=40)
@given(stacks, st.lists(st.sampled_from(["mirror", "normalize", "frames", "monitor"]), max_size=3, unique=True))
def test_generated_stacks_of_sb3(inner, outer):
    vec = pytest.importorskip("stable_baselines3.common.vec_env", reason="needs the rl extra")

    def loop(seed):
        envs = make_vec(vec, inner, outer, 1, notes := [])
        envs.seed(seed)
        obs = envs.reset()
        while len(notes) < SLOTS:
            obs = envs.step(np.array([agent(obs[0], envs.env_method("action_masks")[0])]))[0]
        return np.mean(notes[:SLOTS], axis=0, dtype=float)

    assert_as_by_hand(evaluate(agent, make_vec(vec, inner, outer, 2), **SHORT), loop)


@pytest.mark.parametrize("library", ["gymnasium", "sb3"])
def test_worker_processes_are_played_and_left_alive_and_as_they_were(library, tmp_path):
    names, count = ["noise", "limit", "repeat"], itertools.count()

    def start():
        if library == "gymnasium":
            envs = gym.vector.AsyncVectorEnv([lambda: make(names)] * 2, context="fork")
            envs.reset(seed=3)
            return envs
        sb3 = pytest.importorskip("stable_baselines3", reason="needs the rl extra")
        monitored = lambda file: sb3.common.monitor.Monitor(make(names), str(tmp_path / file))  # noqa: E731
        makers = [functools.partial(monitored, str(next(count))) for _ in range(2)]
        envs = sb3.common.vec_env.SubprocVecEnv(makers, "fork")
        envs.seed(3)
        envs.reset()
        return envs

    used, untouched = start(), start()
    assert_as_by_hand(evaluate(agent, used, **SHORT), lambda seed: by_hand(names, seed))
    with pytest.raises(ValueError, match="outside the action space"):
        evaluate(lambda obs: 9, used, **SHORT)
    for _ in range(30):
        np.testing.assert_equal(*(envs.step(np.array([3, 1]))[:2] for envs in (used, untouched)))
    for envs in (used, untouched):
        envs.close()
    episodes = [len(file.read_text().splitlines()) for file in sorted(tmp_path.iterdir())]
    assert episodes[:2] == episodes[2:]


@settings(max_examples=25)
@given(stacks)
def test_an_environment_goes_on_as_if_it_had_not_been_evaluated(names):
    def future(evaluated):
        env = make(names)
        env.reset(seed=5)
        env.step(1)
        if evaluated:
            evaluate(agent, env, **SHORT)
        steps = []
        for _ in range(25):
            steps.append(step := env.step(1)[:4])
            steps += [env.reset()[0]] if step[3] else []
        return [*steps, env.reset()[0], env.step(1)[:4], env.spec.max_episode_steps]

    np.testing.assert_equal(future(True), future(False))


def test_what_cannot_be_put_back_is_named():
    env = gym.Wrapper(gym.make(TANDEM))
    env.episodes = itertools.count()
    with pytest.warns(UserWarning, match=r"Wrapper\.episodes.*a second one"):
        evaluate(agent, env, **SHORT)


def test_an_agent_may_look_at_the_wrapped_environment():
    env = gym.Wrapper(gym.make(TANDEM))
    looking = evaluate(lambda obs: agent(obs, env.unwrapped.action_masks()), env, **SHORT)
    assert looking.costs.tolist() == evaluate(agent, TANDEM, **SHORT).costs.tolist()


def test_throughput_is_per_slot_and_counts_no_job_that_a_reset_discards():
    held = evaluate(lambda obs: 3, Repeat(gym.make(TANDEM)), slots=2_000, replications=2)
    assert held.throughput == evaluate(lambda obs: 3, TANDEM, slots=2_000, replications=2).throughput
    assert evaluate(lambda obs: 0, make(["limit"]), **SHORT).throughput == 0


def test_a_wrapper_may_make_a_new_environment_at_each_reset():
    def loop(seed):
        env = RandomLoad(gym.make(TANDEM))
        env.reset(seed=seed)
        return np.mean([[-(step := env.step(3))[1], *step[0]] for _ in range(SLOTS)], axis=0, dtype=float)

    for env in RandomLoad(gym.make(TANDEM)), gym.vector.SyncVectorEnv([lambda: RandomLoad(gym.make(TANDEM))] * 2):
        assert_as_by_hand(evaluate(lambda obs: 3, env, **SHORT), loop)


def test_steady_state_resumes_each_replication_where_it_stopped():
    """The wrapper keeps a memory, which the agent undoes. So the result is that of the bare network."""

    class Total(gym.ObservationWrapper):
        def reset(self, **keywords):
            self.total = np.zeros(2, np.float32)
            return super().reset(**keywords)

        def observation(self, obs):
            self.total += obs
            return self.total.copy()

    class Difference:
        def predict(self, obs, state):
            return np.where((obs - (0 if state is None else state))[:, 1] < 3, 3, 2), obs

    env = gym.make("CRW-Tandem-v0", load=0.3)
    result = steady_state(Difference(), Total(env), precision=0.01)
    plain = result.plan.run(lambda obs: 3 if obs[1] < 3 else 2, env)
    assert (result.precise, result.plain_cost) == (True, pytest.approx(plain.mean_cost, rel=1e-9))
    assert result.ci95 < result.plain_ci95 / 2


def test_only_the_time_limit_of_gym_make_is_lifted():
    def backlog(env):
        return evaluate(lambda obs: 0, env, **SHORT).mean_cost

    own = wrappers.TimeLimit(gym.make(TANDEM, max_episode_steps=-1), 17)
    assert backlog(own) == backlog(make(["limit"])) < backlog(TANDEM) / 3
    assert backlog(gym.make(TANDEM, max_episode_steps=17)) == backlog(TANDEM)
    assert backlog(gym.Wrapper(gym.make(TANDEM, max_episode_steps=17))) == backlog(TANDEM)


def test_known_wrappers_are_left_out_only_if_they_do_what_is_known_of_them():
    envs = LogObservation(gym.make_vec(TANDEM, 2))
    assert setting_for(agent, envs).stack is None
    original = envs.step
    envs.step = lambda actions: (lambda obs, *rest: (2 * obs, *rest))(*original(actions))
    doubled = wrappers.TransformObservation(make(["log"]), lambda obs: 2 * obs, None)
    assert evaluate(agent, envs, **SHORT).costs.tolist() == evaluate(agent, doubled, **SHORT).costs.tolist()


def test_a_registered_id_keeps_its_wrappers(monkeypatch):
    spec = gym.envs.registration.EnvSpec(
        "Logged-v0", "crw_gym:CRWEnv", kwargs={"network": TANDEM}, additional_wrappers=(LogObservation.wrapper_spec(),)
    )
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert_as_by_hand(evaluate(agent, spec.id, **SHORT), lambda seed: by_hand(["log"], seed))
    for refuses in solve, model_for:
        with pytest.raises(ValueError, match="wrappers"):
            refuses(spec.id)


def test_a_mixture_of_loads_and_a_wrapper_that_never_steps_are_refused():
    class Frozen(gym.Wrapper):
        def step(self, action):
            return np.zeros(2, np.float32), 0.0, False, False, {}

    makers = [functools.partial(gym.make, TANDEM, load=load) for load in (0.5, 0.6)]
    with pytest.raises(ValueError, match="different networks or loads"):
        evaluate(agent, gym.vector.SyncVectorEnv(makers), **SHORT)
    with pytest.raises(ValueError, match="ran no slot"):
        evaluate(lambda obs: 0, Frozen(gym.make(TANDEM)), **SHORT)


def test_our_policies_read_queue_lengths_through_any_wrappers_or_say_why_not():
    def costs(env):
        return evaluate(MaxWeight(TANDEM), env, **SHORT).costs.tolist()

    assert costs(make(["log"])) == costs(TANDEM) != costs(make(["noise"]))
    assert costs(make(["limit", "log"])) == costs(make(["limit"])) != costs(TANDEM)
    for names in ["frames"], ["fewer"]:
        with pytest.raises(ValueError, match="without them"):
            costs(make(names))
    board = leaderboard(make(["frames"]), ["maxweight", {"mine": agent}], warmup=0, **SHORT)
    assert board.records[0]["costs"] == costs(TANDEM)
    assert [record["note"].split(".")[0] for record in board.records] == [
        "played without the wrappers",
        "played through the wrappers",
    ]


@pytest.mark.parametrize("names", [["log"], ["log", "limit"], ["frames"]])
def test_guarded_counts_the_true_backlog_through_wrappers(names):
    env, fallback = make(names), MaxWeight(TANDEM)
    guarded = Guarded(lambda obs: 0, fallback, limit=4, env=env)
    result = evaluate(guarded, env, **SHORT)
    plain = make([name for name in names if name == "limit"])
    expected = evaluate(lambda obs: fallback.predict(obs)[0] if obs.sum() > 4 else 0, plain, **SHORT)
    assert result.costs.tolist() == expected.costs.tolist()
    assert 0 < guarded.fallback_share < 1
    obs, _ = env.reset(seed=0, options={"initial_state": [5, 0]})
    assert guarded.predict(obs)[0] == fallback.predict([5, 0])[0] != 0


def test_guarded_refuses_to_add_up_observations_that_are_not_lengths():
    with pytest.raises(ValueError, match="pass it to Guarded as env"):
        Guarded(lambda obs: 0, MaxWeight(TANDEM), limit=4).predict(np.log1p([5, 0]))
