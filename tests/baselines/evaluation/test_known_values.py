"""`evaluate` against closed forms, published figures, and values from a separate implementation of the model."""

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import Priority, evaluate, load_agent
from baselines.agents.names import PAPER
from crw_gym import Network

RATES = [0.1, 0.3, 0.5, 0.7, 0.9]
FIG11 = [
    *(("Fig11", name, [0.4125, 1.4269, 5.6176, 9.5751, 10.5875]) for name in PAPER),
    *(("Fig11", f"{name}:ties=serve", [0.4371, 1.6658, 3.7455, 5.5854, 6.5875]) for name in PAPER),
    *(("Fig11", f"{name}:ties=random", [0.7230, 2.5671, 5.5488, 9.2849, 11.5092]) for name in PAPER),
    ("Fig11Weighted", "maxweight", [0.4125, 1.4384, 8.0588, 13.5742, 14.5875]),
    ("Fig11Weighted", "mu-maxweight", [0.4125, 1.4450, 10.6290, 16.3753, 18.1875]),
    ("Fig11Weighted", "h-maxweight-exp", [0.4125, 1.4450, 12.7322, 20.3750, 22.1875]),
    ("Fig11Weighted", "h-maxweight-log", [0.4125, 1.4450, 12.7322, 20.3750, 22.1875]),
]
SIMULATED = [
    ("Tandem", "maxweight", 29.8, 0.1),
    ("Tandem", "mu-maxweight", 35.5, 0.1),
    ("Tandem", "h-maxweight-exp:h0=fluid,theta=1", 364, 5),
    ("Tandem", "h-maxweight-exp:h0=fluid,theta=3", 32.1, 0.2),
    ("Tandem", "h-maxweight-exp:h0=fluid,theta=10", 29.5, 0.1),
    ("Tandem", "mu-maxweight:h0=fluid,theta=0.1", 37.6, 0.1),
    *(("Tandem", f"mu-maxweight:h0=fluid,theta={theta}", 29.7, 0.1) for theta in (1, 3, 10)),
    *(("CrissCrossIL", name, 0.711, 0.001) for name in ("maxweight", "mu-maxweight")),
    *(("CrissCrossBM", name, 3.31, 0.01) for name in ("maxweight", "mu-maxweight")),
    ("CrissCrossIH", "maxweight", 11.18, 0.06),
    ("CrissCrossIH", "mu-maxweight", 11.19, 0.06),
    ("CrissCrossBH", "maxweight", 20.2, 0.1),
    ("CrissCrossBH", "mu-maxweight", 20.3, 0.1),
    ("RybkoStolyar", "maxweight", 12.39, 0.06),
    ("RybkoStolyar", "mu-maxweight", 12.67, 0.06),
    ("Reentrant6", "maxweight", 23.0, 0.3),
    ("Reentrant6", "mu-maxweight", 24.0, 0.4),
    ("Reentrant9", "maxweight", 48.6, 0.6),
    ("Reentrant9", "mu-maxweight", 50.5, 0.6),
    ("Reentrant6", "priority", 14.28, 0.07),
    ("Reentrant9", "priority", 23.36, 0.10),
    ("Reentrant12", "priority", 31.85, 0.14),
    ("Reentrant15", "priority", 41.5, 0.2),
    ("Reentrant18", "priority", 50.5, 0.3),
    ("Reentrant21", "priority", 60.3, 0.5),
]


def run(name, spec, keywords=None, **protocol):
    env = gym.make(f"CRW-{name}-v0", **keywords or {})
    return evaluate(load_agent(spec, env), env, **protocol)


@pytest.mark.parametrize(("name", "spec", "costs"), FIG11)
def test_the_exact_costs_on_fig11(name, spec, costs):
    for rate, cost in zip(RATES, costs, strict=True):
        result = run(name, spec, {"load": rate}, slots=20_000, warmup=5_000, replications=30)
        assert plain.agrees(result, cost)
        assert (result.diverging, result.settled) == (False, True)


def test_logarithmic_h_maxweight_is_stable_but_costly_for_small_theta():
    result = run("Fig11Weighted", "h-maxweight-log:theta=1", {"load": 0.9}, warmup=100_000)
    assert plain.agrees(result, 296.19, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "spec", "cost", "error"), SIMULATED)
def test_simulated_costs(name, spec, cost, error):
    slots, replications = 4_000_000 if name == "Reentrant21" else 2_500_000, 25 if error > 0.1 else 12
    result = run(name, spec, slots=slots, warmup=500_000, replications=replications)
    assert plain.agrees(result, cost, error)
    assert not result.diverging


@pytest.mark.parametrize(
    ("name", "spec", "load"),
    [
        *((name, spec, 0.9) for name, spec, *_ in FIG11 + SIMULATED),
        ("Fig11Weighted", "h-maxweight-log:theta=1", 0.9),
        *((f"Reentrant{k}", "mu-maxweight", 0.9) for k in (15, 21)),
    ],
)
def test_no_stable_policy_is_flagged_in_a_default_run(name, spec, load):
    assert not run(name, spec, {"load": load}).diverging


@pytest.mark.parametrize(
    ("name", "spec", "keywords"),
    [
        ("Fig11Weighted", "h-maxweight-exp:theta=1", {"load": 0.7}),
        ("Fig11Weighted", "h-maxweight-exp:theta=1", {"load": 0.9}),
        ("Tandem", "h-maxweight-exp:h0=fluid,theta=0.1", {}),
        ("RybkoStolyar", "priority:order=1,3", {}),
    ],
)
@pytest.mark.parametrize("protocol", [{}, {"slots": 200_000, "replications": 10, "warmup": 50_000}])
def test_unstable_policies_are_flagged(name, spec, keywords, protocol):
    result = run(name, spec, keywords, **protocol)
    assert result.diverging
    assert "diverging" in str(result)


def test_a_slow_divergence_is_unsettled_at_first_and_flagged_later():
    short, long = (run("Tandem", "h-maxweight-exp", slots=slots) for slots in (10_000, 100_000))
    assert (short.settled, long.diverging) == (False, True)


def test_a_run_that_is_too_short_says_so():
    result = run("Reentrant9", "maxweight")
    assert (result.diverging, result.settled) == (False, False)
    assert "not settled" in str(result)


@pytest.mark.parametrize("rate", RATES)
def test_the_papers_four_policies_follow_one_trajectory_under_all_three_laws(rate):
    runs = [run("Fig11", name, {"load": rate, "law": law}, replications=3) for name in PAPER for law in plain.LAWS]
    assert len({(*result.costs, *result.mean_queues) for result in runs}) == 1


def evaluate_priority(network):
    env = gym.make("CRW-v0", network=network)
    return evaluate(Priority(env), env, slots=100_000, warmup=2_000)


def test_geo_geo_1():
    assert plain.agrees(evaluate_priority(Network([[-1]], [[1]], [0.3], service_rates=0.4)), 0.3 * 0.7 / 0.1)


def test_m_m_1():
    assert plain.agrees(evaluate_priority(Network([[-1]], [[1]], [4], service_rates=5, events="exclusive")), 0.8 / 0.2)


def test_poisson_arrivals_at_a_certain_server():
    assert plain.agrees(evaluate_priority(Network([[-1]], [[1]], [0.8], arrivals="poisson")), 0.8 + 0.8**2 / (2 * 0.2))


def test_a_jackson_network_with_feedback():
    routing = {0: {1: 0.6, 2: 0.4}, 1: {0: 0.3, None: 0.7}, 2: {2: 0.5, None: 0.5}}
    P, outside, rates = np.array([[0, 0.6, 0.4], [0.3, 0, 0], [0, 0, 0.5]]), [1, 0.2, 0], np.array([2, 1.5, 2])
    busy = np.linalg.solve(np.eye(3) - P.T, outside) / rates
    network = Network(-np.eye(3), np.eye(3), outside, service_rates=rates, events="exclusive", routing=routing)
    assert network.load == pytest.approx(busy.max())
    assert evaluate_priority(network).mean_queues == pytest.approx(busy / (1 - busy), rel=0.015)
