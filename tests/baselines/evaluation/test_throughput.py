"""The throughput and the delay count jobs, and not tokens, stock or arrivals that never entered."""

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import Priority, evaluate, load_agent
from baselines.evaluation.replications import RunPlan, with_interval
from crw_gym import Network


class Unfused:
    """Hides that an agent is one of our policies, so that it is called from Python and not compiled."""

    def __init__(self, agent):
        self.predict = agent.predict


def measure(network):
    return evaluate(Priority(network), network, slots=50_000, replications=20, warmup=2_000)


def test_a_token_is_no_job():
    machine = Network([[-1], [-1]], [[1]], [0.5, 0], routing={0: {1: 1}}, initial=[0, 1], events="exclusive")
    result = measure(machine)
    assert (result.throughput, result.mean_delay) == pytest.approx((0.5 / 1.5, 3), rel=0.02)


def test_callers_who_hang_up_count_in_the_delay_but_not_in_the_throughput():
    """Everybody leaves at rate 1, and 78 slots make a unit of time."""
    result = measure(Network([[-1]], [[1]], [12], capacity=60, abandonment=1, servers=6, events="exclusive"))
    assert result.mean_delay == pytest.approx(78, rel=0.02)
    assert result.throughput + result.loss_rate == pytest.approx(12 / 78, rel=0.02)


def test_a_blocked_arrival_never_entered():
    """With room for one, whoever enters stays for one service, which takes two slots."""
    assert measure(Network([[-1]], [[1]], [1], capacity=1, events="exclusive")).mean_delay == pytest.approx(2, rel=0.02)


def test_stock_is_no_delay_even_if_it_perishes():
    shop = Network(
        [[1, -1], [0, -1]], np.eye(2), [0, 0.2], service_rates=[0.9, 1], capacity=[30, None], abandonment=[0.03, 0]
    )
    result = measure(shop)
    assert result.mean_queues[0] > 10
    assert (result.throughput, result.mean_delay) == pytest.approx((0.2, 1), rel=0.02)


def test_an_order_waits_as_long_as_littles_law_says_of_the_orders():
    env = gym.make("CRW-MakeToStock-v0")
    result = evaluate(load_agent("perturbed-maxweight", env), env, replications=20)
    assert result.mean_delay == pytest.approx(result.mean_queues[2:].sum() / 0.35, rel=0.02)


def test_a_closed_network_has_the_throughput_and_the_time_of_a_cycle():
    result, chances = measure(plain.ROOT / "tests/networks/closed_loop.yaml"), 0.8 ** np.arange(6)
    throughput = (1 - chances[0] / chances.sum()) / 1.8
    assert (result.throughput, result.mean_delay) == pytest.approx((throughput, 5 / throughput), rel=0.01)
    assert result.closed
    assert "mean cycle time 12." in str(result)


def test_a_run_in_which_no_job_leaves_says_so():
    path = plain.ROOT / "tests/networks/closed_loop.yaml"
    assert "no job completed a cycle" in str(evaluate(lambda obs: 0, path, slots=50, replications=2))
    assert "empty" not in str(RunPlan())


@pytest.mark.parametrize("name", ["impatient", "closed_loop", "admission"])
def test_every_way_of_running_counts_the_same(name):
    env = gym.make("CRW-v0", network=plain.ROOT / f"tests/networks/{name}.yaml")
    agent, wrapped = load_agent("maxweight", env), gym.wrappers.TransformReward(env, abs)
    runs = [
        evaluate(*pair, slots=700, replications=3, warmup=9)
        for pair in ((agent, env), (Unfused(agent), env), (agent, wrapped))
    ]
    figures = [(run.throughput, run.mean_delay, run.loss_rate) for run in runs]
    assert figures[0] == figures[1] == figures[2]


@pytest.mark.parametrize(
    ("mean", "ci95", "text"),
    [
        (1.7e-6, 2e-8, "1.700e-06 ± 2.0e-08"),
        (1.7e-6, 3e-5, "1.7e-06 ± 3.0e-05"),
        (0.0123456, 1.2e-6, "0.0123456 ± 1.2e-06"),
        (2.0, 2e-12, "2.000000 ± 2.0e-12"),
        (4.22781, 0.0012, "4.2278 ± 0.0012"),
    ],
)
def test_a_small_number_keeps_its_digits(mean, ci95, text):
    assert with_interval(mean, ci95) == text
