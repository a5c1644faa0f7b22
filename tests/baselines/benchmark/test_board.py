"""`leaderboard` from Python: the forms of its arguments, its protocol, and what it does on a full disk."""

import errno
import json
import os
import re
import subprocess
import sys

import gymnasium as gym
import pytest

from baselines import CMu, LogObservation, MaxWeight, evaluate, leaderboard, load_agent, steady_state
from baselines.benchmark.entries import BASELINES, assign_agents, entries_of, named_envs
from baselines.benchmark.protocol import CellPlan
from crw_gym import Network, files

TANDEM = "CRW-Tandem-v0"
SHORT = {"slots": 200, "replications": 4}


def serve(obs):
    return 3


def names(envs, agents):
    return [[(p.entry, p.name) for p in row] for row in assign_agents(entries_of(agents), named_envs(envs), False)]


def test_every_way_to_give_agents():
    own = names(TANDEM, [serve, serve, lambda obs: 0, [serve, serve], {"mine": CMu}])[0]
    assert [name for _, name in own] == [
        *BASELINES,
        "serve",
        "serve (2)",
        "lambda",
        "serve (3) #1",
        "serve (3) #2",
        "mine",
    ]
    assert names(TANDEM, "cmu") == names([TANDEM], ("cmu", "cmu")) == [[("cmu", "cmu")]]
    assert names(TANDEM, {"two": ["cmu", "random"]}) == [[("two", "two: cmu"), ("two", "two: random")]]
    assert names(TANDEM, ()) == [[(name, name) for name in BASELINES]]


def test_networks_get_names_that_tell_them_apart():
    network = Network([[-1]], [[1]], [0.3])
    envs = [TANDEM, gym.make(TANDEM, load=0.5), gym.make(TANDEM, costs=[1, 9]), network, network.replace(costs=[2])]
    assert [env.name for env in named_envs(envs)] == [TANDEM, TANDEM, f"{TANDEM} (2)", "network", "network (2)"]
    assert [env.name for env in named_envs({"desk": network})] == ["desk"]


@pytest.mark.parametrize(
    ("envs", "agents", "keywords", "words"),
    [
        ([], (), {}, "envs is empty"),
        ("CRW-Tandm-v0", (), {}, "Did you mean 'CRW-Tandem-v0'"),
        (TANDEM, ["maxwieght"], {}, "Did you mean 'maxweight'"),
        (TANDEM, {"mine": 3}, {}, "The agent 'mine' is 3"),
        (TANDEM, {"mine": []}, {}, r"The agent 'mine' is \[\]"),
        (TANDEM, {"cmu": serve}, {}, "name of a baseline"),
        (TANDEM, {"mine": {"CRW-Tandm-v0": serve}}, {}, "Did you mean 'CRW-Tandem-v0'"),
        (LogObservation(gym.make(TANDEM)), (), {}, "cannot play through the wrappers"),
        (TANDEM, {"mine": serve}, {"tracks": {"mien": "model-free"}}, "Did you mean 'mine'"),
        (TANDEM, {"mine": serve}, {"tracks": {"mine": "free"}}, "model-free"),
        (TANDEM, {"mine": serve}, {"tracks": "model-free"}, "must be a mapping"),
        (TANDEM, (), {"precision": 0}, "precision"),
        (TANDEM, (), {"precision": 2}, "share of the cost"),
        (TANDEM, (), {"budget": "lots"}, "budget"),
        (TANDEM, (), {"slots": 10, "budget": 10**6}, "Give one of them"),
    ],
)
def test_mistakes_are_refused_before_any_work(envs, agents, keywords, words):
    with pytest.raises(ValueError, match=words):
        leaderboard(envs, agents, **keywords)


class Idle(gym.ActionWrapper):
    def action(self, action):
        return 0


def test_live_agents_on_several_networks_and_through_wrappers():
    envs = {"plain": TANDEM, "idle": Idle(gym.make(TANDEM)), "other": "CRW-Fig11-v0"}
    agents = [
        "maxweight",
        {"<b>": MaxWeight(TANDEM), "made": MaxWeight, "one": {"plain": serve}, "bad": lambda obs: 1 / 0},
    ]
    with pytest.warns(UserWarning, match="bad failed on plain; .*ZeroDivisionError"):
        board = leaderboard(envs, agents, **SHORT)
    cells = {(r["env"], r["agent"]): r.get("costs", r["status"]) for r in board.records}

    def expected(agent, env):
        return evaluate(agent, env, warmup=20, **SHORT).costs.tolist()

    assert cells["plain", "maxweight"] == cells["plain", "<b>"] == expected(MaxWeight(TANDEM), TANDEM)
    assert cells["idle", "maxweight"] == cells["idle", "<b>"] == expected(lambda obs: 0, TANDEM)
    assert cells["plain", "one"] == expected(serve, TANDEM)
    assert cells["other", "made"] == cells["other", "maxweight"]
    assert cells["other", "<b>"] == cells["other", "one"] == "not applicable"
    assert [row["entry"] for row in board.ranking][-1] == "bad"
    assert "Ranking" in str(board)
    assert "&lt;b&gt;" in board._repr_html_()


@pytest.mark.slow
def test_a_script_needs_no_guard_and_any_console_will_do(tmp_path):
    (tmp_path / "script.py").write_text(
        "import baselines\nprint('started')\ndef make(env):\n    return lambda obs: 3\n"
        f"print(baselines.leaderboard({TANDEM!r}, ['cmu', '__main__:make'], **{SHORT}))"
    )
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    out = subprocess.check_output([sys.executable, "-W", "error", tmp_path / "script.py"], env=environment, text=True)
    assert out.count("started") == 1
    assert "Same trajectory: cmu, __main__:make." in out


def test_a_cell_is_what_steady_state_gives_and_says_if_it_stopped_short(tmp_path):
    env = gym.make(TANDEM, load=0.5)
    result = steady_state(load_agent("maxweight", env), env, precision=0.01, seed=3)
    (record,) = leaderboard(env, "maxweight", precision=0.01, seed=3).records
    assert [record[name] for name in ("mean_cost", "ci95", "total_slots")] == pytest.approx(
        [result.mean_cost, result.ci95, result.slots], rel=1e-9
    )
    assert record["precise"]
    board = leaderboard(env, "maxweight", precision=1e-7, budget=500_000, out=tmp_path)
    assert (board.records[0]["precise"], board.records[0]["total_slots"] <= 500_000) == (False, True)
    assert f"Stopped short of the precision: maxweight on {TANDEM}" in str(board)
    assert ('budget="4x"' in str(board), "--" in str(board)) == (True, False)
    assert json.loads((tmp_path / "results.json").read_text())["settings"]["budget"] == 500_000


@pytest.mark.parametrize("options", [{"warmup": 777}, {"warmup": 0}, {"replications": 1}, {"replications": 7}])
def test_the_options_of_a_run_hold_without_slots_too(options):
    env = gym.make(TANDEM, load=0.3)
    record = CellPlan(precision=0.02, **options).measure(MaxWeight(env), env)
    assert {name: record[name] for name in options} == options
    assert len(record["costs"]) == record["replications"]


def test_evaluate_points_to_precision_which_measures_the_steady_state(cli):
    arguments = ["evaluate", TANDEM, "--agent", "mu-maxweight"]
    assert "--precision" in cli(*arguments)[1]
    data = json.loads(cli(*arguments, "--precision", "0.5%", "--json")[1])
    (record,) = data["results"]
    assert (data["settings"]["precision"], record["precise"], record["method"]) == (0.005, True, "control variates")
    assert record["mean_cost"] == pytest.approx(35.415, rel=0.01)
    run = {name: record[name] for name in ("slots", "replications", "warmup", "seed")}
    assert evaluate(load_agent("mu-maxweight", TANDEM), TANDEM, **run).mean_cost == pytest.approx(record["plain_cost"])


def test_a_budget_may_be_a_multiple_of_the_default():
    spent = [
        CellPlan(precision=1e-9, budget=budget).measure(MaxWeight(TANDEM), TANDEM)["total_slots"]
        for budget in ("0.001x", "0.003x")
    ]
    assert spent[1] == pytest.approx(3 * spent[0], rel=0.05)


@pytest.mark.slow
def test_tables_show_losses_where_there_are_any(cli, tmp_path):
    (path := tmp_path / "small.yaml").write_text(
        "queues: {a: {arrival_rate: 0.5, capacity: 1}}\nactivities: {serve: {from: a, to: exit, rate: 0.2}}"
    )
    assert "lost per slot" in cli("evaluate", path, "--agent", "cmu")[1]
    assert "lost per slot" not in cli("evaluate", TANDEM, "--agent", "cmu")[1]


@pytest.fixture
def fills_up(monkeypatch):
    """The disk has room when the work starts, and none when it ends."""

    def replace(*paths):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(files, "os", type("Full", (), vars(os) | {"replace": staticmethod(replace)}))
    return monkeypatch


def test_a_full_disk_loses_no_board(fills_up, tmp_path):
    with pytest.warns(UserWarning, match=f"Cannot write {tmp_path / 'results.json'}: No space"):
        board = leaderboard(TANDEM, "mu-maxweight", out=tmp_path, **SHORT)
    fills_up.undo()
    board.save(tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["results"] == board.records


@pytest.mark.parametrize(("command", "out"), [("evaluate", "r.csv"), ("benchmark", "")])
def test_a_full_disk_loses_no_table(command, out, fills_up, cli, tmp_path):
    options = ["--slots", 200, "--replications", 4, "--warmup", 0, "--plot", tmp_path / "p.svg"]
    status, shown, err = cli(command, TANDEM, "--agent", "mu-maxweight", *options, "--out", tmp_path / out)
    assert status == 2
    assert re.search(r"mu-maxweight +17 ± ", shown)
    assert f"Cannot write {tmp_path / (out or 'results.json')}" in err
    assert f"Cannot write {tmp_path / 'p.svg'}" in err


def test_a_full_disk_loses_no_experiment(fills_up, cli, tmp_path, monkeypatch):
    from baselines.benchmark import paper

    for name in ("_AS_IN_THE_PAPER", "_STEADY"):
        monkeypatch.setattr(paper, name, paper.RunPlan(50, 2))
    monkeypatch.setattr(paper, "RATES", [0.5])
    status, shown, err = cli("reproduce", "--out", tmp_path)
    assert (status, "Fig. 5.1(a)" in shown, "θ = 100" in shown) == (2, True, True)
    assert f"Cannot write {tmp_path / 'theta.csv'}" in err
