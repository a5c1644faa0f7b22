import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import evaluate, leaderboard, load_agent, steady_state
from baselines.policy import NotApplicable
from baselines.policy.threshold import ThresholdPolicy
from baselines.policy.threshold_terms import HOLD, LEAVE, PROMOTE, Clause, Condition, Thresholds
from crw_gym import Network


def by_definition(network, rule, x):
    """List the activities that are not held back in the order of their turns, and start each one that fits."""
    active = [c for c in rule.clauses if all((x[queue] >= level) == long for queue, long, level in c.conditions)]
    turns = [j for k in rule.order for j in [*(c.activity for c in active if c.kind == PROMOTE and c.place == k), k]]
    u = np.zeros(network.num_activities, int)
    for j in dict.fromkeys(turns):
        u[j] = not any(c.kind == HOLD and c.activity == j for c in active)
        u[j] &= (network.C @ u <= 1).all() and plain.admissible(network, "buffered", x, u)
    return u


@given(plain.networks(), st.integers(0, 999))
def test_the_rule_matches_its_definition(network, seed):
    random, m, size = np.random.default_rng(seed), network.num_queues, network.num_activities

    def clause():
        j, place = random.integers(size, size=2).tolist()
        conditions = [Condition(*random.integers([0, 0, 1], [m, 2, 4]).tolist()) for _ in range(random.integers(3))]
        return Clause(*((HOLD, j, j) if random.random() < 0.4 else (PROMOTE, j, place)), tuple(conditions))

    rule = Thresholds(tuple(random.permutation(size).tolist()), clauses=tuple(clause() for _ in range(5)))
    states = random.integers(0, 4, (20, m))
    controls = ThresholdPolicy(plain.make(network), rule).control(states)
    assert np.array_equal(controls, [by_definition(network, rule, x) for x in states])


SAFETY_STOCK = Thresholds((2, 0, 1), clauses=(Clause(PROMOTE, 0, 2, (Condition(1, False, 5),)),))


@pytest.mark.parametrize(
    "actions", ["index", *(pytest.param(name, marks=pytest.mark.slow) for name in ("resource", "scores"))]
)
def test_every_encoding_has_the_trajectory_of_the_compiled_rollout(actions):
    env = gym.make("CRW-CrissCrossBH-v0", actions=actions)
    agent = pickle.loads(pickle.dumps(ThresholdPolicy(env, SAFETY_STOCK)))
    result = evaluate(agent, env, slots=400, replications=2)
    assert result.costs[1] == plain.by_hand(agent, env, result.seeds[1], 400)[0]


@pytest.mark.slow
def test_a_safety_stock_has_its_independently_computed_cost():
    env = "CRW-CrissCrossBH-v0"
    assert steady_state(ThresholdPolicy(env, SAFETY_STOCK), env).mean_cost == pytest.approx(15.251, rel=0.004)


def test_a_pool_helps_only_with_the_calls_beyond_its_level():
    # Four sellers take sales calls first. The two clerks take those that wait beyond three, and otherwise bills.
    rule = Thresholds((0, 5, 4, 2, 1, 3), clauses=(Clause(LEAVE, 5, 5, (Condition(0, False, 3),)),))
    agent = ThresholdPolicy("CRW-CallCentre-v0", rule)
    controls = agent.control([[sales, 0, 2, 0] for sales in (7, 8, 9, 12)])
    assert controls[:, [0, 5, 4]].tolist() == [[4, 0, 2], [4, 1, 1], [4, 2, 0], [4, 2, 0]]
    assert "Let 'sales at clerks' take from 'sales' only as long as more than 3 are waiting." in str(agent)


@pytest.mark.slow
def test_a_job_that_cannot_be_interrupted_goes_on_and_counts_in_its_queue():
    network = Network(-np.ones((1, 2)), np.eye(2), 0.8, service_rates=[1, 0.2], events="exclusive", preemptive=False)
    agent = ThresholdPolicy(network, Thresholds((0, 1), clauses=(Clause(HOLD, 1, 1, (Condition(0, False, 3),)),)))
    assert agent.control([[2, 1, 0], [3, 1, 0], [1, 0, 1]]).tolist() == [[1, 0], [1, 1], [0, 1]]
    assert str(agent).endswith("Never interrupt a service.")


def test_a_user_whose_channel_is_off_is_not_promoted():
    rule = Thresholds((0, 1), True, (Clause(PROMOTE, 0, 1, (Condition(0, True, 4),)),))
    observations = [[3, 5, 1, 2], [4, 5, 1, 2], [4, 5, 0, 2]]
    assert ThresholdPolicy("CRW-Downlink2-v0", rule).control(observations).argmax(axis=1).tolist() == [1, 0, 1]


def test_the_rule_in_words():
    clauses = (
        Clause(HOLD, 0, 0, (Condition(0, True, 3), Condition(2, False, 1))),
        Clause(PROMOTE, 1, 0, (Condition(1, False, 2),)),
        Clause(HOLD, 3, 3),
    )
    assert str(ThresholdPolicy("CRW-MakeToStock-v0", Thresholds((2, 3, 0, 1), clauses=clauses))).splitlines() == [
        "Run every activity that has a server and something to work on, subject to the following.",
        "Give priority in this order: 'make a', 'make b'.",
        "Never start 'deliver b'.",
        "Move 'make b' up to just before 'make a' while 'stock b' has fewer than 2.",
        "Do not start 'make a' while 'stock a' has 3 or more and 'orders a' is empty.",
        "Interrupt a service that these instructions would not start now.",
    ]


def test_cmu_theta_ranks_by_its_index_and_puts_patient_queues_first():
    # cμ is 8, 6, 1 and 2, and cμ/θ is 4, 12 and twice infinite.
    rates = {"service_rates": [4, 2, 1, 1], "costs": [2, 3, 1, 2], "abandonment": [2, 0.5, 0, 0]}
    network = Network(-np.eye(4), [[1] * 4], 0.1, capacity=9, events="exclusive", **rates)
    controls = load_agent("cmu-theta", network).control([[1, 1, 1, 1], [1, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]])
    assert controls.argmax(axis=1).tolist() == [3, 2, 1, 0]


def test_cmu_theta_does_not_apply_without_abandonment():
    with pytest.raises(NotApplicable, match="no queue of this network has one"):
        load_agent("cmu-theta", "CRW-Tandem-v0")
    (record,) = leaderboard("CRW-Tandem-v0", ["cmu-theta"], slots=9).records
    assert (record["status"], record["track"]) == ("not applicable", "model-based")
