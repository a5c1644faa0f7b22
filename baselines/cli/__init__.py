"""The `crw-gym` command.

Read `parser.py` first: it defines every command and flag. Each command is the function `run` in the module of its name,
which is imported only when it is used. `inputs.py` turns arguments into models and agents, and `outputs.py` has the
printing and plotting that several commands share. `job_times.py` is a part of `evaluate`.
"""

import importlib
import shlex
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence

from baselines.cli.parser import build_parser
from baselines.infrastructure.console import tolerant_streams

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    The status is 0 for success, 1 if the work failed, 2 for bad input or an error, and 130 after Ctrl-C.
    """
    argv = sys.argv[1:] if argv is None else argv
    with tolerant_streams(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        args = build_parser().parse_args(argv)
        args.command_line = shlex.join(["crw-gym", *argv])
        return _run(args)


def _run(args: Namespace) -> int:
    try:
        return importlib.import_module(f"baselines.cli.{args.command}").run(args) or 0
    except (ValueError, OSError, ImportError, SystemExit) as error:  # no command exits by itself, but an agent may
        print(f"crw-gym: error: {_explain(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = " Run the same command to go on." if args.command in ("train", "benchmark") else ""
        print(f"crw-gym: stopped.{advice}", file=sys.stderr)
        return 130


def _explain(error: BaseException) -> str:
    """The message for an error. If it comes from other code, such as an agent, its type and place are added."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] in ("baselines", "crw_gym"):
            place = ""
        elif not place:
            place = f"{frame.f_code.co_filename}, line {line}, in {frame.f_code.co_name}"
    if not place and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ") + (f" (from {place})" if place else "")


def _show_warning(message: object, *args: object, **keywords: object) -> None:
    print(f"crw-gym: warning: {message}", file=sys.stderr)
