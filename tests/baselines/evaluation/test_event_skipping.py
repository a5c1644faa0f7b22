"""Deciding for one station at a time gives what deciding for all would, and job streams keep the law."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import CMu, HMaxWeight, LongestQueue, MaxWeight, MuMaxWeight, Priority, evaluate, load_agent
from baselines.evaluation.replications import half_width
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.rollout.event_skipping import run_events
from baselines.evaluation.rollout.general import run_slots
from baselines.learning.field.policy import LearnedField
from crw_gym import Network
from crw_gym.network.catalogue import CATALOGUE

POLICIES = [
    lambda env, random: MaxWeight(env, random.integers(0, 3, 9), ties="serve"),
    lambda env, random: MuMaxWeight(env, h0="quadratic"),
    lambda env, random: HMaxWeight(env, "exp", 0.3),  # its weights are soon equal to within rounding
    lambda env, random: HMaxWeight(env, "log", h0=np.eye(9) + 0.1),
    lambda env, random: Priority(env, random.permutation(9)),
    lambda env, random: CMu(env),
    lambda env, random: LongestQueue(env),
    lambda env, random: LearnedField(
        env, {"bias": np.ones(9), "near": random.normal(size=(9, 9)), "far": np.eye(9), "radius": 20}
    ),
]


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from(POLICIES), st.sampled_from([1, 3]), st.sampled_from(plain.LAWS))
def test_local_decisions_equal_full_ones(seed, make, divisor, law):
    random = np.random.default_rng(seed)
    network = Network(
        np.eye(9, k=-int(random.integers(1, 4))) * (random.random(9) < 0.7) - np.eye(9),
        np.eye(3)[random.integers(3, size=9)].T,
        random.choice([0, 0.1, 0.3], 9),
        service_rates=random.choice([0.5, 1, 2], 9),
        costs=random.integers(1, 4, 9) / divisor,
        events="exclusive",
        routing={8: {0: 0.2, None: 0.8}},
        batches={7: {1: 0.5, 3: 0.5}},
    )
    agent = make(env := plain.make(network, law=law), random)
    local, full = (evaluate(a, env, slots=1_500, replications=2, warmup=7) for a in (agent, plain.Unfused(agent)))
    assert local.costs.tolist() == full.costs.tolist()
    assert (local.throughput, *local.mean_queues) == pytest.approx((full.throughput, *full.mean_queues))


@pytest.mark.parametrize("name", ["Reentrant9", "Reentrant6Hyper"])
@pytest.mark.parametrize("family", [MaxWeight, MuMaxWeight])
def test_random_ties_are_broken_as_in_the_general_loop(name, family, monkeypatch):
    policy = family(f"CRW-{name}-v0", ties="random", seed=3)
    local = Rollout(policy, policy.env_model, range(3))
    monkeypatch.setattr(family, "decides_locally", False)
    full = Rollout(policy, policy.env_model, range(3))
    assert (local._threads[0].loop, full._threads[0].loop) == (run_events, run_slots)
    for ours, expected in zip(local.run(30_000, 100), full.run(30_000, 100), strict=True):
        np.testing.assert_array_equal(ours, expected)


def test_a_threshold_rule_without_clauses_runs_as_its_priority_order():
    agent = load_agent("threshold-tuned", env := "CRW-ReentrantLine6-v0")
    assert Rollout(agent, agent.env_model, [0])._threads[0].loop is run_events
    local, full = (evaluate(a, env, slots=3_000, replications=2) for a in (agent, plain.Unfused(agent)))
    assert local.costs.tolist() == full.costs.tolist()


def test_a_policy_that_was_made_for_other_rates_keeps_its_own():
    network = CATALOGUE["CRW-Reentrant6-v0"].network
    agent, env = MaxWeight(network), plain.make(network.replace(service_rates=network.service_rates[::-1]))
    local, full = (evaluate(a, env, slots=2_000, replications=2) for a in (agent, plain.Unfused(agent)))
    assert local.costs.tolist() == full.costs.tolist()


def test_a_long_line_decides_lazily_with_the_same_result():
    """With this many queues, μ-MaxWeight's weights are computed only when a station's event comes."""
    rates = np.random.default_rng(0).choice([2.0, 3.0], 70)
    stations = np.repeat(np.eye(35), 2, axis=1)
    network = Network(
        np.eye(70, k=-2) - np.eye(70), stations, {0: 0.5, 1: 0.5}, service_rates=rates, events="exclusive"
    )
    agent = MuMaxWeight(env := plain.make(network, actions="resource"))
    local, full = (evaluate(a, env, slots=20_000, replications=1) for a in (agent, plain.Unfused(agent)))
    assert local.costs.tolist() == full.costs.tolist()


def by_job(policy, slots):
    """The mean costs of 30 replications with job streams, after a warm-up of a quarter as many slots."""
    rollout = Rollout(policy, policy.env_model, range(30), by_job=True)
    return np.mean([rollout.run(slots // 4).cost for _ in range(5)][1:], axis=0) / (slots // 4)


def test_job_streams_keep_the_chances_of_the_law():
    """Five classes at one server under preemptive priority, of which Cobham's formula gives the mean lengths."""
    arrivals, rates = np.array([0.1, 0.3, 0.05, 0.4, 0.1]), np.array([1, 4, 0.25, 2, 0.8])
    env = plain.make(Network(-np.eye(5), np.ones((1, 5)), arrivals, service_rates=rates, events="exclusive"))
    field = LearnedField(
        env, {"bias": np.arange(5, 0, -1) / rates, "near": np.zeros((5, 5)), "far": np.zeros((5, 5)), "radius": 1e9}
    )
    loads, residuals = np.cumsum(arrivals / rates), np.cumsum(arrivals / rates**2)
    exact = (arrivals * (1 / rates + residuals / (1 - loads)) / (1 - loads + arrivals / rates)).sum()
    costs = by_job(field, 1_000_000)
    assert abs(costs.mean() - exact) < half_width(costs, 0.999) < 0.03 * exact


@pytest.mark.slow
def test_job_streams_tell_close_policies_apart():
    policies = [HMaxWeight("CRW-Reentrant6-v0", "log", theta) for theta in (10, 20)]
    usual = np.subtract(*(evaluate(p, "CRW-Reentrant6-v0", slots=100_000, replications=30).costs for p in policies))
    assert 0 < np.subtract(*(by_job(policy, 100_000) for policy in policies)).std() < usual.std() / 3
