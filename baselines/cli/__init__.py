"""The `crw-gym` command."""

import importlib
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from baselines.cli.parser import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 1 if an agent failed in a benchmark, 2 for bad input, or 130 after Ctrl-C."""
    argv = sys.argv[1:] if argv is None else argv
    args = build_parser().parse_args(argv)
    args.command_line = shlex.join(["crw-gym", *argv])
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # for consoles without Greek letters
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return importlib.import_module(f"baselines.cli.{args.command}").run(args) or 0
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (ValueError, OSError, ImportError) as error:
            print(f"crw-gym: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            resumes = args.command in ("train", "benchmark")
            print("crw-gym: stopped." + " Run the same command to go on." * resumes, file=sys.stderr)
            return 130


def _show_warning(message: Any, *args: Any, **keywords: Any) -> None:
    print(f"crw-gym: warning: {message}", file=sys.stderr)
