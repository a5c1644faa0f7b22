"""The ranking against hand calculations and SciPy, and the stability of the result files' format."""

import csv
import json

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from baselines.reports.ranking import rank
from baselines.reports.results import compare

BAD = {"diverging": {"diverging": True}, "failed": {"status": "failed"}, "missing": {"status": "not applicable"}}


def record(env, entry, cost, optimum=None, ci95=0.0):
    run = {"status": "ok", "diverging": False, "settled": True, "replications": 40, "ci95": ci95}
    return run | {"env": env, "load": 0.5, "entry": entry, "mean_cost": cost, "optimum": optimum}


def standings(records):
    return {standing["entry"]: standing for standing in rank(records)}


def test_a_ranking_worked_out_on_paper():
    records = [record("A", "good", 11, 10), record("A", "fair", 20, 10), record("A", "wild", 1, 10) | BAD["diverging"]]
    records += [record("B", "good", 4), record("B", "fair", 5), record("B", "wild", 4)]
    ranking = rank(records)
    assert [(row["rank"], row["entry"]) for row in ranking] == [(1, "good"), (2, "fair"), (3, "wild")]
    assert [row["gap"] for row in ranking] == pytest.approx([2 / (10 / 11 + 1) - 1, 2 / (0.5 + 0.8) - 1, 1])
    assert [ranking[1]["profile"][gap] for gap in ("0.2", "0.5", "1")] == [0, 0.5, 1]
    assert ranking[2]["cells"] == {"settled": 1, "unsettled": 0, "diverging": 1, "failed": 0, "missing": 0}


def test_the_interquartile_mean_is_scipys():
    costs = 1 + np.random.default_rng(0).exponential(size=(4, 3))
    (standing,) = rank([record(env, "mine", cost, 1) for env, seeds in enumerate(costs) for cost in seeds])
    assert 1 / (1 + standing["iqm_gap"]) == pytest.approx(stats.trim_mean(1 / costs.ravel(), 0.25))
    assert standing["seeds"] == 3


def test_intervals_hold_the_noise_of_the_simulation_and_of_the_seeds():
    (noisy,) = rank([record("A", "mine", 12, 10, ci95=0.2)])
    assert noisy["gap_interval"] == pytest.approx([0.18, 0.22], abs=0.002)
    costs = np.random.default_rng(0).normal(12, 0.3, 100)
    (seeds,) = rank([record("A", "mine", cost, 10) for cost in costs])
    assert np.ptp(seeds["gap_interval"]) == pytest.approx(2 * 1.96 * stats.sem(costs) / 10, rel=0.1)


@pytest.mark.parametrize(("best", "worse", "gap"), [(-10, -8, 0.2), (-10, 5, 1.5), (0, 3, 1), (1e-12, 3, 1), (0, 0, 0)])
def test_costs_may_be_negative_or_zero(best, worse, gap):
    for optimum in (best, None):
        found = standings([record("A", "best", best, optimum), record("A", "worse", worse, optimum)])
        assert (found["best"]["gap"], found["worse"]["gap"]) == pytest.approx((0, gap))


def test_a_higher_cost_has_a_positive_gap_whatever_its_sign():
    ours, reference = (record("A", "", cost) | {"costs": [cost, cost], "method": "average"} for cost in (-8, -9))
    found = compare(ours, reference, -10)
    assert (found["gap_to_optimum"], found["gap_to_mu_maxweight"]) == pytest.approx((0.2, 1 / 9))


def test_a_paired_interval_keeps_the_uncertainty_that_the_replications_do_not_show():
    controlled = {"method": "control variates"}
    ours, reference = (record("A", "", c, ci95=ci) | controlled | {"costs": [c, c]} for c, ci in [(8, 0.3), (9, 0.4)])
    assert compare(ours, reference, None)["difference_ci95"] == pytest.approx(0.5)
    assert compare(reference, reference, None)["difference_ci95"] == 0


def test_an_unsettled_run_is_not_the_best_known():
    found = standings([record("A", "slow", 5) | {"settled": False}, record("A", "sound", 10)])
    assert (found["sound"]["gap"], found["slow"]["cells"]["unsettled"]) == (0, 1)


@given(st.data())
def test_losing_a_cell_never_improves_a_rank(data):
    costs = st.sampled_from([1, 1.1, 2, 10, 100])
    records = [
        record(env, entry, data.draw(costs), optimum) | data.draw(st.sampled_from([{}, {}, {}, {}, *BAD.values()]))
        for env, optimum in [("A", None), ("B", None), ("C", 1)]
        for entry in ["mine", "mine", "mine", "pair", "pair", "one", "other"]
    ]
    k = data.draw(st.sampled_from(range(len(records))))
    entry, worse = records[k]["entry"], records[k] | data.draw(st.sampled_from(list(BAD.values())))
    assert standings([*records[:k], worse, *records[k + 1 :]])[entry]["rank"] >= standings(records)[entry]["rank"]


@pytest.mark.parametrize("command", ["evaluate", "benchmark"])
def test_the_fields_of_format_1_are_still_written_and_mean_the_same(command, cli, tmp_path):
    arguments = [command, "CRW-Tandem-v0", "--agent", "maxweight", "--slots", 200, "--replications", 4, "--warmup", 0]
    out = tmp_path / "results.csv" if command == "evaluate" else tmp_path
    new, old = json.loads(cli(*arguments, "--json", "--out", out)[1]), json.loads(stored("results.json"))
    assert (new["format"], new["versions"].keys()) == (1, old["versions"].keys())
    assert new["settings"].items() >= old["settings"].items()
    (old_row,), (new_row,) = (
        csv.DictReader(t.splitlines()) for t in (stored("results.csv"), (tmp_path / "results.csv").read_text())
    )
    assert list(new_row)[: len(old_row) - 1] == list(old_row)[:-1]
    for was, now in [(old["results"][0], new["results"][0]), (old_row, new_row)]:
        for name in was.keys() - {"settled"}:  # which was claimed of this run without evidence
            if "optimum" in name:
                assert float(now[name]) == pytest.approx(float(was[name]), rel=1e-3)
            else:
                assert now[name] == was[name], name
        assert now.keys() >= {"settled", "loss_rate", "deadlocked", "entry", "method"}


def stored(name):
    return (plain.ROOT / "tests/stored" / name).read_text()
