"""Deciding for one station at a time gives what deciding for all would."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import HMaxWeight, MaxWeight, MuMaxWeight, evaluate
from baselines.learning.learned_field import LearnedField
from crw_gym import Network

POLICIES = [
    lambda env, random: MaxWeight(env, random.integers(0, 3, 9), ties="serve"),
    lambda env, random: MuMaxWeight(env, h0="quadratic"),
    lambda env, random: HMaxWeight(env, "exp", 0.3),  # its weights are soon equal to within rounding
    lambda env, random: HMaxWeight(env, "log", h0=np.eye(9) + 0.1),
    lambda env, random: LearnedField(
        env, {"bias": np.ones(9), "near": random.normal(size=(9, 9)), "far": np.eye(9), "radius": 20}
    ),
]


@settings(max_examples=40)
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
