"""What several commands print and draw."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence

from baselines.infrastructure.table import print_table
from baselines.reports import tables
from baselines.reports.results import Record
from crw_gym.files import CannotWrite


def check_plot(args: Namespace) -> None:
    if args.plot:
        from baselines.infrastructure.figures import check_picture_path

        check_picture_path(args.plot)


def plot(args: Namespace, records: Sequence[Record]) -> None:
    if args.plot:
        from baselines.infrastructure import figures
        from baselines.reports import plots

        envs = dict.fromkeys(record["env"] for record in records)
        figures.save(plots.cost_curves({env: [r for r in records if r["env"] == env] for env in envs}), args.plot)


def print_records(records: Sequence[Record], protocol: object, remedy: str = tables.RAISE_THE_BUDGET) -> None:
    for table in tables.comparisons(records):
        print_table(table)
    print("\n".join(tables.footer(records, str(protocol), remedy)))


def deliver(show: Callable[[], None], *writes: Callable[[], None]) -> None:
    """Write the results and show them, so that a full disk under one does not lose the others."""
    errors = []
    for step in (*writes, show):
        try:
            step()
        except OSError as error:
            errors.append(str(error))
            if step is show:
                with contextlib.redirect_stdout(sys.stderr):
                    show()
    if errors:
        raise CannotWrite("\n".join(errors))
