import csv
import re
import runpy
import shutil
import sys
from pathlib import Path

import plain

from baselines import Leaderboard, MaxWeight
from baselines.benchmark.protocol import CellPlan
from baselines.environments import model_for
from baselines.reports.results import compare, label


def test_one_run_fills_the_page_of_results(tmp_path, monkeypatch):
    env, plan = "CRW-CrissCrossBH-v0", CellPlan(slots=20, replications=2)
    model = model_for(env)
    run = plan.measure(MaxWeight(model), model) | {"settled": True, "ci95": 0.01}
    given = {"mu-maxweight": 20, "cmu": 18, "random": 1, "trained-field": 15.5, "trained-ppo": 18.1}
    records = [
        label(env, agent, model, run | {"mean_cost": cost, "diverging": agent == "random"})
        for agent, cost in given.items()
    ]
    records = [compare(record, records[0], 15.0) for record in records]
    Leaderboard(records, {"protocol": str(plan), "keywords": {}}).save(tmp_path / "run")
    (tmp_path / "reference").mkdir()
    shutil.copy(plain.ROOT / "docs/reference/results.md", tmp_path / "reference")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "run/results.json"), "--docs", str(tmp_path)])
    pages = []
    for _ in range(2):
        runpy.run_path(str(plain.ROOT / "scripts/make_leaderboard.py"), run_name="__main__")
        pages.append((tmp_path / "reference/results.md").read_text("utf-8"))
    assert pages[0] == pages[1]
    assert "| 1 | trained-field | 3.3% " in pages[0]
    assert (
        "| CrissCrossBH | 15 | 20.000 ± 0.010 | 18.000 ± 0.010 (cmu, model-based) | 18.100 ± 0.010 † | 15.500 ± 0.010 |"
        in pages[0]
    )
    assert "† A classic rule costs less" in pages[0]
    assert "| CrissCrossBH | 15.35 |  |  | 18.100 ± 0.010 | 15.500 ± 0.010 |" in pages[0]

    finer = [records[-2] | {"mean_cost": 15.25}]
    Leaderboard(finer, {"protocol": str(plan), "keywords": {}}).save(tmp_path / "fine")
    sys.argv += ["--fine", str(tmp_path / "fine/results.json")]
    runpy.run_path(str(plain.ROOT / "scripts/make_leaderboard.py"), run_name="__main__")
    before, after = "| 18.100 ± 0.010 | 15.500", "| 18.100 ± 0.010 | 15.250"
    assert (tmp_path / "reference/results.md").read_text("utf-8") == pages[0].replace(before, after)
    assert (tmp_path / "leaderboard.csv").read_bytes() == (tmp_path / "run/results.csv").read_bytes()


def test_the_stored_csv_gives_the_same_figures_with_labels(tmp_path, monkeypatch):
    (tmp_path / "reference").mkdir()
    old_page = Path(shutil.copy(plain.ROOT / "docs/reference/results.md", tmp_path / "reference")).read_text("utf-8")
    stored = plain.ROOT / "docs/leaderboard.csv"
    monkeypatch.setattr(sys, "argv", ["", str(stored), "--docs", str(tmp_path)])
    runpy.run_path(str(plain.ROOT / "scripts/make_leaderboard.py"), run_name="__main__")
    page = (tmp_path / "reference/results.md").read_text("utf-8")
    for figure in (r"[\d.]+ ± [\d.]+", r"[a-z-]+ \| [\d.]+% .*"):  # the costs, and the rankings' rows
        assert sorted(re.findall(figure, page)) == sorted(re.findall(figure, old_page)) != []
    assert page.index("of model-free agents") < page.index("| longest-queue |") < page.index("of model-based agents")
    assert "trained-ppo uses the transition law, a critic that sees hidden state" in page
    old, new = (list(csv.DictReader(p.read_text("utf-8").splitlines())) for p in (stored, tmp_path / stored.name))
    assert all(now.items() >= was.items() for was, now in zip(old, new, strict=True))
    assert {row["track"] for row in new} == {"model-free", "model-based"}
