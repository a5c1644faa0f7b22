import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import FieldPolicy, MuMaxWeight, RulePolicy, evaluate


def threshold(x):
    return x[1] < 14, 1


@pytest.mark.parametrize("env_id", ["CRW-Fig11-v0", pytest.param("CRW-Switch8-v0", marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", [MuMaxWeight, lambda env: FieldPolicy(env, np.sqrt)])
def test_threads_may_share_a_policy(env_id, make):
    agent = make(env := gym.make(env_id))
    states = np.random.default_rng(0).integers(0, 9, (4, 1_000, *env.observation_space.shape)).astype(np.float32)

    def ask(rows):
        return agent.predict(rows)[0], [agent.predict(x)[0] for x in rows], agent.control(rows), agent.field(rows)

    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_equal(list(threads.map(ask, states)), list(map(ask, states)))


def test_the_fast_path_of_predict_checks_its_input_and_gives_new_arrays():
    agent = MuMaxWeight("CRW-Reentrant6-v0")
    actions = [agent.predict(x)[0] for x in np.eye(6, dtype=np.float32)]
    assert np.array_equal(actions, agent.predict(np.eye(6))[0])
    for bad in (-1, 0.5, np.nan, np.inf):
        with pytest.raises(ValueError, match="whole numbers"):
            agent.predict(np.full(6, bad))


@pytest.mark.parametrize("rule", [threshold, lambda x: np.array([x[1] < 14, True]), lambda x: {0: [x[1] < 14, 1]}[0]])
def test_a_rule_costs_what_the_same_plain_function_does(rule):
    runs = [
        evaluate(agent, "CRW-Tandem-v0", slots=3_000, replications=3)
        for agent in (RulePolicy("CRW-Tandem-v0", rule), lambda obs: 2 + int(obs[1] < 14))
    ]
    assert runs[0].costs.tolist() == runs[1].costs.tolist()


def test_a_rule_that_returns_a_mixed_tuple_is_compiled_and_can_be_pickled():
    agent = pickle.loads(pickle.dumps(RulePolicy("CRW-Tandem-v0", threshold)))
    evaluate(agent, "CRW-Tandem-v0", slots=10)
    assert agent._function._compilable
    assert agent.control([[0, 0], [1, 14]]).tolist() == [[0, 0], [0, 1]]


def test_a_rule_sees_the_observed_modes():
    env = gym.make("CRW-v0", network=plain.ROOT / "tests/networks/fading.yaml")
    agent = RulePolicy(env, lambda obs: [0, 1] if obs[1] > 0 and obs[2] == 0 else [1, 0])
    result = evaluate(agent, env, slots=50_000, replications=20)
    assert plain.agrees(result, 2.8771)
    assert result.costs[0] == plain.by_hand(agent, env, result.seeds[0], 50_000)[0]


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda x: [1, 1, 1], "'R1' can run only 1"),
        (lambda x: [0.5, 0, 0], "'u1' needs a whole number from 0 to 1"),
        (lambda x: [1, 1], "3 finite numbers"),
        (lambda x: [np.random.rand() < 0.5, 1, 0], "different answers"),
    ],
)
def test_a_bad_rule_is_named(rule, words):
    with pytest.raises(ValueError, match=words):
        evaluate(RulePolicy("CRW-CrissCrossBH-v0", rule), "CRW-CrissCrossBH-v0", slots=500, replications=1)


RELEASED_EXAMPLE = """
from typing import NamedTuple

from baselines import MuMaxWeight, evaluate
from baselines.policy import Policy
from crw_gym.jit import method
from crw_gym.law import admit


class ThresholdRule(NamedTuple):
    room: int

    @method
    def decide(self, law, x, luck, u):
        u[0], u[1] = x[1] < self.room, 1
        admit(law, x, u)  # a rule must leave an admissible control
        return True


class Threshold(Policy):
    def _rule(self, fused=False):
        return ThresholdRule(14)


tandem = "CRW-Tandem-v0"
print(evaluate(Threshold(tandem), tandem).mean_cost < evaluate(MuMaxWeight(tandem), tandem).mean_cost)
"""


@pytest.mark.slow
def test_a_compiled_rule_in_a_users_module_follows_edits(tmp_path):
    answers = []
    for text in RELEASED_EXAMPLE, RELEASED_EXAMPLE.replace("x[1] < self.room", "0"):
        (tmp_path / "mine.py").write_text(text)
        answers.append(subprocess.check_output([sys.executable, "-Bc", "import mine"], cwd=tmp_path, text=True))
    assert answers == ["True\n", "False\n"]
