"""The commands' output, their files, and their messages for bad input."""

import csv
import json
import os
import re

import plain
import pytest

from baselines import MuMaxWeight, evaluate
from baselines.agents.names import PAPER, parse_built_in
from baselines.cli.parser import build_parser
from crw_gym.files import write_atomically

SHORT = ["--slots", "2e3", "--replications", 8]


def test_list_and_describe(cli):
    assert all(name in cli("list")[1] for name in [*plain.IDS, *PAPER, "optimal"])
    lines = [line.split() for line in cli("describe", "CRW-Tandem-v0", "--load", 0.5)[1].splitlines()]
    assert all(line in lines for line in (["bottleneck", "R2"], ["load", "0.5"], ["controls", "4"]))


@pytest.mark.slow
def test_the_table_says_when_trajectories_coincide_or_diverge(cli):
    assert f"Same trajectory: {', '.join(PAPER)}." in cli("evaluate", "CRW-Fig11-v0")[1]
    table = cli("evaluate", "CRW-Tandem-v0", "--slots", "1e5")[1]
    assert ["h-maxweight-exp", "diverging", "model-based"] in [line.split() for line in table.splitlines()]
    assert "Not settled" in cli("evaluate", "CRW-Reentrant9-v0", "--agent", "maxweight")[1]


def test_json_csv_and_plot_hold_what_python_gives(cli, tmp_path):
    agents = ["--agent", "mu-maxweight:theta=0.5,ties=serve", "--agent", "mu-maxweight"]
    files = ["--out", tmp_path / "new/r.csv", "--plot", tmp_path / "r.png"]
    status, out, _ = cli("evaluate", "CRW-Fig11Weighted-v0", *agents, "--load", "0.3,0.7", "--json", *SHORT, *files)
    data, env = json.loads(out), "CRW-Fig11Weighted-v0"
    ours, reference = (
        evaluate(a, env, slots=2_000, replications=8) for a in (MuMaxWeight(env, 0.5, ties="serve"), MuMaxWeight(env))
    )
    record = data["results"][2]
    assert (status, data["format"], [r["load"] for r in data["results"]]) == (0, 1, [0.3, 0.3, 0.7, 0.7])
    assert (record["mean_cost"], record["ci95"], record["seeds"]) == (ours.mean_cost, ours.ci95, ours.seeds)
    assert record["difference"] == pytest.approx(ours.mean_cost - reference.mean_cost)
    assert record["gap_to_optimum"] == pytest.approx(ours.mean_cost / 2.8 - 1)
    rows = list(csv.DictReader((tmp_path / "new/r.csv").read_text().splitlines()))
    assert [float(row["mean_cost"]) for row in rows] == [r["mean_cost"] for r in data["results"]]
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_gets_an_encoding_that_fits_and_a_factory_may_print(cli, tmp_path):
    queues = "".join(f"  q{i}: {{arrival_rate: 0.5}}\n" for i in range(30))
    (tmp_path / "wide.yaml").write_text(
        f"queues:\n{queues}activities:\n" + "".join(f"  a{i}: {{from: q{i}, to: exit}}\n" for i in range(30))
    )
    (tmp_path / "chatty.py").write_text(
        "def make(env):\n    print('hello')\n    return lambda obs: env.action_space.nvec - 1"
    )
    _, out, err = cli("evaluate", tmp_path / "wide.yaml", "--agent", f"{tmp_path / 'chatty.py'}:make", "--json", *SHORT)
    (record,) = json.loads(out)["results"]
    assert (record["actions"], record["difference"], "hello" in err) == ("resource", 0, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("evaluate CRW-Fig1-v0", "Did you mean 'CRW-Fig11-v0'"),
        ("evaluate missing.yaml", "no network file 'missing.yaml'"),
        ("evaluate CRW-Fig11-v0 --agent mu-maxwieght", "Did you mean 'mu-maxweight'"),
        ("evaluate CRW-Fig11-v0 --agent mu-maxweight:theta=-2", "got -2"),
        ("evaluate CRW-Fig11-v0 --agent mu-maxweight:thetta=2", "Did you mean 'theta'"),
        ("evaluate CRW-Fig11-v0 --agent no_such_module:make", "no module 'no_such_module'"),
        ("evaluate CRW-Fig11-v0 --agent runs/policy.zip", "no saved policy"),
        ("evaluate CRW-Hospital-v0 --agent trained-ppo", "No trained-ppo is shipped"),
        ("evaluate CRW-Fig11-v0 --set laww=reflected", "Did you mean 'law'"),
        ("evaluate CRW-Fig11-v0 --set law", "KEY=VALUE"),
        ("evaluate CRW-Fig11-v0 --set costs=1,2", "[1, 2]"),
        ("evaluate CRW-Fig11-v0 --load nan", "got nan"),
        ("evaluate CRW-Fig11-v0 --load 0,5", "decimal comma"),
        ("evaluate CRW-Fig11-v0 --slots 0", "got 0"),
        ("evaluate CRW-Fig11-v0 --slots many", "'many'"),
        ("evaluate CRW-Fig11-v0 --slot 5", "Did you mean --slots"),
        ("evaluate CRW-Fig11-v0 --out r.txt", ".csv or .json"),
        ("evaluate CRW-Fig11-v0 --track maxweight", "NAME=model-free"),
        ("evaluate CRW-Fig11-v0 --track maxweight=modelfree", "Did you mean 'model-free'"),
        ("benchmark CRW-Fig11-v0 --agent cmu --track cmuu=model-free --out x", "Did you mean 'cmu'"),
        ("evalute", "Did you mean evaluate"),
        ("check CRW-Fig11-v0 --agent random", "no scheduling field"),
        ("describe CRW-Fig11-v0 --set name=x", "Unknown keyword 'name'"),
        ("solve CRW-Tandem-v0 --set costs=0,1", "'Q1' costs nothing"),
        ("solve CRW-Tandem-v0 --load 1.1", "1.1"),
        ("train CRW-Tandem-v0 --algo feild --out x", "Did you mean 'field'"),
        ("regions CRW-Tandem-v0 --queues Q1,Q3 --out x.png", "'Q3'"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(cli, arguments, words):
    status, out, err = cli(*arguments.split())
    assert (status, out) == (2, "")
    assert words in err


def test_every_command_and_flag_has_a_sentence_of_help():
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    for parser in commands.choices.values():
        assert parser.format_help()
        for text in [parser.description, *(action.help for action in parser._actions if action.dest != "help")]:
            assert re.fullmatch(r"[A-Z].+\.", text)


def test_options_may_hold_lists():
    assert parse_built_in("priority:order=2,0")[1] == parse_built_in("priority:order=[2, 0]")[1] == {"order": [2, 0]}
    assert parse_built_in("mu-maxweight:h0=[[1,0],[0,2]],theta=1e-1")[1] == {"h0": [[1, 0], [0, 2]], "theta": 0.1}


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    write_atomically(tmp_path / "r.csv", "old")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_atomically(tmp_path / "r.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_reproduce_finds_what_the_manual_says(cli, tmp_path):
    assert cli("reproduce", "--out", tmp_path)[0] == 0
    tables = {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in tmp_path.glob("*.csv")}
    assert tables.keys() == {path.stem for path in tmp_path.glob("*.png")} == {"fig5_1a", "fig5_1b", "theta", "ties"}
    assert {float(row["difference"]) for row in tables["fig5_1a"]} == {0}
    assert [float(row["optimum"]) for row in tables["fig5_1b"]] == pytest.approx(
        [4 * float(row["load"]) for row in tables["fig5_1b"]]
    )
    diverging = {row["agent"] for row in tables["theta"] if row["diverging"] == "True"}
    assert "h-maxweight-exp" in diverging
    assert "mu-maxweight" not in diverging


def test_regions_show_maxweights_diagonal():
    from baselines import MaxWeight, plot_decisions

    figure = plot_decisions({"MaxWeight": MaxWeight("CRW-Tandem-v0")}, "CRW-Tandem-v0", max_queue=5)
    image, legend = figure.axes[0].images[0].get_array(), figure.legends[0]
    colours = {
        text.get_text().strip(): patch.get_facecolor()[:3]
        for text, patch in zip(legend.texts, legend.get_patches(), strict=True)
    }
    assert [tuple(image[x2, x1]) for x1, x2 in [(4, 3), (3, 4), (3, 0)]] == [
        colours[name] for name in ("u1 + u2", "u2", "u1")
    ]
