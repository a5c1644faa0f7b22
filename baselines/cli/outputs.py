"""The printing, plotting and writing of results that several commands share."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence

from baselines.infrastructure.table import print_table
from baselines.reports import tables
from baselines.reports.results import Record, grouped_by
from crw_gym.files import CannotWrite


def check_plot(args: Namespace) -> None:
    """Refuse a bad path for `--plot` before any work is done. Matplotlib is imported only if there is one."""
    if args.plot:
        from baselines.infrastructure.figures import check_picture_path

        check_picture_path(args.plot)


def plot(args: Namespace, records: Sequence[Record]) -> None:
    """Draw cost against load to the file of `--plot`, if one was given, with a panel for each network."""
    if args.plot:
        from baselines.infrastructure import figures
        from baselines.reports import plots

        figures.save(plots.cost_curves(grouped_by(records, "env")), args.plot)


def print_records(records: Sequence[Record], protocol: object, advice: tables.Advice = tables.FOR_THE_COMMAND) -> None:
    """Print each network's table, and how it was measured. It also says what each agent uses."""
    for table in tables.comparisons(records):
        print_table(table)
    print("\n".join(tables.footer(records, str(protocol), advice)))


def deliver(show: Callable[[], None], *writes: Callable[[], None]) -> None:
    """Call each of `writes` and then `show`, and raise their errors only at the end.

    So a full disk under one output does not lose the others. If standard output fails, standard error is used.
    """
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
