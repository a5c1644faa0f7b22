"""Which queues hold jobs."""

import plain
import pytest

from crw_gym import load_network
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.network.files.reading import from_document

JOBS, TOKEN, FREE = {"arrival_rate": 0.1}, {"initial": 1, "cost": 0}, {"cost": 0}

# Each case has its queues, its activities as (from, to), and the queues that hold no jobs.
CASES = {
    "machine": ({"jobs": JOBS, "machine": TOKEN}, [(["jobs", "machine"], "machine")], {"machine"}),
    "stuck with its job": (
        {"jobs": JOBS, "up": TOKEN, "stuck": FREE},
        [(["jobs", "up"], {"up": 0.9, "stuck": 0.1}), ("stuck", ["jobs", "up"])],
        {"up"},
    ),
    "down after its job": (
        {"jobs": JOBS, "up": TOKEN, "down": FREE},
        [(["jobs", "up"], {"up": 0.9, "down": 0.1}), ("down", "up")],
        {"up", "down"},
    ),
    "down by itself": (
        {"jobs": JOBS, "up": {"initial": 1}, "down": {}},
        [(["jobs", "up"], "up"), ("up", "down"), ("down", "up")],
        {"up", "down"},
    ),
    "polling": (
        {"a": JOBS, "b": JOBS, "at a": TOKEN, "at b": FREE},
        [(["a", "at a"], "at a"), (["b", "at b"], "at b"), ("at a", "at b"), ("at b", "at a")],
        {"at a", "at b"},
    ),
    "two kanban loops that start full": (
        {"jobs": JOBS, "card 1": {}, "card 2": {}, "first": {"initial": 2}, "second": {"initial": 2}},
        [(["jobs", "card 1"], "first"), (["first", "card 2"], ["second", "card 1"]), ("second", "card 2")],
        {"card 1", "card 2"},
    ),
    "a fork under one card, with a machine on one branch": (
        {"jobs": JOBS, "card": TOKEN, "machine": TOKEN, "left": {}, "right": {}, "done": {}},
        [
            (["jobs", "card"], ["left", "right"]),
            (["right", "machine"], ["done", "machine"]),
            (["left", "done"], "card"),
        ],
        {"card", "machine"},
    ),
    "stock made in two steps": (
        {"orders": JOBS, "raw": {}, "stock": {}, "scrap": {}, "packed": {}},
        [(None, "raw"), ("raw", {"stock": 0.9, "scrap": 0.1}), ("scrap", "exit"), (["orders", "stock"], "packed")],
        {"raw", "stock", "scrap"},
    ),
    "admission beside arrivals": (
        {"jobs": JOBS, "admitted": {}, "machine": TOKEN},
        [(None, "admitted"), (["admitted", "machine"], "machine"), ("jobs", "exit")],
        {"machine"},
    ),
    "a class without arrivals": ({"jobs": JOBS, "others": {}}, [("jobs", "exit"), ("others", "exit")], set()),
    "closed": ({"pallets": {"initial": 4, "cost": 0}, "oven": {}}, [("pallets", "oven"), ("oven", "pallets")], set()),
    "closed, with machines": (
        {"parts": {"initial": 2}, "done": {}, "machines": {"initial": 3}},
        [(["parts", "machines"], ["done", "machines"]), ("done", "parts")],
        {"machines"},
    ),
}


def without_jobs(network):
    return {name for name, jobs in zip(network.queue_names, network.holds_jobs, strict=True) if not jobs}


@pytest.mark.parametrize("case", CASES)
def test_tokens_and_stock_are_not_jobs(case):
    queues, moves, expected = CASES[case]
    activities = {f"u{j}": {"to": to} | ({"from": source} if source else {}) for j, (source, to) in enumerate(moves)}
    assert without_jobs(from_document({"queues": queues, "activities": activities})) == expected


def test_only_the_stock_and_tokens_of_the_catalogue_and_the_examples_are_not_jobs():
    networks = {name: entry.network for name, entry in CATALOGUE.items()}
    networks |= {path.name: load_network(path) for path in plain.EXAMPLE_NETWORKS}
    found = {name: without_jobs(network) for name, network in networks.items() if without_jobs(network)}
    assert found == {"CRW-MakeToStock-v0": {"stock a", "stock b"}, "CRW-Polling-v0": {"at a", "at b", "at c"}}
    assert not networks["CRW-Tandem-v0"].holds_jobs.flags.writeable
