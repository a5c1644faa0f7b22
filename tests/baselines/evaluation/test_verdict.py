"""Runs are called diverging or settled only where queueing theory says that they are."""

import numpy as np
import pytest

from baselines import MaxWeight, Priority, evaluate, load_agent, steady_state
from baselines.evaluation.steady import StoppingRule
from crw_gym import Network


def queue(load, **keywords):
    return Network([[-1]], [[1]], [load], events="exclusive", **keywords)


def runs(network, seeds, **plan):
    agent = Priority(network)
    return [evaluate(agent, network, seed=seed, **plan) for seed in range(seeds)]


@pytest.mark.parametrize("load", [1, 1.005])
def test_an_overloaded_queue_never_settles(load):
    with pytest.warns(UserWarning, match="no policy"):
        results = [*runs(queue(load), 5, replications=5), steady_state(Priority(queue(load)), queue(load))]
    assert all(result.diverging and not result.settled for result in results)


def test_a_queue_at_the_edge_of_stability_does_not_settle():
    assert not any(result.settled for n in (1, 2, 5, 40) for result in runs(queue(0.9999), 25, replications=n))
    assert not StoppingRule(max_slots=10**7).run(Priority(queue(0.9999)), queue(0.9999)).settled


def test_a_default_run_is_settled_only_where_it_is_long_enough():
    heavy, light = runs(queue(0.95), 20), runs(queue(0.7), 20)
    assert not any(result.settled or result.diverging for result in heavy)
    assert sum(result.settled and abs(result.mean_cost - 7 / 3) < result.ci95 for result in light) >= 16
    assert "steady_state" in str(heavy[0])
    assert not evaluate(load_agent("trained-field", "CRW-Tandem-v0"), "CRW-Tandem-v0").settled


@pytest.mark.slow
@pytest.mark.parametrize("replications", [1, 2, 3, 5])
def test_a_stable_run_with_few_replications_settles_and_does_not_diverge(replications):
    assert not any(result.diverging for result in runs(queue(0.99), 50, replications=replications))
    assert sum(result.settled for result in runs(queue(0.5), 20, replications=replications, slots=50_000)) >= 17


@pytest.mark.parametrize(
    ("name", "spec"),
    [("Tandem", "h-maxweight-exp"), ("NModel", "cmu"), ("RybkoStolyar", "priority:order=1,3"), ("Fig11", "priority")],
)
def test_an_unstable_policy_is_stopped_early(name, spec):
    result = steady_state(load_agent(spec, f"CRW-{name}-v0"), f"CRW-{name}-v0")
    assert (result.diverging, result.settled, result.precise, result.slots < 3e7) == (True, False, False, True)


def test_a_starved_queue_does_not_hide_behind_a_busy_one():
    network = Network(-np.eye(2), np.eye(2), [0.85, 2e-5], events="exclusive")
    assert not StoppingRule(max_slots=10**7).run(MaxWeight(network, [1, 0]), network).settled


def test_a_queue_that_cannot_grow_never_diverges():
    assert not any(result.diverging or result.settled for result in runs(queue(2, capacity=10**6), 2))
    full = queue(2, capacity=3_000)
    assert steady_state(Priority(full), full).mean_cost == pytest.approx(2_999, abs=0.1)


@pytest.mark.parametrize(("day", "settled"), [(70, True), (6_000, False)])
def test_a_rush_hour_is_no_divergence(day, settled):
    hours = {"hour": {"cycle": {"day": day, "night": 2 * day}}}
    network = Network([[-1]], [[1]], [{"hour": {"day": 0.9, "night": 0.1}}], service_rates=0.5, modes=hours)
    result = evaluate(Priority(network), network, slots=21_000 if settled else 5_000)
    assert (result.diverging, result.settled) == (False, settled)
    fine = steady_state(Priority(network), network)
    whole_days = evaluate(Priority(network), network, slots=3 * day * (20_000 // day), warmup=3 * day)
    assert fine.precise
    assert fine.mean_cost == pytest.approx(whole_days.mean_cost, abs=2 * whole_days.ci95 + fine.ci95)
