"""The solver and the baselines on networks with shifts, held servers, waiting costs and large pools."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import CMu, Priority, evaluate, load_agent, solve, steady_state
from baselines.environments import model_for
from baselines.optimum import transitions
from baselines.optimum.boundary import Boundary
from baselines.optimum.truncated_solution import TruncatedSolution
from crw_gym import Network

FILES = plain.ROOT / "tests/networks"
# Each cost was computed apart from this package, from the file's Markov chain or from a closed form.
COSTS = {
    "no_preemption": ("cmu", 4.5333),
    "slow_server": ("optimal", 2.4040),
    "waiting_only": ("mu-maxweight", 9.0076),
    "shifts": ("maxweight", 3.6445),
    "worsening": ("priority", 3.6741),
    "polling": ("optimal", 2.25),
    "bank": ("optimal", 85.786),
}
EACH_FILE = [pytest.param(name, marks=[pytest.mark.slow] * (name in ("bank", "slow_server"))) for name in COSTS]


@pytest.mark.parametrize("name", EACH_FILE)
def test_each_reference_agent_is_optimal_and_costs_what_it_should(name):
    path, (agent, cost) = FILES / f"{name}.yaml", COSTS[name]
    assert solve(path).cost == pytest.approx(cost, rel=1e-4)
    slots = 2_000_000 if name == "bank" else 120_000
    assert plain.agrees(evaluate(load_agent(agent, path), path, slots=slots, warmup=slots // 10), cost)


@pytest.mark.slow
@pytest.mark.parametrize("name", COSTS)
def test_steady_state_finds_each_cost(name):
    path, (agent, cost) = FILES / f"{name}.yaml", COSTS[name]
    assert plain.agrees(steady_state(load_agent(agent, path), path), cost)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "cost"), [([0, 1, 2], 89.489), ([0, 2, 1], 92.713)])
def test_the_banks_fixed_priorities(order, cost):
    assert plain.agrees(steady_state(Priority("CRW-Bank2-v0", order), "CRW-Bank2-v0"), cost)


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_priority_orders_reach_the_optimum_over_all_controls(seed):
    random = np.random.default_rng(seed)
    network = Network(
        -np.eye(2)[:, [0, 0, 1, 1]],
        np.eye(2)[:, [0, 1, 0, 1]],
        random.uniform(1, 3, 2),
        service_rates=random.uniform(0.2, 2, 4),
        events="exclusive",
        servers=random.integers(2, 4, 2),
        capacity=6,
        **{key: random.uniform(0, 2, 2) for key in ("costs", "waiting_cost", "abandonment", "loss_cost")},
        activity_costs=random.uniform(0, 1, 4),
    )
    costs = {}
    for few in (0, 1_000):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(transitions, "_FEW_CONTROLS", few)
            listed = transitions.Transitions(model_for(network))
        costs[listed.vertices] = TruncatedSolution(listed, Boundary(np.array([6, 6])), lambda *_: None).cost
    assert costs[True] == pytest.approx(costs[False], rel=2e-4)


def test_a_queue_without_a_holding_cost_is_weighed_by_what_waiting_costs():
    keywords = {"costs": 0, "waiting_cost": [2, 1], "abandonment": [0, 0.1]}
    for loss_cost, first in [(5, [1, 0]), (15, [0, 1])]:
        network = Network(-np.eye(2), [[1, 1]], 0.1, service_rates=0.5, loss_cost=loss_cost, **keywords)
        assert (
            CMu(network).control([3, 3]).tolist()
            == load_agent("mu-maxweight", network).control([3, 3]).tolist()
            == first
        )
