"""The load of networks with tokens, and activities that can never run."""

import math
import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crw_gym import load_network
from crw_gym.env.model import Model
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.network.description import load_report
from crw_gym.network.files.reading import from_document


def network_of(queues, activities, resources=None, events="exclusive", **rest):
    """Jobs arrive at the rate 0.1. A queue has its initial length, and an activity (from, to, rate, other keys)."""
    content = {
        "events": events,
        "queues": {"jobs": {"arrival_rate": 0.1}} | {name: {"initial": count} for name, count in queues.items()},
        "activities": {
            name: {"from": source, "to": to, "rate": rate, **dict(*keys)}
            for name, (source, to, rate, *keys) in activities.items()
        },
        "resources": resources,
    }
    return from_document(content | rest)


def kanban(cards, rates, events="exclusive", **keys):
    """A job holds a card from the first station to the last."""
    places = ["cards", *(f"station {k}" for k in range(1, len(rates))), "cards"]
    sources = [["jobs", "cards"], *places[1:-1]]
    activities = {f"u{k}": (sources[k], places[k + 1], rate, keys) for k, rate in enumerate(rates)}
    return network_of(dict.fromkeys(places, 0) | {"cards": cards}, activities, events=events)


def file(name):
    return load_network(plain.ROOT / f"tests/faults/{name}.yaml")


def exactly(load):
    return pytest.approx(load, rel=1e-7), False


def test_a_machine_is_held_while_it_is_stuck():
    network = file("overloaded_machine")
    assert (network.loading, network.quick_load, network.overloaded) == ((1.08, (), False), 1.08, True)
    assert load_report(network).bottleneck_tokens == (1, 2)
    scaled = network.at_load(0.6).replace()
    assert (scaled.arrival_rates[0], scaled.load, scaled.overloaded) == (0.5, 0.6, False)
    with pytest.warns(UserWarning, match=r"The load is 1\.08"):
        gym.make("CRW-v0", network=network)


@pytest.mark.parametrize(("machines", "load"), [(1, 0.1 + 0.2), (2, 0.2), (10**9, 0.2)])
def test_tokens_that_stay_are_a_pool_of_servers(machines, load):
    activities = {"cut": (["jobs", "machine"], ["cut", "machine"], 1), "drill": (["cut", "machine"], "machine", 0.5)}
    assert network_of({"machine": machines, "cut": 0}, activities).loading[::2] == exactly(load)


def test_changeovers_cost_nothing_if_they_are_rare():
    activities = {
        "first": (["jobs", "at a"], ["half done", "at a"], 1),
        "second": (["half done", "at b"], "at b", 0.5),
        "go to b": ("at a", "at b", 0.01),
        "go to a": ("at b", "at a", 0.01),
    }
    assert network_of({"at a": 1, "at b": 0, "half done": 0}, activities).loading[::2] == exactly(0.3)


@settings(max_examples=10)
@given(st.integers(1, 6), st.lists(st.floats(0.01, 100), min_size=2, max_size=4))
def test_a_kanban_loop_carries_the_throughput_that_mean_value_analysis_gives(cards, rates):
    lengths = np.zeros(len(rates))
    for count in range(1, cards + 1):
        stays = (1 + lengths) / rates
        throughput = count / stays.sum()
        lengths = throughput * stays
    network = kanban(cards, rates)
    assert network.loading[::2] == (pytest.approx(0.1 / throughput, rel=1e-6), False)
    assert [network.at_load(load).replace().overloaded for load in (0.999, 1.001)] == [False, True]


def test_two_cards_in_slotted_time():
    """The second station has 0, 1 or 2 cards with the chances 1/4, 1/2 and 1/4, so it is busy in 3 slots of 4."""
    assert kanban(2, [0.5, 0.5], "independent").loading[::2] == exactly(0.1 / (0.5 * 3 / 4))
    belt = kanban(1, [1, 1], "independent").replace(arrival_rates={0: 0.5}, arrival_stages={0: 2})
    assert (belt.load, belt.overloaded, belt.replace(arrival_stages=1).overloaded) == (1, False, True)


def test_machines_that_share_a_repairer_match_the_finite_source_queue():
    activities = {"work": (["jobs", "up"], {"up": 0.5, "down": 0.5}, 1), "repair": ("down", "up", 0.4)}
    network = network_of({"up": 3, "down": 0}, activities, {"shop": {"activities": "work", "servers": 3}})
    chances = np.array([math.perm(3, down) * (0.5 / 0.4) ** down for down in range(4)])
    assert network.loading[::2] == exactly(0.1 / (chances @ [3, 2, 1, 0] / chances.sum()))


def test_an_activity_may_hold_several_tokens_and_a_batch_needs_one_for_each_packet():
    activities = {"lift": ({"jobs": 1, "crew": 2}, "lifted", 1), "rest": ("lifted", ["crew", "crew"], 0.5)}
    assert network_of({"crew": 3, "lifted": 0}, activities).loading[::2] == exactly(0.3)
    oven = {"bake": (["jobs", "trays"], "trays", 1, {"batch": 5})}
    assert [network_of({"trays": trays}, oven).load for trays in (1, 2, 9)] == [0.1, 0.05, 0.02]


def test_a_bound_is_called_an_estimate():
    assert kanban(1, [1, 0.5], stages=3).loading[::2] == exactly(0.3)  # one card needs only the mean times
    assert kanban(2, [1, 0.5], stages=3).loading[::2] == (0.2, True)
    assert kanban(10**6, [1, 0.5, 1]).loading[::2] == (0.2, True)
    assert kanban(0, [1, 0.5]).loading[::2] == (0.2, True)  # the cards may yet be given to `reset`


def test_the_law_decides_whether_tokens_are_held():
    network = file("starved")
    with pytest.raises(ValueError, match=r"pile up in queue 'jobs'.*'work' can never run"):
        _ = network.load
    racing = Model(network, law="constrained")  # the machine is up for 10 units of time in 12
    for model in (racing, pickle.loads(pickle.dumps(racing))):
        assert (model.load, model.network.overloaded, dict(model.network.starved)) == (0.6, False, {})
    assert Model(network, law="constrained", load=0.3).network.arrival_rates[0] == 0.25
    assert [Model(racing.network, law=law).load for law in ("reflected", "buffered")] == [0.5, math.inf]


SERVE = {"serve": ("jobs", "exit", 1)}
CHANGEOVERS = {"go": ("left", "right", 1), "back": ("right", "left", 1)}


@pytest.mark.parametrize(
    ("network", "starved", "words"),
    [
        (file("starved"), ["work"], "resource 'fate' cannot idle, and always claims the packets in 'up', 'down' first"),
        (kanban(0, [1, 1]), ["u0", "u1"], "needs 1 from queue 'cards', which starts with 0 and is never filled"),
        (
            network_of({"parts": 1}, SERVE | {"fit": ({"parts": 2}, "exit", 1)}),
            ["fit"],
            "needs 2 from queue 'parts', which starts with 1",
        ),
        (
            network_of(
                {"left": 1, "right": 0, "pair": 0},
                SERVE | CHANGEOVERS | {"join": (["left", "right"], "pair", 1), "part": ("pair", ["left", "right"], 1)},
            ),
            ["join", "part"],
            "needs 2 of the packets in 'left', 'right', 'pair', and there are never more than 1",
        ),
        (
            network_of({"bin": 1}, SERVE | {"drop": ("jobs", "bin", 1)}).replace(capacity={"bin": 1}),
            ["drop"],
            "needs room in 'bin'",
        ),
        (
            network_of(
                {},
                SERVE | {"help": ("jobs", "exit", 1)},
                {"desk": {"activities": "serve", "servers": 2, "idle": False}},
            ).replace(capacity=2),
            ["help"],
            "resource 'desk' cannot idle",
        ),
    ],
)
def test_an_activity_that_can_never_run_is_warned_of_once(network, starved, words):
    assert [network.activity_names[j] for j in network.starved] == starved
    for make in (gym.make, gym.make_vec):
        with pytest.warns(UserWarning, match=f"Activity '{starved[0]}' can never run: .*{words}") as caught:
            make("CRW-v0", network=network)
        assert [str(warning.message).count(f"Activity '{starved[0]}'") for warning in caught] == [1]


def test_no_false_alarm():
    networks = [entry.network for entry in CATALOGUE.values()]
    networks += map(load_network, [*plain.EXAMPLE_NETWORKS, *plain.ROOT.glob("tests/networks/*")])
    networks += [
        file("starved").replace(initial={"up": 2}),  # one machine is left when the other is about to fail
        file("starved").replace(idle=True),
        CATALOGUE["CRW-Tandem-v0"].network.at_load(0),  # to be drained from lengths that `reset` gives
    ]
    assert not any(network.starved for network in networks)
