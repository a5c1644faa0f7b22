"""Runs an agent, and measures the times of the jobs that come in the measured slots.

The jobs that are still there at the end of those slots are the slow ones, so leaving them out would shorten the tails.
The run therefore goes on until they have left, though for no more than `_RUN_ON` times its own length.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from baselines.evaluation.jobs.cohort import Cohort, TooManyJobs, check_law
from baselines.evaluation.jobs.distribution import ByQueue, TimeDistribution
from baselines.evaluation.jobs.fused import WatchedRollout
from baselines.evaluation.jobs.replay import WatchedBatch, WatchedWrappedRuns
from baselines.evaluation.jobs.tally import Tally
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.rollout import fuses
from baselines.evaluation.setting import Setting
from baselines.evaluation.stepping import Runs, WrappedRuns
from baselines.evaluation.trace import Progress
from baselines.evaluation.verdict import judge
from baselines.evaluation.wrappers.stack import borrowed
from crw_gym import Network, checks
from crw_gym.checks import Array
from crw_gym.env.model import Model

MAX_REPLICATIONS = 1_000
_RUN_ON = 4
_FIRST_STEP, _LEAST_RUN_ON = 256, 20_000  # slots


class Measurement(NamedTuple):
    """What a run found. `JobTimes` describes the fields."""

    sojourn: TimeDistribution
    wait: ByQueue
    sojourn_from: ByQueue
    costs: Array
    diverging: bool
    settled: bool
    problems: tuple[str, ...]


def check_plan(model: Model, plan: RunPlan) -> None:
    """Refuse a run whose jobs cannot be followed."""
    checks.whole("replications", plan.replications, 1, MAX_REPLICATIONS)
    check_law(model)


def measure(setting: Setting, plan: RunPlan, report_progress: Progress = lambda done: None) -> Measurement:
    """Run the plan's replications, and follow their jobs."""
    check_plan(setting.model, plan)
    network, seeds, end = setting.model.network, plan.seeds(), plan.warmup + plan.slots
    run_on = max(_RUN_ON * end, _LEAST_RUN_ON)
    # A job that arrives in slot t is there from time t + 1.
    cohort = Cohort(setting.model, seeds, range(plan.warmup + 1, end + 1), end + run_on)
    try:
        with _watched_runs(setting, seeds, cohort) as (runs, rollout):
            trace = runs.record(plan.slots, report_progress, warmup=plan.warmup)
            diverging, settled, *_ = judge(trace, network)
            done, run_on = 0, min(run_on, _LEAST_RUN_ON) if diverging else run_on
            while cohort.has_unfinished(end + done) and done < run_on and not (rollout and rollout.is_spoilt):
                slots = min(max(done // 2, _FIRST_STEP), run_on - done)
                runs.run_on(slots)
                done += slots
    except TooManyJobs:
        problem = (
            f"The agent is diverging, or its backlog is too large to follow: the queues of a replication grew "
            f"beyond {cohort.most_jobs:,} jobs, so the run was stopped and there are no times. See whether `evaluate` "
            "finds the agent stable. If it does, use fewer replications, which gives each more room."
        )
        nothing = Tally(*(np.zeros(array[:1].shape, np.int64) for array in cohort.tally))
        costs = np.full(len(seeds), np.nan)
        return Measurement(*_distributions(nothing, cohort, network), costs, True, False, (problem,))
    if rollout and rollout.is_spoilt:
        return measure(setting, plan, report_progress)
    problems = _problems(cohort, diverging, run_on)
    distributions = _distributions(cohort.tally, cohort, network)
    return Measurement(*distributions, trace.total / plan.slots, diverging, settled and not problems, problems)


@contextlib.contextmanager
def _watched_runs(
    setting: Setting, seeds: Sequence[int], cohort: Cohort
) -> Iterator[tuple[Runs | WrappedRuns, WatchedRollout | None]]:
    """The runs that `runs_for` would set up, but watched by the cohort, and their rollout if they are compiled."""
    agent, model = setting.agent, setting.model
    if setting.stack is not None:
        with borrowed(setting.stack, keep_controls=True) as wrappers:
            yield WatchedWrappedRuns(setting, wrappers, seeds, cohort), None
    elif fuses(agent, model):
        rollout = WatchedRollout(agent, model, seeds, cohort)
        yield Runs(model, rollout), rollout
    else:
        yield Runs(model, WatchedBatch(setting, seeds, cohort)), None


def _distributions(tally: Tally, cohort: Cohort, network: Network) -> tuple[TimeDistribution, ByQueue, ByQueue]:
    """The sojourn of all jobs, the wait in each queue, and the sojourn by the queue of entry."""
    m, names = network.num_queues, network.queue_names

    def single(histogram: int) -> TimeDistribution:
        return TimeDistribution(tally, slice(histogram, histogram + 1), network)

    waits = {names[i]: single(i) for i in np.flatnonzero(network.holds_jobs).tolist()}
    sojourns = {name: single(origin) for name, origin in zip(names, cohort.routes.origin, strict=True) if origin > m}
    return (
        TimeDistribution(tally, slice(m, None), network),
        ByQueue(network, waits, "holds tokens or stock, which are not jobs"),
        ByQueue(network, sojourns, "is not one at which jobs enter the network"),
    )


def _problems(cohort: Cohort, diverging: bool, run_on: int) -> tuple[str, ...]:
    """A sentence for each reason not to trust the times."""
    problems = []
    if diverging:
        problems.append("The agent is diverging: the backlog keeps growing, so times grow with the length of the run.")
    if cohort.tally.unfinished.any():
        problems.append(
            f"Some jobs were still there {run_on:,} slots after the measured ones, so some means are only lower "
            "bounds. The agent leaves those jobs unserved, or else the run needs more slots."
        )
    if cohort.discarded:
        problems.append(
            f"A wrapper took {cohort.discarded:,} jobs away, as by a reset. They are left out, so the tails are too "
            "short. Measure without the wrapper that ends episodes."
        )
    return tuple(problems)
