"""The part of `crw-gym evaluate` behind `--job-times` and `--within`."""

import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from baselines.cli import inputs
from baselines.evaluation.agent import Agent
from baselines.evaluation.jobs.run import check_plan
from baselines.evaluation.replications import RunPlan
from baselines.infrastructure.progress import progress_bar
from baselines.infrastructure.table import Table, print_table
from baselines.reports.job_times import REPLICATIONS, SLOTS, WARMUP, run_job_times, times_record, times_table
from baselines.reports.results import Record, grouped
from crw_gym.env.model import Model


class JobTimesReport:
    """Measures and shows the times of jobs, in runs of their own. Without `--job-times`, its methods do nothing."""

    def __init__(self, args: Namespace) -> None:
        if args.within and not args.job_times:
            raise ValueError(f"--within {args.within[0]} is a limit on the times of jobs. Add --job-times.")
        self._limits = list(dict.fromkeys(map(_limit, args.within)))
        self._tables: list[Table] = []
        options = {
            name: value for name, value in inputs.run_options(args).items() if name not in ("precision", "budget")
        }
        defaults: dict[str, Any] = {"slots": SLOTS, "replications": REPLICATIONS, "warmup": WARMUP}
        self._plan = RunPlan(**defaults | options) if args.job_times else None

    def check(self, model: Model) -> None:
        """Refuse a network whose jobs cannot be followed, before any work is done."""
        if self._plan:
            check_plan(model, self._plan)

    def add_to(self, records: list[Record], runs: Sequence[tuple[Model, Agent]]) -> list[Record]:
        """The records with the field `job_times`. `runs` has the model and the agent of each."""
        if not (plan := self._plan):
            return records
        extended: list[Record] = []
        with progress_bar("job times", len(records)) as advance:
            for record, (model, agent) in zip(records, runs, strict=True):
                times = run_job_times(agent, model, plan, lambda done: advance(len(extended) + done / plan.total_slots))
                network, _ = next(grouped([record]))
                self._tables.append(
                    times_table(times, f"Times of jobs under {record['agent']}, {network}", self._limits)
                )
                extended.append(record | {"job_times": times_record(times, self._limits)})
        return extended

    def settings(self) -> dict[str, object]:
        """What a result file says of these runs."""
        if not self._plan:
            return {}
        plan = {name: value for name, value in asdict(self._plan).items() if name != "purpose"}
        return {"job_times": plan | {"within": self._limits}}

    def show(self) -> None:
        if self._plan:
            print()
            for table in self._tables:
                print_table(table)
            print(f"The times of jobs are from {self._plan}")


def _limit(text: str) -> float:
    try:
        limit = float(text)
    except ValueError:
        limit = math.nan
    if not 0 <= limit < math.inf:
        raise ValueError(f"--within takes a time of at least 0 in the network's unit, such as 0.25, got {text!r}.")
    return limit
