"""Output survives consoles without Unicode, closed pipes and full disks."""

import contextlib
import io
import json
import os
import re
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import MaxWeight, check_field, evaluate, leaderboard, steady_state
from baselines.cli import main
from baselines.infrastructure.console import fit

SHORT = ["--slots", "100", "--replications", "4"]
NETWORK = "queues:\n  café: {arrival_rate: 0.3}\nactivities:\n  待つ: {from: café, to: exit, rate: 0.9}\n"


def console(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)


@pytest.fixture(params=["ascii", "cp1252"])
def narrow(request):
    """Runs a function on strict streams of a narrow encoding, and gives the bytes of its standard output."""

    def run(function, *arguments):
        with contextlib.redirect_stdout(out := console(request.param)), contextlib.redirect_stderr(console("ascii")):
            try:
                assert not function(*arguments)
            except SystemExit as stop:
                assert stop.code == 0  # noqa: PT017
        return out.buffer.getvalue()

    return run


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("utf-8", "μ ± θ é 待"), ("cp1252", "mu ± theta é \\u5f85"), ("ascii", "mu +/- theta \\xe9 \\u5f85")],
)
def test_only_what_a_stream_lacks_is_replaced(encoding, shown):
    assert fit("μ ± θ é 待", console(encoding)) == shown


@given(st.text(st.characters()), st.sampled_from(["ascii", "cp1252", "cp437", "cp932", "utf-8", "utf-16"]))
def test_any_text_fits_any_stream(text, encoding):
    stream = console(encoding)
    assert stream.write(fit(text, stream)) >= len(text)


@pytest.mark.parametrize("command", ["--help", "train --help", "list", "check CRW-Tandem-v0 --agent cmu"])
def test_commands_spell_out_greek_letters(narrow, command):
    out = narrow(main, command.split())
    assert b"mu" in out
    assert b"?" not in out
    assert b"\\u" not in out


def test_a_table_stays_aligned(narrow):
    _, header, _, row = narrow(main, ["evaluate", "CRW-Tandem-v0", "--agent", "maxweight", *SHORT]).splitlines()[:4]
    assert b"vs mu-MaxWeight" in header
    assert len(header.rstrip()) == len(row.rstrip())


@pytest.mark.parametrize("command", [["evaluate", *SHORT], ["check"], ["solve"]], ids=lambda command: command[0])
def test_json_keeps_names_whatever_the_console(narrow, command, tmp_path):
    (path := tmp_path / "μ é.yaml").write_text(NETWORK, "utf-8")
    data = json.loads(narrow(main, [*command, str(path), "--json"]).decode("ascii"))
    assert data.get("results", [data])[0]["env"] == str(path)


@pytest.fixture(scope="module")
def results():
    env, agent = "CRW-Tandem-v0", MaxWeight("CRW-Tandem-v0")
    board = leaderboard([env], ["maxweight", "mu-maxweight"], precision=0.2)
    return evaluate(agent, env, slots=100, replications=4), steady_state(agent, env, precision=0.2), board


def test_results_print_from_python(narrow, results):
    for result in results:
        assert re.search(rb"\d (\xb1|\+/-) \d", out := narrow(print, result))
        assert b"\\" not in out  # every symbol has a stand-in
    assert narrow(print, [*results, check_field(abs, 2)])


def test_a_reader_that_left_ends_the_output_but_not_the_work(tmp_path, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, contextlib.redirect_stdout(pipe):
        assert main(["evaluate", "CRW-Tandem-v0", *SHORT, "--plot", str(tmp_path / "r.svg")]) == 0
    assert capsys.readouterr().err == ""
    assert (tmp_path / "r.svg").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_output_to_a_full_disk_is_an_error(capsys):
    with open("/dev/full", "w") as full, contextlib.redirect_stdout(full):
        assert main(["list"]) == 2
    assert "Cannot write the output: No space left" in capsys.readouterr().err


@pytest.mark.parametrize("error", ["BrokenPipeError()", "OSError(5, 'gone')", "ValueError('odd')", "SystemExit(0)"])
@pytest.mark.parametrize("command", [["evaluate", *SHORT], ["regions", "--out", "r.png"]], ids=["evaluate", "regions"])
def test_an_agents_own_error_is_reported(cli, command, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = f"{tmp_path.name}.py"  # a module is imported only once
    (tmp_path / name).write_text(f"def make(env):\n    def act(obs):\n        raise {error}\n    return act")
    status, _, err = cli(*command, "CRW-Tandem-v0", "--agent", f"{name}:make")
    assert status != 0
    assert error.partition("(")[0] in err
    assert f"{name}, line 3" in err
