"""`job_times`, which measures the waits and sojourns of single jobs, and the tables of its results."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from baselines.agents.tracks import NOT_STATED, label_of
from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.jobs.distribution import Estimate, TimeDistribution
from baselines.evaluation.jobs.run import measure
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.setting import setting_for
from baselines.evaluation.trace import Progress
from baselines.infrastructure.table import Table, as_text
from crw_gym import Network
from crw_gym.checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SLOTS, REPLICATIONS, WARMUP = 200_000, 20, 20_000  # the defaults
QUANTILES = (0.5, 0.95, 0.99)  # those that tables and files show


@dataclass(frozen=True, eq=False)
class JobTimes:
    """The result of `job_times`. Times are in the network's own unit, and printing it gives a table.

    Attributes:
        sojourn: The time from entering the network to leaving it served.
        wait: For each queue that holds jobs, by its name or number, the time from joining it to the first start of
            service.
        sojourn_from: For each queue at which jobs enter the network, the sojourn of those jobs.
        costs: The average cost per slot of each replication, which is the same as in `evaluate`.
        diverging: Whether the backlog grew steadily. The times then only reflect the length of the run.
        settled: Whether the run was long enough to show a steady state, and had none of the `problems`.
        problems: A sentence for each reason not to trust the times.
        network: The network that was simulated.
        track: "model-free", "model-based" or "not stated", as far as the agent shows it.
    """

    sojourn: TimeDistribution
    wait: Mapping[str, TimeDistribution] = field(repr=False)
    sojourn_from: Mapping[str, TimeDistribution] = field(repr=False)
    costs: Array = field(repr=False)
    diverging: bool
    settled: bool
    problems: tuple[str, ...]
    network: Network
    track: str

    def plot(self) -> "Figure":
        """Draw the tails of the waits and of the sojourns on a logarithmic axis.

        A panel with up to four curves also shows their 95% intervals.

        Returns:
            A Matplotlib figure, which `savefig` writes to a file.
        """
        from baselines.reports.time_tails import plot_tails  # keeps Matplotlib out of a run that draws nothing

        return plot_tails(self.wait, self.sojourn_from, self.sojourn, time_unit(self.network), _title(self))

    def __str__(self) -> str:
        return as_text(times_table(self, _title(self)))


def job_times(
    agent: Agent,
    env: EnvLike,
    *,
    slots: int = SLOTS,
    replications: int = REPLICATIONS,
    warmup: int = WARMUP,
    seed: int = 0,
) -> JobTimes:
    """Measures how long single jobs wait and stay under an agent: their means, quantiles and service levels.

    It only watches, so the replications have the trajectories that they have in `evaluate`. Each queue is first come,
    first served. The jobs that come in the measured slots are followed until they leave, even if that is later.

    Args:
        agent: Any agent that `evaluate` takes.
        env: Any environment that `evaluate` takes.
        slots: The measured slots of each replication. Under exclusive events, a unit of time has `network.event_rate`
            slots on average.
        replications: The number of replications, at most 1,000.
        warmup: The slots that each replication runs before the measurement begins.
        seed: The seed from which those of the replications are derived.

    Returns:
        The distributions of the sojourn and of the wait in each queue. If the agent diverges or leaves jobs unserved,
            the result says so and there is a warning.

    Raises:
        ValueError: If a number is out of range, the agent does not suit the environment, or the environment's law
            does not let single jobs be followed.

    Example:
        >>> from baselines import Priority, job_times
        >>> times = job_times(Priority("CRW-Tandem-v0"), "CRW-Tandem-v0")
        >>> value, ci95 = times.sojourn.mean  # two M/M/1 queues: 1 / (11 - 9) + 1 / (10 - 9)
        >>> round(value, 1), ci95 < 0.1
        (1.5, True)
    """
    times = run_job_times(agent, env, RunPlan(slots, replications, warmup, seed))
    if times.problems:
        warnings.warn(" ".join(times.problems), stacklevel=2)
    return times


def run_job_times(agent: Agent, env: EnvLike, plan: RunPlan, report_progress: Progress = lambda done: None) -> JobTimes:
    """What `job_times` returns, without its warning."""
    setting = setting_for(agent, env)
    return JobTimes(*measure(setting, plan, report_progress), setting.model.network, label_of(agent, env)["track"])


def time_unit(network: Network) -> str:
    return "the unit of the rates" if network.events == "exclusive" else "slots"


def _title(times: JobTimes) -> str:
    agent = "" if times.track == NOT_STATED else f" under a {times.track} agent"
    return f"Times of jobs{agent}" + " (diverging)" * times.diverging


def _distributions(times: JobTimes) -> Iterator[tuple[str, str | None, TimeDistribution]]:
    """Each distribution, after the name of its field and its queue."""
    yield "sojourn", None, times.sojourn
    for name in ("sojourn_from", "wait"):
        yield from ((name, queue, distribution) for queue, distribution in getattr(times, name).items())


def _figures(distribution: TimeDistribution, limits: Sequence[float]) -> Iterator[tuple[str, float | None, Estimate]]:
    """Each figure that is shown of a distribution, after the name of its statistic and that statistic's argument."""
    yield "mean", None, distribution.mean
    yield from (("quantile", p, distribution.quantile(p)) for p in QUANTILES)
    yield from (("within", t, distribution.within(t)) for t in limits)
    yield "lost_share", None, distribution.lost_share


def times_table(times: JobTimes, title: str, limits: Sequence[float] = ()) -> Table:
    """A row for each distribution, with a column for the share within each of the `limits`."""
    header = ["time", "jobs", "mean", *(f"{p:.0%} quantile" for p in QUANTILES), *(f"within {t:g}" for t in limits)]
    rows = []
    for name, queue, distribution in _distributions(times):
        if name != "sojourn_from" or len(times.sojourn_from) > 1:  # a single one would repeat the row of all jobs
            label = {"sojourn": "sojourn", "sojourn_from": f"sojourn from {queue}", "wait": f"wait in {queue}"}[name]
            figures = ["" if math.isnan(found.value) else str(found) for *_, found in _figures(distribution, limits)]
            rows.append([label, f"{distribution.count:,}", *figures])
    notes = [f"Times are in {time_unit(times.network)}, with 95% intervals.", *times.problems]
    if any(distribution.lost for *_, distribution in _distributions(times)):
        header.append("share lost")
        notes[0] += " Lost jobs are left out of means and quantiles" + ", and are not within any time" * bool(limits)
        notes[0] += "."
    if not times.settled and not times.problems:
        notes.append("Not settled: the run does not show a steady state. Use a longer warm-up and more slots.")
    return Table(title, header, [row[: len(header)] for row in rows], notes)


def times_record(times: JobTimes, limits: Sequence[float]) -> dict[str, Any]:
    """The figures as plain data, for a result file. One that is not finite is None."""

    def plain(number: float) -> float | None:
        return number if math.isfinite(number) else None

    figures = [
        {"time": name, "queue": queue, "statistic": statistic, "at": at, "value": plain(value), "ci95": plain(ci95)}
        for name, queue, distribution in _distributions(times)
        for statistic, at, (value, ci95) in _figures(distribution, limits)
    ]
    return {
        "diverging": times.diverging,
        "settled": times.settled,
        "problems": list(times.problems),
        "figures": figures,
    }
