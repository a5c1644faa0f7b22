"""The `benchmark` command in separate processes: resuming, failing agents and Dask clusters."""

import contextlib
import csv
import json
import logging
import os
import socket
import subprocess
import sys
import time

import pytest

from baselines import leaderboard

AGENTS = """
import os, time
from pathlib import Path
from helper import FAST

def mine(env):
    action = int(Path("action.txt").read_text())
    return lambda obs: action

def slow(env):
    def act(obs):
        time.sleep(0 if FAST else 0.001)
        return 3
    return act

def raises(env):
    return lambda obs: 1 / 0

def dies(env):
    os._exit(7)
"""
COMMAND = [sys.executable, "-c", "from baselines.cli import main; raise SystemExit(main())", "benchmark"]
SHORT = ["--slots", "200", "--replications", "4"]
MANY = ["CRW-Tandem-v0", "--load", "0.2,0.3,0.4,0.5,0.6,0.7", "--agent", "agents:slow", "--agent", "maxweight", *SHORT]


@pytest.fixture
def home(tmp_path):
    (folder := tmp_path / "home").mkdir()
    for name, text in {"agents.py": AGENTS, "helper.py": "FAST = False", "action.txt": "3"}.items():
        (folder / name).write_text(text)
    return folder


def benchmark(home, *args, out="out"):
    done = subprocess.run([*COMMAND, *args, "--out", out], cwd=home, capture_output=True, text=True, timeout=400)
    path = home / out / "results.json"
    return done.returncode, done.stderr, json.loads(path.read_text())["results"] if path.exists() else None


@contextlib.contextmanager
def running(command, **keywords):
    """A process that is killed at the end, as a failed test would otherwise wait for it."""
    with subprocess.Popen(command, **keywords) as process:
        try:
            yield process
        finally:
            process.kill()


def dask(*args):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return [sys.executable, "-m", "dask", *args, *local]


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_an_agent_joins_all_baselines_and_names_stay_text(home):
    name = "=1+1 <b>&|_$.yaml"
    (home / name).write_text("queues: {'<script>': {arrival_rate: 0.3}}\nactivities: {a: {from: '<script>', to: exit}}")
    (home / "action.txt").write_text("1")
    status, _, records = benchmark(home, name, "--agent", "agents:mine", *SHORT)
    statuses = {record["agent"]: record["status"] for record in records}
    assert (status, statuses["agents:mine"], statuses["mu-maxweight-tuned"], statuses["trained-ppo"]) == (
        0,
        "ok",
        "ok",
        "not applicable",
    )
    read = {path.name: path.read_text() for path in (home / "out").glob("*.*")}
    assert next(csv.DictReader(read["results.csv"].splitlines()))["env"] == f"'{name}"
    assert r"=1+1 &lt;b&gt;&amp;\|\_\$.yaml" in read["table.md"]
    assert r"=1+1 \textless{}b\textgreater{}\&\textbar{}\_\$.yaml" in read["table.tex"]
    assert "=1+1 &lt;b&gt;&amp;|_$.yaml" in read["report.html"]
    assert not any(text in read["report.html"] for text in ("<b>", "<script", "http"))


@pytest.mark.slow
def test_only_what_changed_is_run_again(home):
    args = ["CRW-Tandem-v0", "--agent", "agents:mine", "--agent", "mu-maxweight", *SHORT]
    first = benchmark(home, *args)[2]
    _, err, again = benchmark(home, *args)
    assert (err.splitlines()[0], again) == ("0 cells to run, 2 already done.", first)
    for name, text in [("action.txt", "0"), ("helper.py", "FAST = True"), ("agents.py", f"{AGENTS}\n# edited")]:
        (home / name).write_text(text)
        _, err, records = benchmark(home, *args)
        assert err.startswith("1 cells to run")
        assert records[0]["mean_cost"] > first[0]["mean_cost"]
    for change in (["--seed", "1"], ["--set", "costs=1,2"]):
        assert benchmark(home, *args, *change)[1].startswith("2 cells to run")


@pytest.mark.slow
def test_a_failing_agent_fails_only_its_own_cells(home):
    agents = [word for spec in ("agents:raises", "agents:dies", "maxweight") for word in ("--agent", spec)]
    status, err, records = benchmark(home, "CRW-Tandem-v0", *agents, *SHORT)
    assert (status, [record["status"] for record in records]) == (1, ["failed", "failed", "ok"])
    assert "ZeroDivisionError: division by zero (agents.py, line 17)" in err
    assert "status 7" in err


@pytest.mark.slow
def test_a_killed_run_and_a_cluster_that_loses_a_worker_give_the_same_figures(home, tmp_path):
    with running([*COMMAND, *MANY, "--out", "out"], cwd=home):
        wait_for(lambda: len(list(home.glob("out/cells/*.json"))) >= 2)
    status, err, local = benchmark(home, *MANY)
    assert status == 0
    assert 0 < int(err.split()[0]) <= 16

    contact = tmp_path / "scheduler.json"
    with running(dask("scheduler", "--port", "0", "--scheduler-file", contact), cwd=tmp_path):
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        worker = dask("worker", address, "--nthreads", "1", "--no-nanny")
        with (
            running(worker, cwd=tmp_path) as doomed,  # in another folder, so that it cannot see the agent's files
            running(worker, cwd=tmp_path),
            running([*COMMAND, *MANY, "--out", "far", "--scheduler", address], cwd=home) as process,
        ):
            wait_for(lambda: len(list(home.glob("far/cells/*.json"))) >= 3)
            doomed.kill()
            assert len(list(home.glob("far/cells/*.json"))) < 18
            assert process.wait(200) == 0
    assert json.loads((home / "far/results.json").read_text())["results"] == local


@pytest.fixture
def one_worker(monkeypatch):
    """A cluster, and the process of its only worker."""
    from distributed import LocalCluster

    for limit in ("WORKER_WAIT_SECONDS", "FETCH_SECONDS"):
        monkeypatch.setattr(f"baselines.benchmark.cluster.{limit}", 0.5)
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    quiet = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=0, processes=False, **local, **quiet) as cluster,
        running(dask("worker", cluster.scheduler_address, "--nthreads", "1", "--no-nanny")) as worker,
    ):
        wait_for(lambda: cluster.scheduler.workers)
        yield cluster, worker


def test_an_agent_that_kills_the_only_worker_is_reported(one_worker, capsys):
    with pytest.warns(UserWarning, match="fatal failed on .* no worker is left"):
        board = leaderboard(
            "CRW-Tandem-v0", ["cmu", {"fatal": lambda obs: os._exit(1)}], slots=9, scheduler=one_worker[0]
        )
    assert "No worker is left" in capsys.readouterr().err
    assert board.records[1]["status"] == "failed"


@pytest.mark.parametrize(("owner", "moment"), [("Client", "submit"), ("Future", "result")])
def test_the_only_worker_may_be_lost_before_it_starts_or_with_a_finished_cell(one_worker, monkeypatch, owner, moment):
    import distributed

    (cluster, worker), original = one_worker, getattr(getattr(distributed, owner), moment)

    def too_late(*args, **keywords):
        worker.kill()
        wait_for(lambda: not cluster.scheduler.workers)
        return original(*args, **keywords)

    monkeypatch.setattr(getattr(distributed, owner), moment, too_late)
    with pytest.warns(UserWarning, match="no worker is left"):
        assert leaderboard("CRW-Tandem-v0", ["cmu"], slots=9, scheduler=cluster).records[0]["status"] == "failed"


def test_training_seeds_form_one_entry(cli, tmp_path):
    seeds = ["random:seed=1", "random:seed=2"]
    out = cli("benchmark", "CRW-Tandem-v0", "--entry", "coin", *seeds, "--agent", "cmu", *SHORT, "--out", tmp_path)[1]
    ranking = json.loads((tmp_path / "results.json").read_text())["ranking"]
    assert [(row["entry"], row["seeds"]) for row in ranking] == [("cmu", 1), ("coin", 2)]
    page = (tmp_path / "report.html").read_text()
    assert all("coin (2 seeds)" in text for text in (out, page, (tmp_path / "table.md").read_text()))
    assert page.index("coin (2 seeds)") < page.index("CRW-Tandem-v0")


@pytest.mark.slow
def test_an_unreachable_scheduler_is_a_clear_error(home):
    with socket.socket() as reserved:  # our own port, on which nothing listens
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        status, err, _ = benchmark(home, "CRW-Tandem-v0", "--scheduler", address)
    assert status == 2
    assert f"Cannot reach a Dask scheduler at '{address}'" in err
    assert "Traceback" not in err
