"""The command's arguments. Nothing heavy is imported here, so that `--help` is quick."""

import argparse
import difflib
import re
from importlib import metadata
from typing import Any, NoReturn

_ENV = "an id such as CRW-Fig11-v0, or a network file"
_AGENT = "a name with options such as mu-maxweight:theta=0.5, a saved policy, or module:factory"


class _Parser(argparse.ArgumentParser):
    names: list[str] = []  # noqa: RUF012 (the commands and flags of all parsers, for suggestions)

    def add_argument(self, *flags: Any, **keywords: Any) -> argparse.Action:
        self.names += [flag for flag in flags if flag.startswith("--")]
        return super().add_argument(*flags, **keywords)

    def error(self, message: str) -> NoReturn:
        wrong = re.search(r"(?:invalid choice: '|unrecognized arguments: )([\w-]+)", message)
        close = difflib.get_close_matches(wrong[1], set(self.names) - {wrong[1]}, n=1) if wrong else []
        super().error(message + (f". Did you mean {close[0]}?" if close else ""))


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        return int(text)
    except ValueError:
        if re.fullmatch(r"[0-9.]+[eE][0-9]{1,2}", text) and float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number; write one like 10000 or 1e6")


def share(text: str) -> float:
    """A number, which may be written as 0.2%."""
    try:
        return float(f"{float(text[:-1]) / 100:.12g}") if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share; write one like 0.002 or 0.2%") from None


def budget(text: str) -> int | str:
    """A count of slots, or a multiple such as 0.5x, which is checked with the rest of the protocol."""
    return text if text.endswith("x") else count(text)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="crw-gym",
        description="Queueing networks, their classic policies and their optima.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"crw-gym {metadata.version('crw-gym')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, envs: Any = 1) -> Any:
        _Parser.names.append(name)
        sub = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        if envs:
            sub.add_argument(
                "env",
                nargs=envs,
                metavar="ENV",
                help=_ENV + "; by default the whole catalogue" * (envs == "*"),
            )
            sub.add_argument(
                "--load", help="scale the arrivals to this load" + ", or to each of 0.1,0.5,0.9" * (envs != 1)
            )
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="an environment keyword, such as law=reflected",
            )
        return sub

    def agents(sub: Any, default: str) -> None:
        sub.add_argument(
            "--agent",
            action="append",
            default=[],
            metavar="SPEC",
            help=f"{_AGENT}; repeat for several. {default}",
        )
        sub.add_argument(
            "--allow-pickle",
            action="store_true",
            help="load Stable-Baselines3 zips, which can run arbitrary code",
        )

    def simulation(sub: Any, precision: str, slots: str, replications: str, warmup: str) -> None:
        sub.add_argument(
            "--precision",
            type=share,
            metavar="SHARE",
            help=f"measure the steady state until the 95%% interval is this share of the cost ({precision})",
        )
        sub.add_argument(
            "--budget",
            type=budget,
            metavar="N",
            help="the most slots to spend on that, per agent and network, or a multiple of the default such as 4x",
        )
        sub.add_argument("--slots", type=count, metavar="N", help=f"measured slots per replication (default: {slots})")
        sub.add_argument("--replications", type=count, metavar="N", help=f"default: {replications}")
        sub.add_argument("--warmup", type=count, metavar="N", help=f"slots to discard first (default: {warmup})")
        sub.add_argument("--seed", type=count, metavar="N", help="default: 0")
        sub.add_argument("--json", action="store_true", help="print JSON instead of tables")
        sub.add_argument("--plot", metavar="FILE", help="draw cost against load, as .png, .svg or .pdf")

    command("list", "list the ids and the agents", envs=0)
    command("describe", "show a network's queues, activities, load and bottleneck")

    sub = command("evaluate", "compare agents, with error bars", envs="+")
    agents(sub, "Default: the paper's four")
    simulation(sub, "such as 0.2%%", "10000", "100, or 40 with --precision", "0")
    sub.add_argument("--out", metavar="FILE", help="also write the results, as .csv or .json")

    sub = command("solve", "compute the optimal average cost")
    sub.add_argument(
        "--max-queue",
        metavar="N[,N...]",
        help="one cap, or one per queue (default: grow until the cost settles)",
    )
    sub.add_argument("--json", action="store_true", help="print JSON instead of a table")

    sub = command("train", "train an agent, and compare it with μ-MaxWeight")
    sub.add_argument("--algo", default="field", metavar="A", help="field (the default), maskable-ppo, ppo or dqn")
    sub.add_argument("--out", required=True, metavar="DIR", help="the run's folder; the same command resumes")
    sub.add_argument("--minutes", type=float, help="the time budget (default: 1 for field, otherwise 3)")
    sub.add_argument("--steps", type=count, metavar="N", help="the budget in slots, which makes a run repeatable")
    sub.add_argument("--seed", type=count, default=0, metavar="N")

    sub = command("benchmark", "build a leaderboard under the steady-state protocol", envs="*")
    agents(sub, "Your own join all baselines, unless you name baselines too")
    sub.add_argument(
        "--entry",
        action="append",
        nargs="+",
        default=[],
        metavar=("NAME", "SPEC"),
        help="rank several training seeds of one algorithm as one entry; repeat for several entries",
    )
    simulation(sub, "default: 0.2%%", "as the precision needs", "40", "as needed, or a tenth of --slots")
    sub.add_argument("--out", required=True, metavar="DIR", help="the results' folder; the same command resumes")
    sub.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")

    sub = command("check", "probe a field for the paper's stability conditions")
    agents(sub, "Default: mu-maxweight")
    sub.add_argument("--json", action="store_true", help="print JSON instead of a table")

    sub = command("regions", "draw agents' decisions over two queues, side by side")
    agents(sub, "Default: maxweight and mu-maxweight")
    sub.add_argument("--queues", metavar="A,B", help="the names of one or two queues (default: the first two)")
    sub.add_argument("--max-queue", type=count, default=20, metavar="N", help="the longest length shown (default: 20)")
    sub.add_argument("--others", default="0", metavar="N[,N...]", help="the other queues' length, or a whole state")
    sub.add_argument(
        "--mode",
        action="append",
        default=[],
        metavar="MODE=STATE",
        help="hold an observed mode in this state (default: its first); repeat for several",
    )
    sub.add_argument("--out", required=True, metavar="FILE", help="the picture, as .png, .svg or .pdf")

    sub = command("reproduce", "run the paper's experiments again", envs=0)
    sub.add_argument("--out", required=True, metavar="DIR", help="the folder for the plots and their CSV")
    return parser
