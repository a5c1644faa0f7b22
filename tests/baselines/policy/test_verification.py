"""A fused run gives the figures of the user's Python function, or refuses it."""

import itertools

import gymnasium as gym
import numpy as np
import plain
import pytest
from numba.extending import register_jitable

from baselines import FieldPolicy, HMaxWeight, MaxWeight, RulePolicy, evaluate, steady_state
from baselines.policy import verification

TANDEM, SLOTS = "CRW-Tandem-v0", 4000
LIMIT = 14


def assert_as_by_hand(agent, env):
    result = evaluate(agent, env, slots=SLOTS, replications=2)
    assert result.costs.tolist() == [plain.by_hand(agent, env, seed, SLOTS)[0] for seed in result.seeds]
    return result.mean_cost


@register_jitable
def two_if_long(x):
    """In Python the sum of two of NumPy's booleans is their `or`, so this is always 0 there."""
    return ((x[0] > 12) + (x[0] > 13)) // 2


@pytest.mark.parametrize(
    ("name", "make", "keywords"),
    [
        ("rule", lambda env: RulePolicy(env, lambda x: [2 ** int(4 * x[0]) > 2 ** int(4 * x[1]), 1]), {}),
        ("rule", lambda env: RulePolicy(env, lambda x: [1 + two_if_long(x), 1]), {}),  # compiled, it is inadmissible
        ("field", lambda env: FieldPolicy(env, lambda x: x + 9 * two_if_long(x)), {}),
        ("h0", lambda env: HMaxWeight(env, h0=lambda x: x + 9 * two_if_long(x)), {}),
        ("cost_function", MaxWeight, {"cost_function": lambda x: x.sum() + two_if_long(x)}),
    ],
)
def test_a_function_that_compiles_to_something_else_runs_in_python(name, make, keywords):
    env = gym.make(TANDEM, load=0.97, **keywords)
    agent = make(env)
    with pytest.warns(UserWarning, match=f"^{name} gives .* runs in Python") as caught:
        first = assert_as_by_hand(agent, env)
    assert len(caught) == 1
    assert evaluate(agent, env, slots=SLOTS, replications=2).mean_cost == first


@pytest.mark.slow
def test_a_difference_late_in_a_long_run_changes_nothing():
    def rule(x):
        return [(x[0] > 45) + (x[0] > 46) < 2 and x[1] < 14, 1]

    with pytest.warns(UserWarning, match="runs in Python"):
        result = steady_state(RulePolicy(TANDEM, rule), TANDEM)
    assert result.mean_cost == steady_state(RulePolicy(TANDEM, lambda x: [x[1] < 14, 1]), TANDEM).mean_cost


def test_long_queues_are_checked_when_there_is_no_room_for_every_state(monkeypatch):
    monkeypatch.setattr(verification, "MOST_DISTINCT", 5)
    env = gym.make(TANDEM, load=0.97)
    with pytest.warns(UserWarning, match="runs in Python"):
        assert_as_by_hand(RulePolicy(env, lambda x: [(x[0] == 13) + (x[0] == 13) < 2, 1]), env)


def hysteresis():
    is_open = np.ones(1)

    def rule(x, is_open=is_open):
        is_open[0] = x[1] < 3 or (is_open[0] and x[1] < 8)
        return [is_open[0], 1.0]

    return rule


GENERATOR, COUNTER = np.random.default_rng(0), itertools.count(1)


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: [x[1] < 8 or np.random.random() < 0.5, 1],
        lambda x: [x[1] != 8 or GENERATOR.random() < 0.8, 1],
        lambda x: [next(COUNTER) % 3000 > 0 and x[1] < 14, 1],
        hysteresis(),
    ],
)
def test_a_rule_that_is_random_or_has_memory_is_refused(rule):
    with pytest.raises(ValueError, match=r"different answers.*`predict`"):
        evaluate(RulePolicy(TANDEM, rule), TANDEM, slots=SLOTS, replications=2)


def test_edits_are_compiled_again(monkeypatch):
    env, default, enclosed = gym.make(TANDEM), np.array([14.0]), 14
    agent = RulePolicy(env, lambda x, default=default: [x[1] < min(default[0], enclosed, LIMIT), 1])
    costs = [assert_as_by_hand(agent, env)]
    default[0] = 8
    costs.append(assert_as_by_hand(agent, env))
    enclosed = 6
    costs.append(assert_as_by_hand(agent, env))
    monkeypatch.setitem(globals(), "LIMIT", 4)
    costs.append(assert_as_by_hand(agent, env))
    assert len(set(costs)) == 4
    assert agent._function.version().compiled


@register_jitable
def has_room(x):
    return x[1] < LIMIT


def test_an_edit_that_numba_keeps_frozen_in_a_helper_is_noticed(monkeypatch):
    env = gym.make(TANDEM)
    agent = RulePolicy(env, lambda x: [has_room(x), 1])
    assert_as_by_hand(agent, env)
    monkeypatch.setitem(globals(), "LIMIT", 4)
    with pytest.warns(UserWarning, match="runs in Python"):
        assert_as_by_hand(agent, env)


def test_an_edited_keyword_default_is_noticed():
    def rule(x, *, limit=14):
        return [x[1] < limit, 1]

    env = gym.make(TANDEM)
    agent = RulePolicy(env, rule)
    before = assert_as_by_hand(agent, env)
    rule.__kwdefaults__["limit"] = 4
    assert assert_as_by_hand(agent, env) != before


def test_rounding_is_no_difference():
    agent = FieldPolicy(TANDEM, lambda x: np.log1p(x) * np.exp(-x / 50) + x**1.5 / 3)
    evaluate(agent, TANDEM, slots=SLOTS, replications=2)
    assert agent._user_function.version().compiled
