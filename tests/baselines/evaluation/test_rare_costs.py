"""Intervals allow for expensive events that a run has met too seldom, on systems whose exact cost is known.

Each case returns an agent, an environment, the exact cost, and the name under which the rare cost should be reported.
"""

import gymnasium as gym
import numpy as np
import pytest
from scipy import special

from baselines import Priority, evaluate, steady_state
from baselines.evaluation.steady import StoppingRule
from baselines.evaluation.tails import Tail
from crw_gym import Network


def queue(cost_function="linear", **keywords):
    network = Network([[-1]], [[1]], [0.8], events="exclusive", **keywords)
    return gym.make("CRW-v0", network=network, cost_function=cost_function)


def admission(cost_function="linear", price=1e5, **keywords):
    """Returns a queue with admission control, whose three activities let an arrival in, turn it away, and serve."""
    network = Network(
        [[1, 0, -1]], [[1, 1, 0], [0, 0, 1]], 0, service_rates=[0.8, 0.8, 1], idle=[False, True], events="exclusive",
        activity_costs=[0, price, 0], **keywords,
    )  # fmt: skip
    return gym.make("CRW-v0", network=network, cost_function=cost_function, actions="scores")


class Threshold:
    def __init__(self, limit):
        self.limit = limit

    def predict(self, obs):
        full = obs[:, 0] >= self.limit
        return np.column_stack([~full, full, np.ones(len(obs))]).astype(float), None


def finite_queue_cost(capacity, price):
    """Returns the average cost of the M/M/1/K queue at load 0.8, where each lost arrival costs `price`."""
    chances = 0.8 ** np.arange(capacity + 1) * 0.2 / (1 - 0.8 ** (capacity + 1))
    return chances @ np.arange(capacity + 1) + price * 0.8 * chances[-1]


def full_queue(capacity=50, price=1e5):
    env = queue(capacity=capacity, loss_cost=price)
    return Priority(env), env, finite_queue_cost(capacity, price), "losses at the full queue 'Q1'"


def routed_arrivals():
    network = Network(
        [[1, -1]], np.eye(2), 0, service_rates=[0.8, 1], idle=[False, True], events="exclusive", capacity=50,
        loss_cost=1e5,
    )  # fmt: skip
    return Priority(network), network, finite_queue_cost(50, 1e5), "arrivals that 'R1' has no room for"


def turning_away():
    return Threshold(50), admission(), finite_queue_cost(50, 1e5), "the activity 'u2'"


def penalty():
    env = queue(lambda x: x[0] + 1e5 * (x[0] > 50))
    return Priority(env), env, 4 + 1e5 * 0.8**51, "the cost_function at a long queue 'Q1'"


def abandonment():
    """Everybody leaves at rate 1, waiting or served, so the length is Poisson."""
    network = Network([[-1]], [[1]], [2], events="exclusive", servers=11, capacity=20, abandonment=1, loss_cost=1e5)
    lengths = np.arange(21)
    chances = np.exp(-2) * 2.0**lengths / special.factorial(lengths)
    return Priority(network), network, 2 + 1e5 * chances @ (lengths - 11).clip(0), "abandonment from 'Q1'"


def rare_mode():
    """In one slot of a million, serving costs 1e6. Every slot serves the arrival of the slot before it."""
    network = Network(
        [[-1, -1]], np.eye(2), [0.5], modes={"fault": {"draw": {"no": 1 - 1e-6, "yes": 1e-6}}},
        service_rates=[{"fault": {"no": 1, "yes": 0}}, {"fault": {"no": 0, "yes": 1}}], activity_costs=[0, 1e6],
    )  # fmt: skip

    class ByMode:
        def predict(self, obs):
            return np.column_stack([1 - obs[:, 1], obs[:, 1]]), None

    return ByMode(), gym.make("CRW-v0", network=network, actions="scores"), 0.5 + 0.5, "the state 'yes' of 'fault'"


@pytest.mark.parametrize(
    "case",
    [pytest.param(full_queue, marks=pytest.mark.slow), routed_arrivals, turning_away, penalty, abandonment, rare_mode],
)
def test_a_rare_cost_is_named_and_the_interval_allows_for_it(case):
    agent, env, cost, name = case()
    long_run, fixed = StoppingRule(max_slots=10**6).run(agent, env), evaluate(agent, env, slots=5_000, warmup=1_000)
    assert (long_run.precise, fixed.settled) == (False, False)
    for result in long_run, fixed:
        assert abs(result.mean_cost - cost) <= result.ci95
        assert name in result.rare_costs
        assert name in str(result)


def test_a_run_goes_on_until_it_has_met_a_rare_cost_often_enough():
    agent, env, cost, _ = full_queue(35, 300)
    result = steady_state(agent, env, precision=0.004)
    assert (result.precise, result.rare_costs) == (True, ())
    assert abs(result.mean_cost - cost) <= result.ci95 < cost - finite_queue_cost(35, 0)


@pytest.mark.slow
def test_costs_that_cannot_matter_do_not_lengthen_a_run():
    free = queue(capacity=200)
    usual = steady_state(Priority(free), free)
    for env in queue(capacity=200, loss_cost=1e5), queue(lambda x: x[0] + 1e5 * (x[0] > 200), capacity=300):
        result = steady_state(Priority(env), env)
        assert (result.precise, result.slots) == (True, usual.slots)
        assert evaluate(Priority(env), env).settled


@pytest.mark.parametrize(
    ("limit", "keywords", "cost"),
    [
        (np.inf, {}, 4),
        (8, {"price": 1, "cost_function": lambda x: x[0] + 1e9 * (x[0] > 8)}, finite_queue_cost(8, 1)),
    ],
)
def test_an_agent_that_avoids_a_large_penalty_is_measured_precisely(limit, keywords, cost):
    result = StoppingRule(max_slots=2 * 10**6).run(Threshold(limit), admission(**keywords))
    assert result.precise
    assert abs(result.mean_cost - cost) <= 1.6 * result.ci95


@pytest.mark.parametrize("ratio", [0.3, 0.8, 0.97])
def test_the_bound_on_a_geometric_tail_holds_and_is_not_far_off(ratio):
    tail = Tail.fit(np.random.default_rng(0).geometric(1 - ratio, (40, 2_000)) - 1, controlled=False)
    level = round(np.log(1e-8) / np.log(ratio))
    assert ratio**level <= tail.bound(level) <= 100 * ratio**level
