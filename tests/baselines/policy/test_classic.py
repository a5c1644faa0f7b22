import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import CMu, Guarded, LongestQueue, MaxWeight, Priority, Random, evaluate
from crw_gym import Network


@given(plain.networks(), st.integers(0, 999))
def test_the_rules_match_their_definitions(network, seed):
    env, random = plain.make(network), np.random.default_rng(seed)
    order, x = random.permutation(network.num_activities), random.integers(0, 3, network.num_queues)
    allowed = np.array([u for u in plain.controls(network.C) if plain.admissible(network, "buffered", x, u)])
    assert Priority(env, order).control(x).tolist() == max(allowed.tolist(), key=lambda u: [u[j] for j in order])
    lengths = [x[column < 0].min() for column in network.B.T]
    assert np.array_equal(LongestQueue(env).control(x), allowed[np.argmax(allowed @ lengths)])
    assert np.array_equal(np.unique(Random(env).control([x] * 1_500), axis=0), np.unique(allowed, axis=0))


def test_cmu_serves_the_highest_cost_times_rate():
    env = plain.make(Network(-np.eye(3), [[1, 1, 1]], 0.05, service_rates=[0.9, 0.5, 0.2], costs=[1, 2, 3]))
    assert CMu(env).control([[9, 1, 9], [1, 0, 9], [0, 0, 1]]).argmax(axis=1).tolist() == [1, 0, 2]


def test_priority_takes_names_and_refuses_mistakes():
    assert Priority("CRW-ForkJoin-v0", ["work left"]).control([1] * 5).tolist() == [0, 1, 1, 0]
    for order, words in [([0, 0], "twice"), ([4], "got 4"), (["jion"], "Did you mean 'join'")]:
        with pytest.raises(ValueError, match=words):
            Priority("CRW-ForkJoin-v0", order)


def test_guarded_hands_over_above_its_limit_and_counts():
    env = gym.make("CRW-Tandem-v0", load=0.5)
    guarded = Guarded(lambda obs: 0, MaxWeight(env), 10)
    assert guarded.predict([[11, 0], [5, 5], [0, 12]])[0].tolist() == [1, 0, 2]
    assert (guarded.predict([10, 0])[0], guarded.handovers, guarded.fallback_share) == (0, 2, 0.5)
    assert evaluate(lambda obs: 0, env, slots=2_000, replications=5).diverging
    assert evaluate(guarded, env, slots=2_000, replications=5).mean_queues.sum() < 15
