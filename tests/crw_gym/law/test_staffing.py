"""Short trajectories with held servers and shifts, worked out on paper. `test_extensions.py` has the generated ones."""

import gymnasium as gym
import numpy as np
import plain
import pytest

from crw_gym import GraphObservation, Network


def two_classes(**keywords):
    """Two queues and a pool of three servers, whose services take exactly two slots."""
    keywords = {"servers": 3, "preemptive": False} | keywords
    return Network(-np.eye(2), [[1, 1]], 0, service_rates=0.5, stages=2, **keywords)


def test_held_servers_run_whatever_the_action_says():
    env = plain.make(two_classes(waiting_cost=[10, 100]), actions="resource")
    env.reset(options={"initial_state": [2, 4]})
    obs, reward, *_, info = env.step([2, 0])
    assert (obs.tolist(), reward) == ([2, 4, 2, 0], -(6 + 400))
    assert info["action_mask"].tolist() == [0, 0, 1, 0, *[1, 1, 0, 0]]
    saved = env.unwrapped.get_state()
    obs, reward, *_ = env.step([0, 3])  # only one server is free
    assert (obs.tolist(), reward) == ([0, 4, 0, 1], -(4 + 300))
    assert env.unwrapped.set_state(saved)[0].tolist() == [2, 4, 2, 0]


def test_a_held_server_finishes_after_its_shift_and_nothing_else_starts():
    network = two_classes(modes={"day": {"periods": 3, "length": 1}}, servers={"day": [2, 1, 0]})
    env = GraphObservation(plain.make(network, actions="scores"))
    env.reset(options={"initial_state": [9, 0]})
    columns = [env.NODE_FEATURES.index(name) for name in ("length", "held", "on_duty")]
    seen = [env.step(np.ones(2, np.float32))[0].nodes[[0, 2, 4], columns].tolist() for _ in range(4)]
    assert seen == [[9, 2, 1], [7, 0, 0], [7, 0, 2], [7, 2, 1]]


def test_an_arrival_cannot_take_the_room_that_a_held_server_needs():
    network = Network([[-1], [1]], [[1]], [0, 1], service_rates=0.25, stages=4, capacity=[None, 2], preemptive=False)
    env = plain.make(network)
    env.reset(options={"initial_state": [1, 0]})
    assert [env.step(1)[0].tolist() for _ in range(4)] == [[1, 1, 1]] * 3 + [[0, 2, 0]]


def test_a_batch_leaves_the_packets_of_held_servers_alone():
    network = Network([[-1, -1]], np.eye(2), 0, service_rates=[1, 0], batches={0: 5}, preemptive=[True, False])
    env = plain.make(network, actions="resource")
    env.reset(options={"initial_state": [4]})
    assert env.step([1, 1])[0].tolist() == [1, 1]


def test_the_vector_environment_agrees_with_single_ones():
    path = plain.ROOT / "tests/stored/network-3.yaml"
    native, copies = (gym.make_vec("CRW-v0", 3, mode, network=path) for mode in ("vector_entry_point", "sync"))
    np.testing.assert_equal(native.reset(seed=[4, 5, 6])[0], copies.reset(seed=[4, 5, 6])[0])
    for actions in np.random.default_rng(0).integers(7, size=(500, 3)):
        np.testing.assert_equal(native.step(actions)[:2], copies.step(actions)[:2])


def test_a_late_period_is_never_observed_as_the_next_one():
    model = plain.make(two_classes(modes={"week": {"periods": 10_000, "length": 100_000}})).unwrapped.model
    env = plain.make(model.network)
    env.reset(seed=0)
    modes = model.law().extensions.modes
    env.unwrapped.engine.rows.x[0, [modes.first, modes.clock[0]]] = 9_998, 9_999 * 100_000 - 2
    assert [int(env.step(0)[0][2]) for _ in range(2)] == [9_998, 9_999]


@pytest.mark.parametrize("observation", [[1, 0, 2, 0], [3, 3, 2, 2], [3, 3, 0.5, 0], [3, 3, -1, 0]])
def test_held_servers_that_cannot_be_are_refused(observation):
    with pytest.raises(ValueError, match="held servers of each activity, which need their packets and servers"):
        plain.make(two_classes()).unwrapped.model.states_of(observation)


@pytest.mark.parametrize("law", ["reflected", "constrained"])
def test_only_the_buffered_law_holds_servers(law):
    with pytest.raises(ValueError, match="Use law='buffered'"):
        plain.make(two_classes(), law=law)
