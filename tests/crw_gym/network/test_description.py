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
