"""The solver's answer holds for the real network, and not only for its truncation, or else comes with a warning."""

import json
from pathlib import Path

import numpy as np
import plain
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import evaluate, solve
from baselines.environments import model_for, problem_key
from baselines.infrastructure.archive import write_archive
from baselines.optimum import store, truncation
from baselines.optimum.initial_state import reduced_initial_state
from baselines.optimum.transitions import Transitions
from crw_gym import Network, load_network
from crw_gym.jit import cache_folder
from crw_gym.network.description import digest
from crw_gym.network.files.reading import from_document

FILES = Path(__file__).parent / "networks"
M_M_1 = Network([[-1]], [[1]], [0.8], events="exclusive")
TWO_QUEUES = Network([[-1, 0], [0, -1]], [[1, 0], [0, 1]], [0.6, 0.5], events="exclusive")
POLLING, WAREHOUSE = load_network(FILES / "polling.yaml"), load_network(FILES / "full_warehouse.yaml")


def verified_cost(network, max_queue=None, **keywords):
    solution = solve(model_for(network, **keywords), max_queue)
    assert solution.verified
    assert solution.bounds[0] <= solution.cost <= solution.bounds[1]
    return solution.cost


def exclusive(queues, activities, non_idling=()):
    """A network from the YAML of its queues and activities."""
    document = {"events": "exclusive", "queues": yaml.safe_load(queues), "activities": yaml.safe_load(activities)}
    document["resources"] = {f"for {name}": {"activities": [name], "idle": False} for name in non_idling}
    return from_document(document)


def reduced(network):
    return reduced_initial_state(Transitions(model_for(network))).tolist()


def test_a_full_warehouse_costs_the_same_as_an_empty_one():
    assert verified_cost(WAREHOUSE) == pytest.approx(15.483, rel=2e-4)
    assert verified_cost(WAREHOUSE, 20) == verified_cost(WAREHOUSE.replace(initial=0), 20)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(0, 10**6), st.integers(0, 3), st.integers(0, 3))
def test_backlogs_are_dropped_and_tokens_are_kept(a, b, at_a, at_b):
    lengths = reduced(POLLING.replace(initial=[a, b, 1 + at_a, at_b]))
    assert max(lengths[:2]) < 10
    assert sum(lengths[2:]) == 1 + at_a + at_b


def test_a_token_that_can_be_thrown_away_is_kept():
    network = exclusive(
        "{jobs: {arrival_rate: 0.5, initial: 90}, up: {initial: 1, cost: 0.1}}",
        "{work: {from: [jobs, up], to: {up: 1}}, scrap: {from: up, to: exit}}",
    )
    assert verified_cost(network) == pytest.approx(1 + 0.1, rel=5e-4)


def test_a_backlog_that_cannot_come_back_does_not_count():
    network = Network([[-1, 0], [0, -1]], [[1, 0], [0, 1]], [0, 0.5], events="exclusive", initial=[300, 0])
    assert reduced(network) == [300, 0]
    assert verified_cost(network) == pytest.approx(1, rel=5e-4)


@pytest.mark.parametrize(("initial", "cost"), [(450, 2), (451, 3)])
def test_pairs_leave_an_odd_packet_behind(initial, cost):
    pairs = Network([[-2]], [[1]], [0.5], arrival_batch={0: 2}, events="exclusive", initial=initial)
    assert verified_cost(pairs) == pytest.approx(cost, rel=5e-4)


def test_a_part_without_a_partner_stays():
    activities = "{come: {to: [a, b], rate: 0.5}, join: {from: [a, b], to: exit}}"
    assert verified_cost(exclusive("{a: {initial: 7}, b: {}}", activities, ["come"])) == pytest.approx(9, rel=5e-4)


def test_the_polling_optimum_is_found_and_reached_from_a_backlog():
    network = POLLING.replace(initial=[200, 0, 0, 1])
    assert verified_cost(network) == pytest.approx(2.25, rel=2e-4)
    assert plain.agrees(evaluate(solve(network).agent, network, slots=50_000, warmup=10_000), 2.25)


def test_a_repair_does_not_wait_for_room_at_a_cap():
    assert verified_cost(FILES / "breakdowns.yaml") == pytest.approx(1.75, rel=2e-4)
    routed = exclusive(
        "{jobs: {}, up: {initial: 1, cost: 0}, stuck: {}}",
        "{come: {to: jobs, rate: 0.5}, work: {from: [jobs, up], to: {up: 10/11, stuck: 1/11}, rate: 1.1}, "
        "repair: {from: stuck, to: [jobs, up], rate: 0.5}}",
        ["come"],
    )
    assert verified_cost(routed) == pytest.approx(1.75, rel=2e-4)


@pytest.mark.parametrize(("level", "penalty"), [(50, 1e5), (100, 1e10), (150, 1e15)])
def test_penalties_and_losses_far_out_have_their_closed_forms(level, penalty):
    cost = verified_cost(M_M_1, cost_function=lambda x: x[0] + penalty * (x[0] > level))
    assert cost == pytest.approx(4 + penalty * 0.8 ** (level + 1), rel=5e-4)
    mass = 0.8 ** np.arange(level + 1) / (0.8 ** np.arange(level + 1)).sum()
    cost = verified_cost(M_M_1.replace(capacity=level, loss_cost=penalty))
    assert cost == pytest.approx(mass @ np.arange(level + 1) + penalty * 0.8 * mass[-1], rel=5e-4)


@pytest.mark.parametrize(("first", "second"), [(0, 24), (15, 12)])
def test_a_penalty_on_one_queue_or_on_both_together(first, second):
    cost = verified_cost(TWO_QUEUES, cost_function=lambda x: x.sum() + 1e6 * (x[0] >= first and x[1] >= second))
    assert cost == pytest.approx(1.5 + 1 + 1e6 * 0.6**first * 0.5**second, rel=5e-4)


def test_cheaper_states_beyond_the_first_caps_are_found():
    def below_safety_stock(x):
        return 0.1 * x[0] + 4 * x[1] + 50 * (x[0] < 40)

    path = plain.ROOT / "tests/networks/make_to_stock.yaml"
    wide = verified_cost(path, [80, 30], cost_function=below_safety_stock)
    assert wide < 10
    assert verified_cost(path, cost_function=below_safety_stock) == pytest.approx(wide, rel=5e-4)


def test_a_larger_truncation_finds_a_lot_size_that_the_first_has_no_room_for():
    """Small lots do not pay for their set-up, so under a low cap the policy buys everything and keeps no stock."""
    network = exclusive(
        "{stock: {cost: 0.1}, orders: {arrival_rate: 0.5, cost: 10}, idle: {initial: 1, cost: 0}, busy: {cost: 5}}",
        "{start: {from: idle, to: busy, rate: 5, cost: 25}, stop: {from: busy, to: idle, rate: 5}, "
        "make: {from: busy, to: {busy: 1}, rate: 5}, sell: {from: [stock, orders], to: exit, rate: 5}, "
        "buy: {from: orders, to: exit, rate: 5, cost: 4}}",
    )
    network = network.replace(B=network.B + np.outer([1, 0, 0, 0], [0, 0, 1, 0, 0]))  # `make` also adds to the stock
    assert verified_cost(network, [4, 8, 1, 1]) == pytest.approx(0.5 * 4 + 10 * 0.1 / 0.9, rel=5e-4)
    assert 3.1 > verified_cost(network) == pytest.approx(verified_cost(network, [40, 8, 1, 1]), rel=5e-4)


def test_fixed_caps_that_hide_a_penalty_get_a_warning():
    with pytest.warns(UserWarning, match="Raise max_queue"):
        assert not solve(model_for(M_M_1, cost_function=lambda x: x[0] + 1e5 * (x[0] > 50)), 49).verified


def test_a_cost_function_that_fails_far_out_is_solved():
    table = np.arange(2_000.0)
    assert verified_cost(M_M_1, cost_function=lambda x: table[int(x[0])]) == pytest.approx(4, rel=5e-4)


@pytest.mark.filterwarnings("always:.*could not be verified")
def test_an_unverified_cost_is_not_shown_as_the_optimum(monkeypatch, cli, tmp_path):
    network = M_M_1.replace(arrival_rates=[0.79])
    network.save(path := tmp_path / "queue.yaml")
    with monkeypatch.context() as patch:
        patch.setattr(store, "save", lambda *_: None)
        (cap,) = solve(network).caps
    monkeypatch.setattr(truncation, "MAX_STATES", cap + 1)
    with pytest.warns(UserWarning, match="could not be verified"):
        assert not solve(network).verified
    assert store.known_optimum(model_for(network)) is None
    (_, text, warning), data = cli("solve", path), json.loads(cli("solve", path, "--json")[1])
    assert "verified" in warning
    assert "unverified estimate" in text
    assert "optimal cost" not in text
    assert data["verified"] is False


def test_what_a_release_cached_is_not_trusted():
    model = model_for(M_M_1.replace(arrival_rates=[0.25]))
    record = {"figures": np.array([9.0, 9, 9, 0]), "caps": np.array([1]), "table": np.zeros((2, 1), np.uint16)}
    for method in (1, 2):
        path = cache_folder("optima") / f"{digest([method, problem_key(model), None])}.zip"
        write_archive(path, {"kind": "optimum"}, record)
    assert store.known_optimum(model) is None
    assert solve(model).cost == pytest.approx(1 / 3, rel=5e-4)
