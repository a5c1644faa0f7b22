"""The solver against closed forms, linear programs and published optima, and its refusals and its cache."""

import itertools
import json

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from baselines import evaluate, solve
from baselines.environments import model_for
from baselines.optimum import solver, truncation
from baselines.optimum.store import known_optimum
from crw_gym import Network

QUICK = {"Fig11": 2.8, "Fig11Weighted": 2.8, "Tandem": 26.89, "CrissCrossIL": 0.671, "CrissCrossBM": 2.829}
QUICK |= {"ForkJoin": 5.690}
SLOW = {"NModel": 46.16, "Downlink2": 4.1124, "OnOff2": 19.31}
ONLY_SHIPPED = {"CrissCrossIH": 9.97, "CrissCrossBH": 15.10}


@pytest.mark.parametrize(
    ("name", "cost"), [*QUICK.items(), *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW.items())]
)
def test_known_optima_are_found_and_reached(name, cost):
    solution = solve(f"CRW-{name}-v0")
    assert solution.cost == pytest.approx(cost, rel=1e-3)
    assert solution.bounds[0] <= solution.cost <= solution.bounds[1]
    assert solution.boundary_mass < 1e-4
    assert plain.agrees(evaluate(solution.agent, f"CRW-{name}-v0", slots=300_000, warmup=30_000), solution.cost)


@pytest.mark.parametrize(("name", "cost"), (QUICK | SLOW | ONLY_SHIPPED).items())
def test_the_shipped_optima(name, cost):
    assert known_optimum(model_for(f"CRW-{name}-v0", actions="scores")) == pytest.approx(cost, rel=1e-3)
    assert known_optimum(model_for(f"CRW-{name}-v0", cost_function="quadratic")) is None


def test_the_optimum_of_rybko_stolyar_is_just_below_the_learned_field():
    assert 10.2 < known_optimum(model_for("CRW-RybkoStolyar-v0")) < 10.249


@pytest.mark.parametrize("rate", [0.1, 0.3, 0.5, 0.9])
@pytest.mark.parametrize(("law", "slots"), [("buffered", 4), ("reflected", 1), ("constrained", 1)])
def test_fig11_costs_the_slots_that_a_packet_stays(rate, law, slots):
    assert solve(gym.make("CRW-Fig11Weighted-v0", load=rate, law=law)).cost == pytest.approx(slots * rate, rel=1e-3)


def test_a_capped_m_m_1_has_its_closed_form():
    solution = solve(Network([[-1]], [[1]], [9], service_rates=10, events="exclusive"), max_queue=12)
    mass = 0.9 ** np.arange(13) / (0.9 ** np.arange(13)).sum()
    assert (solution.cost, solution.boundary_mass) == pytest.approx((mass @ np.arange(13), mass[-1]), rel=2e-4)


def test_a_periodic_chain_converges():
    assert solve(Network([[-2]], [[1]], [1]), 6).cost == pytest.approx(1.5, rel=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_the_optimum_matches_the_linear_program_of_a_small_mdp(seed):
    random = np.random.default_rng(seed)
    rates, services, costs = random.uniform(0.1, 0.5, 2), random.uniform(1, 2, 3), random.uniform(1, 3, 2)
    network = Network(
        [[-1, -1, 0], [1, 0, -1]],
        [[1, 0, 0], [0, 1, 1]],
        rates,
        service_rates=services,
        costs=costs,
        events="exclusive",
    )
    states, flows, prices = list(itertools.product(range(5), repeat=2)), [], []
    for x, u in itertools.product(map(np.array, states), plain.controls(network.C)):
        if plain.admissible(network, "buffered", x, u) and plain.next_states(network, x, u).max() <= 4:
            flow = np.zeros(25)
            for move, rate in zip([*np.eye(2), *network.B.T], [*rates, *services * u], strict=True):
                flow[states.index(tuple(np.clip(x + move, 0, 4)))] += rate
                flow[states.index(tuple(x))] -= rate
            flows.append([*flow, 1])
            prices.append(costs @ x)
    expected = optimize.linprog(prices, A_eq=np.transpose(flows), b_eq=[0] * 25 + [1]).fun
    assert solve(network, 4).cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("path", "keywords"), [("relay.yaml", {}), ("repair_shop.yaml", {"cost_function": max})])
def test_simulation_confirms_files_with_routing_links_and_a_users_cost(path, keywords):
    env = gym.make("CRW-v0", network=plain.ROOT / "examples" / path, load=0.5, **keywords)
    solution = solve(env)
    assert plain.agrees(evaluate(solution.agent, env, slots=50_000, warmup=500, replications=20), solution.cost)


def test_avoidable_closed_classes_do_not_keep_the_bounds_apart():
    assert solve(Network([[-1, -1], [0, 1]], [[1, 1]], [0.5, 0])).bounds == pytest.approx((0.5, 0.5))
    assert solve(plain.ROOT / "tests/faults/clockwork.yaml").cost == pytest.approx(1, abs=1e-12)


def test_a_cost_that_depends_on_which_closed_class_is_entered_gets_a_warning():
    stays_for_good = Network([[-1], [0]], [[1]], 0, routing={0: {1: 0.5, None: 0.5}}, initial=[1, 0], costs=[5, 2])
    with pytest.warns(UserWarning, match="never be left"):
        assert solve(stays_for_good).cost == pytest.approx(1, rel=1e-3)


def test_a_chain_too_large_to_factorise_has_its_closed_form():
    solution = solve(Network([[-1]], [[1]], [999], service_rates=1000, events="exclusive"), max_queue=5_000)
    mass = 0.999 ** np.arange(5_001) / (0.999 ** np.arange(5_001)).sum()
    assert solution.bounds[0] <= mass @ np.arange(5_001) <= solution.bounds[1] <= 1.0001 * solution.bounds[0]
    assert solution.boundary_mass == pytest.approx(mass[-1], rel=0.05)


@pytest.mark.parametrize(
    ("name", "caps", "low", "high", "mass"),
    [("Tandem", [131, 24], 26.88556, 26.88825, 5.46e-7), ("NModel", [184, 520], 46.16376, 46.16834, 4.94e-7)],
)
def test_fixed_caps_give_the_bounds_of_plain_value_iteration(name, caps, low, high, mass):
    solution = solve(f"CRW-{name}-v0", caps)
    assert max(low, solution.bounds[0]) <= min(high, solution.bounds[1])
    assert (solution.caps, solution.total_cap) == (tuple(caps), None)
    assert solution.boundary_mass == pytest.approx(mass, rel=0.2)


def test_a_cost_that_has_not_settled_at_the_size_limit_gets_a_warning(monkeypatch):
    monkeypatch.setattr(truncation, "MAX_STATES", 500)
    model = model_for("CRW-Tandem-v0", load=0.91)
    with pytest.warns(UserWarning, match="had not settled"):
        assert solve(model).boundary_mass > 1e-4
    assert known_optimum(model) is None


def test_beyond_its_caps_the_agent_still_drains():
    env = gym.make("CRW-CrissCrossBM-v0")
    agent, (obs, _) = solve(env).agent, env.reset(seed=0, options={"initial_state": [60, 60, 60]})
    for _ in range(5_000):
        obs = env.step(agent.predict(obs)[0])[0]
    assert obs.sum() < 25


@pytest.mark.parametrize(
    ("env", "cap", "words"),
    [("Reentrant6", None, "limit is 10,000,000"), ("Switch8", None, "limit"), ("Tandem", 10**6, "1,000,002,000,001"),
     ("Tandem", [5], r"shape \(1,\)"), ("Tandem", 0, "got 0")],
)  # fmt: skip
def test_refusals(env, cap, words):
    with pytest.raises(ValueError, match=words):
        solve(f"CRW-{env}-v0", cap)


def test_solutions_are_cached_by_problem_and_not_by_name(monkeypatch, cli, tmp_path):
    text = "queues: {NAME: {arrival_rate: 0.31}}\nactivities: {go: {from: NAME, to: exit, rate: 0.5}}"
    (tmp_path / "a.yaml").write_text(text.replace("NAME", "a"))
    (tmp_path / "b.yaml").write_text(text.replace("NAME", "b"))
    assert "vs optimum" not in cli("evaluate", tmp_path / "b.yaml")[1]
    cost = json.loads(cli("solve", tmp_path / "a.yaml", "--json")[1])["cost"]
    assert cost == pytest.approx(0.31 * 0.69 / 0.19, rel=1e-3)
    monkeypatch.setattr(solver, "_solve_with_growing_caps", None)
    assert solve(tmp_path / "b.yaml").cost == cost
    assert "vs optimum" in cli("evaluate", tmp_path / "b.yaml")[1]
    assert "vs optimum" not in cli("evaluate", tmp_path / "b.yaml", "--load", 0.3)[1]
