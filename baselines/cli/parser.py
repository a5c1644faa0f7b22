"""The commands and their flags. The manual's reference of the command is generated from `build_parser`.

Nothing heavy is imported here, so that `--help` is quick.
"""

import argparse
import difflib
import re
from importlib import metadata
from typing import Any, NoReturn

_ENV = "A network, as an id such as CRW-Fig11-v0 or the path of a network file."
_AGENT = "Use this agent: a name with options such as mu-maxweight:theta=0.5, a saved policy, or module:factory."


class _Parser(argparse.ArgumentParser):
    """Suggests the nearest command or flag for one that is misspelt."""

    names: set[str] = {"--help", "--version"}  # noqa: RUF012 (the commands and flags of all parsers)

    def option(self, flag: str, metavar: str | tuple[str, str], text: str, **keywords: Any) -> None:
        """Add a flag that takes a value. Its help is `text`."""
        self.names.add(flag)
        self.add_argument(flag, metavar=metavar, help=text, **keywords)

    def repeated(self, flag: str, metavar: str, text: str) -> None:
        """Add a flag whose values are collected in a list."""
        self.option(flag, metavar, f"{text} Repeat the flag for several.", action="append", default=[])

    def switch(self, flag: str, text: str) -> None:
        """Add a flag that takes no value."""
        self.names.add(flag)
        self.add_argument(flag, action="store_true", help=text)

    def error(self, message: str) -> NoReturn:
        wrong = re.search(r"(?:invalid choice: '|unrecognized arguments: )([\w-]+)", message)
        close = difflib.get_close_matches(wrong[1], self.names - {wrong[1]}, n=1) if wrong else []
        super().error(message + (f". Did you mean {close[0]}?" if close else ""))


def count(text: str) -> int:
    """Parse a whole number, which may be written as 1e6."""
    try:
        return int(text)
    except ValueError:
        if re.fullmatch(r"[0-9.]+[eE][0-9]{1,2}", text) and float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number; write one like 10000 or 1e6")


def share(text: str) -> float:
    """Parse a number, which may be written as a percentage such as 0.2%."""
    try:
        return float(f"{float(text[:-1]) / 100:.12g}") if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share; write one like 0.002 or 0.2%") from None


def budget(text: str) -> int | str:
    """Parse a number of slots. A multiple such as 0.5x is passed on as text, for `CellPlan` to check."""
    return text if text.endswith("x") else count(text)


def build_parser() -> argparse.ArgumentParser:
    """The parser of `crw-gym`, with a subparser for each command."""
    description = "Simulate, solve and benchmark queueing networks and their scheduling policies."
    parser = _Parser(prog="crw-gym", description=description, allow_abbrev=False)
    version = f"crw-gym {metadata.version('crw-gym')}"
    parser.add_argument("--version", action="version", version=version, help="Print the version and exit.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, envs: int | str = 1) -> _Parser:
        """Add a command. `envs` is the number of networks that it takes, as argparse's `nargs`."""
        parser.names.add(name)
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if envs:
            _add_networks(sub, envs)
        return sub

    command("list", "List the environment ids and the built-in agents.", envs=0)
    command("describe", "Show a network's queues, activities, load and bottleneck.")

    sub = command("evaluate", "Compare the average costs of agents, with confidence intervals.", envs="+")
    _add_agents(sub, "The default is the paper's four MaxWeight policies.")
    _add_simulation(sub, "none, which gives a run of fixed length", "10000", "100, or 40 with --precision", "0")
    text = "Also measure the waits and sojourns of single jobs, by default in 20 replications of 200000 slots"
    sub.switch("--job-times", f"{text} after a warm-up of 20000.")
    sub.repeated("--within", "T", "With --job-times, show the share of jobs that take at most this time.")
    sub.option("--out", "FILE", "Also write the results to this .csv or .json file.")

    sub = command("solve", "Compute the optimal average cost.")
    sub.option("--max-queue", "N[,N...]", "Truncate the queues at one cap, or at one each. By default the caps grow.")
    sub.switch("--json", "Print JSON instead of a table.")

    sub = command("train", "Train an agent, and compare it with μ-MaxWeight.")
    text = "Use this algorithm. Model-based: field (the default), maskable-ppo, ppo, dqn or shaped-ppo."
    sub.option("--algo", "A", f"{text} Model-free: stock-ppo or model-free-ppo.", default="field")
    text = "Change a setting of stock-ppo, model-free-ppo or shaped-ppo, as in net_arch=[128,128]."
    sub.repeated("--setting", "NAME=VALUE", text)
    sub.option("--out", "DIR", "Save the run in this folder. The same command resumes it.", required=True)
    text = "Train for so many minutes. The default is 1 for field, model-free-ppo and shaped-ppo, and otherwise 3."
    sub.option("--minutes", "M", text, type=float)
    sub.option("--steps", "N", "Train for so many steps, which makes the run repeatable.", type=count)
    sub.option("--seed", "N", "Seed the training with this number. The default is 0.", type=count, default=0)

    sub = command("benchmark", "Measure agents on networks in steady state, and rank them.", envs="*")
    sub.option("--suite", "NAME", "Use the networks of this suite: starter, core or unseen.")
    _add_agents(sub, "All baselines are added, unless you name some of them. {env} stands for each network's name.")
    text = "Rank these agents, the training seeds of one algorithm, as one entry. Repeat the flag for several entries."
    sub.option("--entry", ("NAME", "SPEC"), text, action="append", nargs="+", default=[])
    _add_simulation(sub, "0.2%%", "as many as the precision needs", "40", "as many as needed, or a tenth of --slots")
    sub.option("--out", "DIR", "Write the results to this folder. The same command resumes the run.", required=True)
    sub.option("--scheduler", "ADDRESS", "Run on the Dask cluster with this scheduler, and not on this machine.")

    sub = command("check", "Test a policy's field numerically for the paper's stability conditions.")
    _add_agents(sub, "The default is mu-maxweight.")
    sub.switch("--json", "Print JSON instead of a table.")

    sub = command("regions", "Draw the decisions of agents over the lengths of two queues, side by side.")
    _add_agents(sub, "The default is maxweight and mu-maxweight.")
    sub.option("--queues", "A,B", "Put the one or two queues with these names on the axes, and not the first two.")
    sub.option("--max-queue", "N", "Show queue lengths up to this one. The default is 20.", type=count, default=20)
    sub.option("--others", "N[,N...]", "Hold the other queues at this length or state. The default is 0.", default="0")
    sub.repeated("--mode", "MODE=STATE", "Hold an observed mode in this state, and not in its first.")
    sub.option("--out", "FILE", "Write the picture to this .png, .svg or .pdf file.", required=True)

    sub = command("trace", "Draw the queue lengths and the controls of agents over time, on common random numbers.")
    _add_agents(sub, "The default is maxweight and mu-maxweight.")
    sub.option("--slots", "N", "Run each agent for so many slots. The default is 2000.", type=count, default=2_000)
    sub.option("--seed", "N", "Start every agent's run from this seed. The default is 0.", type=count, default=0)
    sub.option("--out", "FILE", "Write the picture to this .png, .svg or .pdf file.", required=True)

    sub = command("reproduce", "Run the paper's experiments again.", envs=0)
    sub.option("--out", "DIR", "Write the plots and their CSV files to this folder.", required=True)
    return parser


def _add_networks(sub: _Parser, nargs: int | str) -> None:
    default = " The default is the whole catalogue." if nargs == "*" else ""
    sub.add_argument("env", nargs=nargs, metavar="ENV", help=_ENV + default)
    several = "" if nargs == 1 else ", or to each load of a list such as 0.1,0.5,0.9"
    sub.option("--load", "LOAD", f"Scale the arrival rates to this load{several}.")
    sub.repeated("--set", "KEY=VALUE", "Pass a keyword to the environment, such as law=reflected.")


def _add_agents(sub: _Parser, default: str) -> None:
    sub.repeated("--agent", "SPEC", f"{_AGENT} {default}")
    sub.switch("--allow-pickle", "Allow Stable-Baselines3 zips as agents. Loading one can run arbitrary code.")


def _add_simulation(sub: _Parser, precision: str, slots: str, replications: str, warmup: str) -> None:
    """Add the flags that `evaluate` and `benchmark` share. The arguments describe the defaults, which differ."""
    text = "Measure the steady state until the 95%% interval's half-width is this share of the cost, such as 0.5%%."
    sub.option("--precision", "SHARE", f"{text} The default is {precision}.", type=share)
    text = "Spend at most so many slots per agent and network on that precision, or a multiple of the default, as 4x."
    sub.option("--budget", "N", text, type=budget)
    for flag, text, default in [
        ("--slots", "Measure so many slots in each replication.", slots),
        ("--replications", "Make so many independent runs of each agent.", replications),
        ("--warmup", "Discard so many slots at the start of each replication.", warmup),
        ("--seed", "Derive the replications' random numbers from this seed.", "0"),
    ]:
        sub.option(flag, "N", f"{text} The default is {default}.", type=count)
    text = "State that your agent or entry of this name is model-free or model-based, as in mine=model-free."
    sub.repeated("--track", "NAME=TRACK", text)
    sub.switch("--json", "Print JSON instead of tables.")
    sub.option("--plot", "FILE", "Draw cost against load in this .png, .svg or .pdf file.")
