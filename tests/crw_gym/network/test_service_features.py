"""Periods, shifts, non-preemptive resources, waiting costs and `abandon_to`: their files, their errors and the load."""

import itertools
import pickle

import numpy as np
import plain
import plain_extended
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from crw_gym import Network, load_network
from crw_gym.network.catalogue import CATALOGUE

STORED = plain.ROOT / "tests/stored/network-3.yaml"
CENTRE = Network(
    [[-1], [0]],
    [[1]],
    {0: {"day": np.array([20, 45, 50, 30])}},
    service_rates=10,
    events="exclusive",
    modes={"day": {"periods": 4, "length": 2}},
    costs=0,
    waiting_cost=[30, 5],
    capacity=[40, 30],
    abandonment=[6, 2],
    abandon_to={"Q1": "Q2", 1: 0},
    servers={"day": (3, 5, 6, 4)},
    preemptive=False,
)


def test_a_stored_file_of_format_3_opens_and_is_written_the_same_again(tmp_path):
    network = load_network(STORED)
    network.save(tmp_path / "again.yaml")
    assert network == CENTRE == pickle.loads(pickle.dumps(network))
    assert (tmp_path / "again.yaml").read_text() == STORED.read_text()
    assert (network.servers.tolist(), network.shifts[0].values, dict(network.abandon_to)) == (
        [6],
        (3, 5, 6, 4),
        {0: 1, 1: 0},
    )


@pytest.mark.parametrize(
    "change", [{"servers": 6}, {"preemptive": True}, {"waiting_cost": 30}, {"abandon_to": {0: 1}}], ids=str
)
def test_each_key_makes_another_network(change):
    assert CENTRE.replace(**change) != CENTRE


@given(plain_extended.networks(), st.sampled_from(["yaml", "json"]))
def test_any_mixture_is_saved_whole(tmp_path_factory, network, suffix):
    network.save(path := tmp_path_factory.mktemp("saved") / f"net.{suffix}")
    assert load_network(path) == network
    assert load_network(path).modes == network.modes


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("50, 30]", "50]", "line 6, queues.calls.arrival_rate.day: .*3 values, but 'day' has 4 periods"),
        ("6, 4]", "6, 4, 1]", "line 11, resources.desk.servers.day: .*5 values, but 'day' has 4 periods"),
        ("45, 50", "45, many", "line 6, .*'many' is not a number"),
        ("5, 6, 4]", "5.5, 6, 4]", "line 11, .*in period '1' must be a whole number"),
        ("[3, 5, 6, 4]", "[0, 0, 0, 0]", "line 11, .*always 0"),
        ("{day: [3, 5, 6, 4]}", "[3, 5, 6, 4]", "line 11, .*names no mode"),
        (
            "observed: true",
            "observed: false",
            "line 11, resources.desk.servers: .*hidden mode 'day'.*Make the mode observed",
        ),
        (
            "abandon_to: redial",
            "abandon_to: redail",
            "line 6, queues.calls.abandon_to: Unknown queue 'redail'.*'redial'",
        ),
        ("abandon_to: redial", "abandon_to: calls", "line 6, .*abandons to itself"),
        ("waiting_cost: 30", "waiting_cost: -1", "line 6, queues.calls.waiting_cost: .*not negative"),
        ("preemptive: false", "preemptive: never", "line 11, .*true or false"),
        ("periods: 4", "periods: 10001", "line 4, modes.day.periods: .*at most 10,000"),
        ("length: 2, ", "", "line 4, .*`periods` and `length` together"),
        ("length: 2", "length: 1e-9", "line 4, modes.day.length: .*less than one slot"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_the_line_and_the_remedy(tmp_path, old, new, words):
    (path := tmp_path / "net.yaml").write_text(STORED.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=rf"net\.yaml: {words}"):
        load_network(path)


def test_a_dispatcher_has_no_shifts_and_no_service_to_interrupt():
    router = {"B": [[1]], "C": [[1]], "arrival_rates": 0, "idle": False, "modes": {"day": {"periods": 2, "length": 3}}}
    with pytest.raises(ValueError, match="let its rates depend on the mode"):
        Network(**router, servers={"day": [1, 0]})
    with pytest.raises(ValueError, match="no service to interrupt"):
        Network(**router, preemptive=False)


@given(st.integers(0, 2**32))
def test_the_load_with_shifts_is_that_of_the_best_control_in_each_period(seed):
    random = np.random.default_rng(seed)
    C, roster = random.random((3, 3)) < 0.5, random.integers(0, 3, (3, 3))
    C[random.integers(3, size=3), range(3)], roster[:, 0] = True, random.integers(1, 4, 3)
    rates = random.choice([0.2, 0.5], (3, 3)) if seed % 2 else np.full((3, 3), 0.4)
    arrivals, modes = random.uniform(0.05, 0.3, 3), {"day": {"periods": 3, "length": 5}}
    by_period = {name: [{"day": row} for row in rows] for name, rows in (("service_rates", rates), ("servers", roster))}
    network = Network(-np.eye(3), C, arrivals, modes=modes, **by_period)
    # The variables are ρ, and the share of each period for which each of its controls runs.
    pairs = [
        (t, np.array(u))
        for t in range(3)
        for u in itertools.product(range(4), repeat=3)
        if (C @ u <= roster[:, t]).all()
    ]
    served = np.transpose([np.zeros(3), *(u * rates[:, t] / 3 for t, u in pairs)])
    busy = [[-1, *(t == period for t, _ in pairs)] for period in range(3)]
    best = optimize.linprog(np.eye(1 + len(pairs))[0], busy, np.zeros(3), served, arrivals)
    assert network.loading.load == pytest.approx(best.fun, rel=1e-6)
    assert not network.loading.estimated


def test_the_load_of_ten_thousand_periods_is_exact():
    random = np.random.default_rng(0)
    forecast, roster = random.uniform(0, 1, 10_000), random.integers(0, 9, 10_000)
    modes = {"week": {"periods": 10_000, "length": 3}}
    network = Network([[-1]], [[1]], {"week": forecast}, service_rates=0.2, modes=modes, servers={"week": roster})
    assert network.loading == (pytest.approx(forecast.mean() / (0.2 * roster.mean())), (0,), False)


def test_work_after_the_end_of_a_shift_can_carry_a_load_above_1():
    # The server is on duty for 10 slots in 20, and then still finishes its packet: 2 completions per cycle, not 1.
    modes = {"day": {"periods": 2, "length": 10}}
    network = Network([[-1]], [[1]], 0.06, service_rates=0.1, modes=modes, servers={"day": [1, 0]})
    held = network.replace(preemptive=False)
    assert (network.load, network.overloaded) == (pytest.approx(1.2), True)
    assert (held.loading.estimated, held.overloaded, held.at_load(2.1).overloaded) == (True, False, True)


def test_packets_that_abandon_for_another_queue_must_be_served_there():
    ripening = Network([[0], [-1]], [[1]], [0.3, 0], service_rates=0.25, abandonment=[0.1, 0], abandon_to={0: 1})
    assert (ripening.load, ripening.overloaded, dict(ripening.starved)) == (pytest.approx(1.2), True, {})
    assert ripening.bounded.tolist() == [True, False]
    assert not ripening.replace(capacity=[None, 5]).overloaded
    retrials = ripening.replace(abandonment=0.1, abandon_to={0: 1, 1: 0})
    assert (retrials.overloaded, retrials.bounded.tolist()) == (True, [False, False])


def test_a_load_of_1_is_overload_if_the_shifts_are_random():
    roster = Network([[-1]], [[1]], 1, modes={"staff": {"cycle": {"off": 1, "on": 1}}}, servers={"staff": [0, 2]})
    failures = roster.replace(modes={"staff": {"draw": {"off": 0.5, "on": 0.5}}})
    assert (roster.load, roster.overloaded, failures.load, failures.overloaded) == (1, False, 1, True)


def test_the_load_is_an_estimate_if_a_token_can_wait_for_a_held_server():
    # While the token is away at the second server, the first may start a long job of the last queue.
    B, C = [[-1, 0, 0], [-1, 1, 0], [1, -1, 0], [0, 0, -1]], [[1, 0, 1], [0, 1, 0]]
    loop = Network(B, C, [0.45, 0, 0, 0.045], service_rates=[1, 1, 0.1], initial={1: 1}, events="exclusive")
    assert [loop.replace(preemptive={r: False}).loading.estimated for r in (0, 1)] == [True, False]
    assert not CATALOGUE["CRW-Polling-v0"].network.replace(preemptive=False).loading.estimated


@pytest.mark.parametrize(
    "B",
    [
        [[1, 0], [0, -1], [0, -1]],  # orders take the stock once it has ripened
        [[1, -1, 0], [0, 0, -1], [0, -1, 0]],  # they take fresh stock, and what has perished is thrown away
    ],
)
def test_stock_that_abandons_for_another_queue_is_still_stock(B):
    network = Network(B, np.eye(len(B[0])), [0, 0, 0.2], abandonment={0: 0.1}, abandon_to={0: 1})
    assert network.holds_jobs.tolist() == [False, False, True]


def test_the_service_ids_have_their_published_form():
    bank2, bank13, wards = (CATALOGUE[f"CRW-{name}-v0"].network for name in ("Bank2", "Bank13", "Overflow5"))
    assert bank2 == load_network(plain.ROOT / "tests/networks/bank.yaml")
    assert (round(bank13.load, 3), bank13.servers.sum(), bank13.num_activities) == (0.95, 367, 40)
    assert wards.load == pytest.approx(5 * 14 / 0.25 / 315)
    assert sorted(wards.activity_costs) == [0] * 5 + [30] * 5 + [35] * 10
