"""`evaluate` gives the same figures however the agent is run, and names bad input."""

import tracemalloc

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from baselines import FieldPolicy, LongestQueue, MaxWeight, MuMaxWeight, Priority, Random, evaluate
from baselines.evaluation.rollout import transition_cache


class Unfused:
    """Hides that an agent is one of our policies, so that it is called from Python and not compiled."""

    def __init__(self, agent):
        self.predict = agent.predict


@given(
    plain.networks(max_queues=10), st.sampled_from(plain.LAWS), st.sampled_from([MuMaxWeight, Priority, LongestQueue])
)
def test_fused_batched_and_by_hand_are_exactly_equal(network, law, policy):
    env = plain.make(network.replace(costs=network.costs / 3), law=law)
    fused, batched = (
        evaluate(a, env, slots=203, replications=3, warmup=11) for a in (policy(env), Unfused(policy(env)))
    )
    costs, queues = zip(*(plain.by_hand(policy(env), env, seed, 203, 11) for seed in fused.seeds), strict=True)
    assert fused.costs.tolist() == batched.costs.tolist() == list(costs)
    assert fused.mean_queues == pytest.approx(np.mean(queues, axis=0))
    assert fused.mean_queues == pytest.approx(batched.mean_queues)
    assert fused.throughput == batched.throughput


@pytest.mark.parametrize("size", [2**11, 2**14])
def test_a_full_transition_cache_changes_nothing(monkeypatch, size):
    agent = MaxWeight("CRW-CrissCrossBM-v0")
    roomy = evaluate(agent, "CRW-CrissCrossBM-v0", replications=6, warmup=50)
    monkeypatch.setattr(transition_cache, "_BYTES", size)
    cramped = evaluate(agent, "CRW-CrissCrossBM-v0", replications=6, warmup=50)
    assert (roomy.costs.tolist(), roomy.mean_queues.tolist()) == (cramped.costs.tolist(), cramped.mean_queues.tolist())


@pytest.mark.parametrize("env_id", ["CRW-Fig11-v0", "CRW-CrissCrossBM-v0"])
def test_a_randomised_policy_is_replayed_from_the_replications_seed(env_id):
    env = gym.make(env_id)
    result = evaluate(Random(env), env, slots=500, replications=2)
    assert result.costs.tolist() == [plain.by_hand(Random(env, seed), env, seed, 500)[0] for seed in result.seeds]


def test_threads_change_nothing(monkeypatch):
    results = []
    for threads in "1", "3":
        monkeypatch.setenv("CRW_GYM_THREADS", threads)
        results.append(evaluate(MuMaxWeight("CRW-Fig11-v0", ties="random"), "CRW-Fig11-v0", slots=999, replications=7))
    assert results[0].costs.tolist() == results[1].costs.tolist()


def test_the_interval_the_seeds_and_littles_law():
    env = gym.make("CRW-Fig11-v0")
    first, second = (evaluate(Priority(env, [0, 1, 2]), env, seed=seed) for seed in (0, 1))
    assert first.ci95 == pytest.approx(stats.t.ppf(0.975, 99) * stats.sem(first.costs))
    assert len({*first.seeds, *second.seeds}) == 200
    assert (first.throughput, first.mean_delay) == pytest.approx((0.7, 4), rel=3e-3)
    assert np.isnan(evaluate(MaxWeight(env), env, replications=1).ci95)


def test_functions_and_masked_agents():
    class Last:
        def predict(self, obs, deterministic, action_masks):
            assert (deterministic, action_masks.dtype, obs.shape) == (True, bool, (3, 2))
            return 3 - action_masks[:, ::-1].argmax(axis=1), None

    runs = [
        evaluate(a, "CRW-Tandem-v0", slots=500, replications=3)
        for a in (Last(), lambda obs: 3, Priority("CRW-Tandem-v0"))
    ]
    assert runs[0].costs.tolist() == runs[1].costs.tolist() == runs[2].costs.tolist()


def test_wrappers_are_honoured_and_costs_stay_true():
    env, protocol = gym.make("CRW-Tandem-v0"), {"slots": 10_100, "replications": 2}
    agent, idle = MaxWeight(env), FieldPolicy(env, np.zeros_like)
    scaled = gym.wrappers.TransformReward(env, lambda reward: reward / 100)
    jammed = gym.wrappers.TransformAction(env, lambda action: 0, env.action_space)
    assert evaluate(agent, scaled, **protocol).costs.tolist() == evaluate(agent, env, **protocol).costs.tolist()
    assert evaluate(agent, jammed, **protocol).costs.tolist() == evaluate(idle, env, **protocol).costs.tolist()
    assert evaluate(idle, gym.wrappers.TimeLimit(env, 10), slots=500, replications=2).mean_cost < 3
    long = evaluate(idle, gym.wrappers.TimeLimit(env, 12_000), slots=24_000, replications=1)
    assert long.mean_cost == pytest.approx(0.3 * 12_000 / 2, rel=0.05)
    flattened = gym.wrappers.vector.FlattenObservation(gym.make_vec("CRW-Tandem-v0", 2))
    assert evaluate(agent, flattened, **protocol).costs.tolist() == evaluate(agent, env, **protocol).costs.tolist()


def test_an_overridden_predict_is_not_fused_away():
    class Lazy(MaxWeight):
        def predict(self, obs, **keywords):
            return np.zeros(len(obs), int), None

    assert evaluate(Lazy("CRW-Fig11-v0"), "CRW-Fig11-v0", slots=400, replications=4).diverging


def test_a_users_field_and_cost_are_fused_or_called_back():
    env, calls, weights = gym.make("CRW-Tandem-v0", cost_function=lambda x: x[0] ** 2 + 3 * x[1] ** 2), [], np.ones(2)
    squares = gym.make("CRW-Tandem-v0", cost_function="quadratic")
    compiled, python = (
        FieldPolicy(env, lambda x: weights * x),
        FieldPolicy(env, lambda x: calls.append(x) or weights * x),
    )
    for weights[1] in (1, 3):  # Numba freezes the array, so its change must be noticed
        expected = evaluate(MaxWeight(squares, weights), squares, replications=2).costs.tolist()
        assert [evaluate(agent, env, replications=2).costs.tolist() for agent in (compiled, python)] == [expected] * 2
    assert (compiled._user_function._compilable, python._user_function._compilable) == (True, False)


def test_a_change_that_matters_only_at_long_queues_is_noticed():
    threshold = 15
    env = gym.make("CRW-Tandem-v0", cost_function=lambda x: 1.0 * (x.sum() > threshold))
    before = evaluate(MaxWeight(env), env, replications=2)
    threshold = 40
    after = evaluate(MaxWeight(env), env, replications=2)
    assert before.costs[0] > after.costs[0] == plain.by_hand(MaxWeight(env), env, after.seeds[0], 10_000)[0]


def test_an_error_in_a_users_field_comes_through():
    def field(x):
        if x[0] > 8:
            raise KeyError("too long")
        return x

    with pytest.raises(KeyError, match="too long"):
        evaluate(FieldPolicy("CRW-Tandem-v0", field), "CRW-Tandem-v0")


def test_memory_does_not_grow_with_slots():
    agent, peaks = MuMaxWeight("CRW-Fig11-v0"), []
    for slots in (10**6, 10**6, 10**7):
        tracemalloc.start()
        evaluate(agent, "CRW-Fig11-v0", slots=slots, replications=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"slots": 0}, "slots.*got 0"), ({"replications": 2.5}, "2.5"), ({"seed": -1}, "-1"), ({"agent": 3}, "got 3"),
     ({"env": "CRW-Tandme-v0"}, "Did you mean 'CRW-Tandem-v0'"), ({"env": "CRW-NModel-v0"}, "was made for")],
)  # fmt: skip
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        evaluate(**{"agent": MaxWeight("CRW-Tandem-v0"), "env": "CRW-Tandem-v0"} | arguments)
