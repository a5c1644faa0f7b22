"""`crw-gym describe` names every feature of a network, within 80 columns."""

import plain
import pytest


@pytest.fixture
def describe(cli, monkeypatch):
    def describe(name, *options):
        monkeypatch.setenv("COLUMNS", "80")
        monkeypatch.chdir(plain.ROOT / "tests")
        status, out, _ = cli("describe", name, *options)
        assert status == 0
        assert max(map(len, out.splitlines())) <= 80
        return " ".join(out.split())

    return describe


def test_every_feature_is_described(describe):
    text = describe("stored/network-2.yaml")
    for words in (
        "link observed drawn in each slot: on (0.5) or off (0.25) or 1 (0.25)",
        "sky hidden a chain: yes -> no (0.1), no -> yes (0.2); in the long run yes (0.6667) or no (0.3333)",
        "a cycle: day for 6, then night for 4",
        "name arrival rate cost capacity abandonment loss cost initial",
        "b 0.06 1 9 0 0 4",
        "work b -> exit desk 0.1 -1.5",
        "rate by hour: 0.1 if day, 0 if night; in batches of 1 (0.5) or 2 (0.5); 3 stages",
        "batch by link: 2 if on, 0 if off, 0 (0.5) or 1 (0.5) if 1",
        "0.5 (0.5) or 1.5 (0.5) times the mean time",
        "door routes arrivals 1 desk may idle 3",
        "(estimated) Time spent blocked",
        "bounded every queue",
    ):
        assert words in text


def test_loads_and_bottlenecks_fit_a_terminal(describe):
    assert "line 16 (own), line 17 (own) optimum" in describe("faults/seventeen.yaml")
    assert "load 0.9 bottleneck desk optimum" in describe("faults/two_desks.yaml")
    assert "load 1 This is no overload" in describe("faults/clockwork.yaml")
    assert "load 1.2 This is no overload" in describe("networks/impatient.yaml")
    assert "load 0.95 bottleneck ward 2, ward 7, ward 11" in describe("CRW-Hospital-v0")


@pytest.mark.filterwarnings("always::UserWarning")
def test_tokens_stock_and_activities_that_can_never_run_are_named(describe, cli):
    text = describe("faults/overloaded_machine.yaml")
    assert "load 1.08 bottleneck the tokens in up, stuck bounded up, stuck tokens up optimum" in text
    assert "bottleneck machine stock stock a, stock b optimum" in describe("CRW-MakeToStock-v0")
    text = describe("faults/starved.yaml")
    assert "load infinite" in text
    assert "tokens up, down can never run work" in text
    assert "Activity 'work' can never run: resource 'fate'" in " ".join(
        cli("describe", "faults/starved.yaml")[2].split()
    )
