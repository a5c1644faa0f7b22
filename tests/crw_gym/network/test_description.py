import copy
import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from crw_gym import Network

TANDEM = {"B": [[-1, 0], [1, -1]], "C": [[1, 0], [0, 1]], "arrival_rates": [0.5, 0]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"B": [-1, 0]}, r"shape \(2,\)"),
        ({"B": [[-1, 0], [1]]}, "rows of equal length"),
        ({"B": [[-1, 0.5], [1, -1]]}, r"B\[0, 1\] is 0.5"),
        ({"B": np.zeros((2_001, 2))}, "2,000 queues"),
        ({"C": [[1, 0, 0]]}, r"\(1, 3\)"),
        ({"C": [[2, 0]]}, r"C\[0, 0\] is 2"),
        ({"arrival_rates": [0.5]}, r"got shape \(1,\)"),
        ({"arrival_rates": [-0.1, 0]}, "-0.1"),
        ({"arrival_rates": [np.nan, 0]}, "nan"),
        ({"arrival_rates": [1.5, 0]}, "1.5.*poisson"),
        ({"service_rates": 1.25}, "1.25.*exclusive"),
        ({"costs": [1, np.inf]}, "inf"),
        ({"events": "exclusiv"}, "Did you mean 'exclusive'"),
        ({"routing": {0: {1: 0.5}}}, "sum to 0.5"),
        ({"routing": {0: {7: 1}}}, "got 7"),
        ({"queue_names": ["a", "a"]}, "'a' twice"),
        ({"capacity": {"Q3": 1}}, "Unknown queue 'Q3'"),
        ({"servers": [1, 1, 1]}, "one number per resource"),
        ({"idle": "no"}, "True or False"),
        ({"C": [[1, 1], [0, 0]], "idle": False}, "no activity to run"),
        ({"B": [[-3, 0], [1, -1]], "capacity": 2}, "needs 3 packets from"),
        ({"events": "exclusive", "abandonment": 1}, "no capacity"),
        ({"events": "exclusive", "modes": {"m": {"cycle": {"a": 0.1}}}}, "less than one slot.*0.4"),
        ({"events": "exclusive", "modes": {"m": {"moves": {"a": {"a": 1}}}}}, "staying has none"),
        ({"modes": {k: {"draw": {"a": 1}} for k in range(1_001)}}, "limit is 1,000"),
        ({"modes": {"m": {"cycle": dict.fromkeys(range(101), 1)}}}, "from 1 to 100"),
        ({"mix": {0: dict.fromkeys(range(1, 126), 0.008)}}, "limit is 100"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        Network(**TANDEM | change)


def test_a_network_is_immutable_and_owns_its_arrays():
    rates = np.array([0.5, 0])
    network = Network(**TANDEM | {"arrival_rates": rates})
    rates[0] = 0.9
    for twin in (network, pickle.loads(pickle.dumps(network)), copy.deepcopy(network)):
        assert twin == Network(**TANDEM) != network.replace(costs=2)
        with pytest.raises(AttributeError, match="replace"):
            twin.costs = [2, 2]
        with pytest.raises(ValueError, match="read-only"):
            twin.B[0, 0] = 3


@pytest.mark.parametrize(
    ("name", "load"),
    [("Fig11", 0.7), ("Tandem", 0.9), ("CrissCrossIM", 0.6), ("NModel", 0.95), ("Reentrant21", 0.9),
     ("RybkoStolyar", 13 / 15), ("Switch8", 0.9), ("Mesh", 0.8), ("ForkJoin", 0.8)],
)  # fmt: skip
def test_catalogue_loads(name, load):
    assert gym.make(f"CRW-{name}-v0").unwrapped.network.replace().load == pytest.approx(load)
    assert gym.make(f"CRW-{name}-v0", load=0.37).unwrapped.network.replace().load == pytest.approx(0.37)


@pytest.mark.parametrize("n", [3, 5, 21])
def test_an_odd_ring_carries_less_than_its_relaxation(n):
    ring = Network(-np.eye(n), np.eye(n) + np.roll(np.eye(n), 1, axis=1), 0.3)
    assert ring.load == pytest.approx(0.3 * n / (n // 2))


@given(st.integers(0, 2**32))
def test_load_matches_a_program_over_all_controls(seed):
    random = np.random.default_rng(seed)
    B = np.tril(random.random((5, 5)) < 0.3, -1) - np.eye(5)
    B = np.hstack([B, B[:, random.integers(5, size=3)]])
    network = Network(B, random.random((6, 8)) < 0.35, random.random(5), service_rates=random.uniform(0.2, 1, 8))
    velocities = plain.mean_B(network) @ plain.controls(network.C).T
    expected = optimize.linprog(np.ones(velocities.shape[1]), A_eq=velocities, b_eq=-network.arrival_rates).fun
    assert network.load == pytest.approx(expected, rel=1e-6)


def test_a_hard_load_does_not_hold_up_an_environment():
    tangle = Network(-np.eye(600), np.random.default_rng(0).random((300, 600)) < 0.015, 0.01)
    assert gym.make("CRW-v0", network=tangle, actions="scores").action_space.shape == (600,)
    assert np.isnan(tangle.quick_load)


def test_packets_that_cannot_leave_name_their_queue():
    network = Network([[-1], [1]], [[1]], [0.5, 0], queue_names=["door", "cellar"])
    with pytest.raises(ValueError, match="pile up in queue 'cellar'"):
        _ = network.load
    with pytest.warns(UserWarning, match="'cellar'"):
        gym.make("CRW-v0", network=network)


SKY = {"sky": {"moves": {"clear": {"faded": 0.1}, "faded": {"clear": 0.3}}}}


def test_means_weigh_a_rate_and_a_batch_on_the_same_mode_together():
    rate, batch = {"sky": {"clear": 0.8, "faded": 0.4}}, {"sky": {"clear": 3, "faded": {0: 0.5, 2: 0.5}}}
    network = Network(**TANDEM, modes=SKY, service_rates=rate, batches={0: batch}, arrival_batch={0: {1: 0.5, 4: 0.5}})
    assert network.service_rates == pytest.approx([0.7, 0.7])
    assert network.mean_completions == pytest.approx([0.75 * 0.8 * 3 + 0.25 * 0.4 * 1, 0.7])
    assert (network.mean_arrivals.tolist(), network.largest_batches.tolist()) == ([1.25, 0], [3, 1])


def test_the_event_rate_covers_all_that_can_happen_at_once():
    network = Network(
        **TANDEM | {"arrival_rates": {0: {"sky": {"clear": 1, "faded": 2}}}, "C": [[1, 1], [0, 1]]},
        events="exclusive",
        modes=SKY,
        arrival_stages={"Q1": 3},
        mix={1: {1: 0.5, 3: 0.5}},
        servers=[5, 4],
        capacity=[None, 10],
        abandonment=[0, 0.7],
    )
    assert (network.mix[1], network.most_servers.tolist()) == ({0.5: 0.5, 1.5: 0.5}, [5, 4])
    assert network.event_rate == pytest.approx(2 * 3 + 5 + 4 / 0.5 + 7 + 0.3)


@given(st.integers(0, 2**32))
def test_a_chain_starts_from_its_stationary_law(seed):
    random = np.random.default_rng(seed)
    rates = (
        10 ** random.uniform(-9, 9, (6, 6)) * ((random.random((6, 6)) < 0.3) | (np.arange(6) == 3)) * (1 - np.eye(6))
    )
    moves = {k: dict(enumerate(row)) for k, row in enumerate(rates)}
    chances = Network(**TANDEM, events="exclusive", modes={"m": {"moves": moves}}).modes[0].chances
    assert chances.sum() == pytest.approx(1)
    assert chances @ rates == pytest.approx(chances * rates.sum(axis=1), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("change", "in_structure"),
    [({"modes": SKY}, True), ({"modes": {"m": {"draw": {"a": 1}, "observed": False}}}, False), ({"servers": 2}, True),
     ({"idle": False}, True), ({"capacity": 3}, True), ({"stages": 2}, False), ({"arrival_stages": 2}, False),
     ({"mix": {0: {1: 0.5, 2: 0.5}}}, False), ({"arrival_mix": {0: {1: 0.5, 2: 0.5}}}, False), ({"initial": 1}, False),
     ({"arrival_batch": {0: 2}}, False), ({"activity_costs": -1}, False), ({"abandonment": 0.1}, False),
     ({"loss_cost": 1}, False)],
)  # fmt: skip
def test_each_feature_makes_another_network(change, in_structure):
    usual = Network(**TANDEM, service_rates=0.5)
    network = usual.replace(**change)
    assert (usual.extended, network.extended, network == usual) == (False, True, False)
    assert (network.structure != usual.structure) == in_structure


def test_defaults_that_are_spelled_out_change_nothing():
    network = Network(
        **TANDEM, mix={0: {2: 1}}, arrival_batch={0: 1}, capacity=[None, np.inf], modes={}, servers=[1, 1]
    )
    assert (network, network.extended) == (Network(**TANDEM), False)


def test_bounded_queues():
    """Orders wait for one of the cards that go round; nothing feeds the attic; parts are made at will."""
    B = [[-1, 0, 0], [-1, 1, 0], [1, -1, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1]]
    names = ["orders", "cards", "in work", "done", "attic", "parts"]
    shop = Network(B, np.eye(3), {"orders": 0.1}, queue_names=names, initial={"cards": 3})
    assert shop.bounded.tolist() == [False, True, True, False, True, False]
    assert shop.replace(capacity={"done": 2}, abandonment={"orders": 0.1}).bounded.tolist() == [True] * 5 + [False]
    assert shop.replace(routing={1: {"cards": 0.1, None: 0.9}}).bounded.tolist() == [False] * 4 + [True, False]


def test_deadlock():
    swap = Network([[-1, 1], [1, -1]], np.eye(2), 0, capacity=2)
    assert [swap.deadlocked(x) for x in ([2, 2], [2, 1], [0, 0])] == [True, False, False]
    assert not swap.replace(abandonment=[0.1, 0]).deadlocked([2, 2])
    assert not Network(**TANDEM, capacity=2).deadlocked([2, 2])
    fork = Network([[-1, 0], [1, -1], [1, -1]], np.eye(2), [0.1, 0, 0], capacity={1: 2})
    assert [fork.deadlocked(x) for x in ([5, 2, 0], [5, 2, 1], [5, 1, 0])] == [True, False, False]
