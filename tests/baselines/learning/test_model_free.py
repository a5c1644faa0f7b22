import subprocess
import sys

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import load_agent, steady_state, train
from baselines.environments import model_for
from baselines.infrastructure.archive import read_archive, write_archive
from baselines.learning.inputs import Inputs
from baselines.learning.model_free.critic import LeastSquaresCritic, features
from baselines.learning.model_free.perceptron import Perceptron
from baselines.learning.model_free.ppo import Batch, ModelFreePPO, objective_slopes
from baselines.learning.model_free.settings import STOCK_SETTINGS, Settings
from baselines.learning.neural import perceptron_policy
from baselines.learning.training import Training

FIG11, TANDEM = "CRW-Fig11-v0", "CRW-Tandem-v0"
MIXED = plain.ROOT / "tests/stored/network-2.yaml"


@pytest.fixture(autouse=True)
def few_validations(monkeypatch):
    monkeypatch.setattr("baselines.learning.training._VALIDATIONS", 2)


class TwoClasses(gym.vector.VectorEnv):
    """One server for two queues, in plain NumPy. It has no model to read. By the cμ rule, queue 1 should come first."""

    num_envs = 64
    single_action_space = gym.spaces.Discrete(3)  # idle, or serve one of the queues

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self._random, self._x = np.random.default_rng(seed), np.zeros((self.num_envs, 2), np.float32)
        self._x[options["reset_mask"] if options else slice(None)] = 0
        return self._x.copy(), self._infos()

    def step(self, actions):
        assert self._infos()["action_mask"][np.arange(self.num_envs), actions].all()
        self._x -= (actions[:, None] == [1, 2]) & (self._random.random(self._x.shape) < 0.7)
        self._x += self._random.random(self._x.shape) < 0.25
        never = np.zeros(self.num_envs, bool)
        return self._x.copy(), -(self._x @ [1.0, 4.0]), never, never, self._infos()

    def _infos(self):
        return {"action_mask": np.column_stack([np.ones(self.num_envs), self._x > 0]).astype(np.int8)}


def outputs(layers, inputs, activation=lambda z: np.maximum(z, 0)):
    for weights, biases in layers[:-1]:
        inputs = activation(inputs @ weights + biases)
    return inputs @ layers[-1][0] + layers[-1][1]


def test_it_learns_the_c_mu_rule_from_nothing_but_gymnasiums_interface_and_masks():
    ppo = ModelFreePPO(TwoClasses(), Settings(), np.random.default_rng(0))
    for k in range(60):
        ppo.learn(k / 60)
    states = np.array(list(np.ndindex(5, 4)))[1:]
    logits = np.where(
        np.column_stack([states[:, 0] >= 0, states > 0]), outputs(ppo.layers(), np.log1p(states)), -np.inf
    )
    assert logits.argmax(axis=1).tolist() == np.where(states[:, 1] > 0, 2, 1).tolist()


def test_the_gradient_is_that_of_the_clipped_objective_with_its_bonuses():
    random = np.random.default_rng(0)
    actor = Perceptron([3, 5, 4, 6], random)
    actor.parameters[:] = random.normal(0, 0.5, actor.parameters.shape)
    inputs, allowed = random.normal(size=(3, 20)), random.random((2, 3, 20)) < [[1], [0.7], [0.7]]
    advantages, visits = random.normal(size=allowed.shape) * allowed, random.integers(1, 4, 20)

    def probabilities():
        weights = np.exp(outputs([(w.T, b.T) for w, b in actor.layers], inputs.T).T.reshape(2, 3, 20)) * allowed
        return np.where(allowed, weights / weights.sum(axis=1, keepdims=True), 1)

    def objective():
        new = probabilities()
        surrogate = np.minimum(advantages * new / old, advantages * np.clip(new / old, 0.8, 1.2))
        bonus = -0.3 * new * np.log(new) + 0.1 * np.log(new) / allowed.sum(axis=1, keepdims=True)
        return (surrogate + visits * bonus).sum()

    old = probabilities() * np.exp(random.normal(0, 0.3, allowed.shape))
    batch = Batch(inputs, np.where(allowed, 0, -1e4), advantages, visits, np.log(old))
    values = actor.forward(inputs)
    actor.backward(values, objective_slopes(values[-1].reshape(2, 3, 20), batch, 0.2, 0.3, 0.1).reshape(6, 20))
    differences = []
    for k, value in enumerate(actor.parameters.copy()):
        before = objective()
        actor.parameters[k] += 1e-6
        differences.append((objective() - before) / (actor.parameters[k] - value))
        actor.parameters[k] = value
    np.testing.assert_allclose(actor.gradient, differences, atol=1e-3)


def test_the_critic_finds_the_discounted_values_of_a_single_queue():
    x = np.arange(4)
    before, after = x.repeat(3), np.column_stack([np.minimum(x + 1, 3), *[np.maximum(x - 1, 0)] * 2]).ravel()
    law = np.zeros((4, 4))
    np.add.at(law, (before, after), 1 / 3)
    values = LeastSquaresCritic(1).fit(x[:, None], before, after, -1.0 * before, gamma=0.9, retention=0)
    np.testing.assert_allclose(values, np.linalg.solve(np.eye(4) - 0.9 * law, -x), rtol=2e-3)


@pytest.mark.parametrize("size", [12, 32, 100])
def test_the_critic_of_a_large_network_stays_affordable_and_quadratic(size):
    x = np.random.default_rng(0).poisson(3, (700, size))
    terms = features(x)
    assert terms.shape[1] < 700
    assert np.isclose(terms, x[:, -1:] ** 2).all(axis=0).any()


@pytest.mark.parametrize(("hidden", "tanh", "plain_inputs"), [([], 0, 0), ([130, 7, 64], 0, 0), ([20, 70], 1, 1)])
def test_any_perceptron_is_saved_and_plays_its_best_allowed_output(hidden, tanh, plain_inputs, tmp_path):
    envs, random = gym.make_vec("CRW-v0", 50, network=MIXED), np.random.default_rng(0)
    sizes = [4 if plain_inputs else 9, *hidden, envs.model.mask_size]
    layers = [
        (random.normal(0, 0.3, sizes[k : k + 2]), random.normal(0, 0.1, sizes[k + 1])) for k in range(len(hidden) + 1)
    ]
    perceptron_policy(envs.model, layers, masked=True, tanh=tanh, plain_inputs=plain_inputs).save(tmp_path / "p.zip")
    policy, obs = load_agent(tmp_path / "p.zip", envs), envs.reset(seed=0)[0]
    for _ in range(30):
        inputs = obs if plain_inputs else Inputs(envs.network)(obs)
        scores = outputs(layers, inputs, np.tanh) if tanh else outputs(layers, inputs)
        assert np.array_equal(policy.predict(obs)[0], np.where(envs.action_masks(), scores, -np.inf).argmax(axis=1))
        obs = envs.step(random.integers(envs.single_action_space.n, size=50))[0]
    header, arrays = read_archive(tmp_path / "p.zip")
    write_archive(tmp_path / "p.zip", header, arrays | {"hidden": np.array([*hidden, 5])})
    with pytest.raises(ValueError, match="damaged"):
        load_agent(tmp_path / "p.zip", envs)


@pytest.mark.parametrize("algo", ["model-free-ppo", "shaped-ppo"])
def test_a_short_run_nears_the_optimum_of_fig11_without_a_fall_back(algo):
    agent = train(FIG11, algo, steps=250_000, seed=7)
    assert steady_state(agent, FIG11, precision=0.02).mean_cost < 1.2 * 2.8  # μ-MaxWeight has 9.58
    assert ("radius" in agent.arrays, agent.origin["algo"]) == (False, algo)


def test_settings_reach_the_learner_and_the_file_and_a_run_resumes_only_with_the_same(cli, tmp_path):
    command = ["train", FIG11, "--algo", "model-free-ppo", "--out", tmp_path, "--setting", "net_arch=[96]"]
    cli(*command, "--setting", "n_envs=10", "--steps", 6_400)
    first = read_archive(tmp_path / "checkpoint.zip")[1]
    resumed = Training(model_for(FIG11), "model-free-ppo", None, 1, 0, None, settings={"net_arch": [96]}).learner(first)
    assert all(np.array_equal(array, first[name]) for name, array in resumed.state.items())
    cli(*command, "--setting", "n_envs=10", "--steps", 7_000)
    agent = load_agent(tmp_path, FIG11)
    assert agent.origin["settings"] == Settings()._asdict() | {"net_arch": [96], "n_envs": 10}
    assert (agent.arrays["weights0"].shape, agent.origin["steps"]) == ((5, 96), 7_040)
    status, _, err = cli(*command, "--steps", 9_000)
    assert (status, "another n_envs" in err) == (2, True)


@pytest.mark.parametrize(
    ("algo", "settings", "message"),
    [
        ("model-free-ppo", {"learning_rat": 1e-3}, "Did you mean 'learning_rate'"),
        ("stock-ppo", {"barrier_coef": 0.1}, "Unknown stock-ppo setting 'barrier_coef'"),
        ("field", {"gamma": 0.9}, "field has no settings"),
        ("shaped-ppo", {"gamma": 1.5}, "gamma must be .* at most 1, got 1.5"),
        ("shaped-ppo", {"learning_rate": float("nan")}, "learning_rate must be a finite number"),
        ("shaped-ppo", {"net_arch": "wide"}, "net_arch must list"),
        ("shaped-ppo", {"net_arch": [64, 0]}, "net_arch"),
        ("shaped-ppo", {"n_envs": 2**16, "n_steps": 2**16}, "too long"),
        ("shaped-ppo", ["gamma"], "must be a dict"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_is_written(algo, settings, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        train(TANDEM, algo, settings=settings, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_scores_are_refused_as_they_have_no_masks():
    with pytest.raises(ValueError, match="needs actions='index' or 'resource'"):
        train(gym.make(TANDEM, actions="scores"), "model-free-ppo")


def test_stock_ppo_is_sb3s_ppo_at_its_defaults(sb3):
    theirs = sb3.PPO("MlpPolicy", gym.make(FIG11))
    shared = STOCK_SETTINGS.keys() - {"net_arch", "clip_range"}
    assert {name: getattr(theirs, name) for name in shared} == {name: STOCK_SETTINGS[name] for name in shared}
    assert (theirs.policy.net_arch["pi"], theirs.clip_range(1)) == ([64, 64], STOCK_SETTINGS["clip_range"])
    theirs = sb3.PPO("MlpPolicy", env := gym.make(FIG11), n_steps=64, seed=3, device="cpu").learn(128)
    with pytest.warns(UserWarning, match="the final policy diverges"):
        ours = train(FIG11, "stock-ppo", steps=128, seed=3, settings={"n_steps": 64})
    np.testing.assert_allclose(ours.arrays["weights2"].T, theirs.policy.action_net.weight.detach(), atol=1e-6)
    states = np.random.default_rng(0).integers(1, 9, (200, 5))
    assert np.array_equal(ours.control(states), env.unwrapped.controls[theirs.predict(states, deterministic=True)[0]])


def test_only_stock_ppo_and_the_callback_need_the_extra():
    program = """
import sys, pytest
sys.modules.update(torch=None, stable_baselines3=None, sb3_contrib=None)
from baselines import CostCallback
from baselines.environments import model_for
from baselines.learning.training import Training
model = model_for("CRW-Tandem-v0")
assert Training(model, "model-free-ppo", None, 1, 0, None).learner().learn(0) == 4096
pytest.raises(ImportError, Training, model, "stock-ppo", None, 1, 0, None).match("rl")
pytest.raises(ImportError, CostCallback, model).match("rl")
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=plain.ROOT)
