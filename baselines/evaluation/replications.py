"""`evaluate`: the average cost of any agent over replications of a fixed length, with its confidence interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike
from scipy import special

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.rare_costs import allowances, find_risks
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.evaluation.setting import setting_for
from baselines.evaluation.stepping import runs_for
from baselines.evaluation.throughput import Rates, littles_law, reference_queue
from baselines.evaluation.trace import Progress, Trace
from baselines.evaluation.verdict import NEGLIGIBLE, judge
from baselines.infrastructure.console import fit
from crw_gym import Network, checks
from crw_gym.checks import Array

MAX_REPLICATIONS = 100_000
MAX_SLOTS = 10**12


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate`. Averages are over the slots after the warm-up, and printing it gives a summary.

    Attributes:
        mean_cost: The average cost per slot.
        ci95: The half-width of Student's 95% interval for `mean_cost`, with an allowance for rare costs. It is NaN for
            a single replication.
        costs: The average cost per slot of each replication, with shape (replications,).
        seeds: The seed of each replication, as `env.reset` takes it.
        mean_queues: The average length of each queue in packets, with shape (queues,).
        throughput: The jobs served per slot. In a closed network, the cycles completed per slot.
        mean_delay: The mean number of slots that a job stays, served or not. In a closed network, the slots that a
            cycle takes. It is NaN if no job left.
        diverging: Whether no policy is stable, or the backlog grew steadily. The cost then only reflects the length of
            the run.
        settled: Whether the run was long enough to show a steady state, so that its start no longer matters.
        loss_rate: The packets per slot that were blocked, were turned away or abandoned.
        deadlocked: Whether a replication ended with full queues that block each other for good.
        closed: Whether the network is closed, which means that no job enters or leaves it.
        rare_costs: The names of the costs that were met too seldom, and make up much of the interval.
    """

    mean_cost: float
    ci95: float
    costs: Array = field(repr=False)
    seeds: list[int] = field(repr=False)
    mean_queues: Array = field(repr=False)
    throughput: float
    mean_delay: float
    diverging: bool
    settled: bool
    loss_rate: float = 0.0
    deadlocked: bool = False
    closed: bool = False
    rare_costs: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.diverging:
            cause = "the network is deadlocked and " if self.deadlocked else ""
            return f"diverging: {cause}the backlog keeps growing, so there is no average cost"
        text = f"cost {with_interval(self.mean_cost, self.ci95)}"
        if not self.deadlocked:
            text += f", {self._delay()}"
        if self.loss_rate > 0:
            text += f", {self.loss_rate:.4g} lost per slot"
        notes = "; ".join(filter(None, ["deadlocked by full queues" if self.deadlocked else "", self._advice()]))
        return fit(f"{text} ({notes})" if notes else text)

    def _delay(self) -> str:
        if math.isnan(self.mean_delay):
            return "no delay, as no job " + ("completed a cycle" if self.closed else "left the network")
        return f"mean {'cycle time' if self.closed else 'delay'} {self.mean_delay:.4g} slots"

    def _advice(self) -> str:
        if self.rare_costs:
            return f"not settled: {too_rare(self.rare_costs)}; use more slots"
        return "" if self.settled else "not settled: use steady_state, or --precision"


def evaluate(
    agent: Agent, env: EnvLike, *, slots: int = 10_000, replications: int = 100, warmup: int = 0, seed: int = 0
) -> Evaluation:
    """Estimates an agent's average cost per slot from independent replications of a fixed length.

    Each replication starts in the network's initial state and runs for `warmup + slots` slots. For the long-run cost,
    `steady_state` is far quicker and chooses its own length.

    Args:
        agent: One of our policies, which runs compiled on all cores; anything with the `predict` method of
            Stable-Baselines3, which gets batches of observations; or a function from an observation to an action.
        env: An environment, a vector environment, a `VecEnv` of Stable-Baselines3, an id, a `Network` or the path of a
            network file. Wrappers are applied with their running statistics frozen, but the cost is always the true
            one, whatever they do to the reward.
        slots: The measured slots of each replication.
        replications: The number of replications, at most 100,000.
        warmup: The slots that each replication runs before the measurement begins.
        seed: The seed from which those of the replications are derived. One seed gives every agent common random
            numbers for arrivals and services. In replication k, a randomised policy of ours draws as a new one would
            whose seed is the exclusive or of `seeds[k]` and its own seed.

    Returns:
        The cost with its 95% confidence interval, the queue lengths, the throughput and the delay, and whether the run
            diverged or settled.

    Raises:
        ValueError: If a number is out of range, the id is unknown, or the agent does not suit the environment.

    Example:
        >>> from baselines import MaxWeight, evaluate
        >>> result = evaluate(MaxWeight("CRW-Fig11-v0"), "CRW-Fig11-v0", warmup=5_000, replications=30)
        >>> 9 < result.mean_cost < 10, result.diverging, result.costs.shape
        (True, False, (30,))
    """
    return RunPlan(slots, replications, warmup, seed).run(agent, env)


@dataclass
class RunPlan:
    """The length, the number and the seeds of a set of replications. `run` simulates them.

    Attributes:
        slots: The measured slots of each replication.
        replications: The number of replications.
        warmup: The slots of each replication before the measured ones.
        seed: The seed from which those of the replications are derived.
        purpose: What the run is for. Each purpose derives different seeds.
    """

    slots: int = 10_000
    replications: int = 100
    warmup: int = 0
    seed: int = 0
    purpose: Purpose = Purpose.EVALUATION

    def __post_init__(self) -> None:
        self.slots = checks.whole("slots", self.slots, 1, MAX_SLOTS)
        self.replications = checks.whole("replications", self.replications, 1, MAX_REPLICATIONS)
        self.warmup = checks.whole("warmup", self.warmup, 0, MAX_SLOTS)
        self.seed = checks.whole("seed", self.seed, most=2**128)

    @property
    def total_slots(self) -> int:
        """The slots of all replications together, with their warm-up."""
        return (self.warmup + self.slots) * self.replications

    def __str__(self) -> str:
        warmup = f"after a warm-up of {self.warmup:,}" if self.warmup else "without a warm-up"
        return f"{self.replications:,} replications of {self.slots:,} slots {warmup}, seed {self.seed}."

    def seeds(self) -> list[int]:
        """Returns the seed of each replication, as `env.reset` takes it."""
        return derive_seeds(self.seed, self.replications, self.purpose)

    def run(
        self, agent: Agent, env: EnvLike, report_progress: Progress = lambda done: None, start: ArrayLike | None = None
    ) -> Evaluation:
        """Simulates the replications.

        Args:
            agent: Any agent that `evaluate` takes.
            env: Any environment that `evaluate` takes.
            report_progress: A function that is called with the number of slots done so far.
            start: Queue lengths to start from instead of the network's own. A run through wrappers ignores them.

        Returns:
            The statistics of the measured slots.
        """
        with runs_for(setting := setting_for(agent, env), self.seeds(), False, start) as runs:
            trace = runs.record(self.slots, report_progress, warmup=self.warmup)
            reported = self.purpose == Purpose.EVALUATION  # a search compares mean costs, and needs no interval
            risks = find_risks(setting, trace, trace.counts, self.slots) if reported else []
        return self._summarise(trace, setting.model.network, allowances(risks, self.slots * self.replications))

    def _summarise(self, trace: Trace, network: Network, unseen: dict[str, float]) -> Evaluation:
        """Returns the statistics of a trace. `unseen` has the half-width that each rare cost adds to the interval."""
        costs = trace.total / self.slots
        mean_queues = trace.queue_areas.sum(axis=0) / (self.slots * self.replications)
        diverging, settled, *_ = judge(trace, network)
        cost, student, rates = float(costs.mean()), half_width(costs), Rates.of(trace, network)
        tolerated = max(NEGLIGIBLE * abs(cost), student / 2)  # `max` passes over a NaN that comes second
        rare_costs = tuple(name for name, allowance in unseen.items() if allowance > tolerated and not diverging)
        return Evaluation(
            *(cost, math.hypot(student, *unseen.values()), costs, self.seeds(), mean_queues),
            *littles_law(network, mean_queues, rates),
            diverging=diverging,
            settled=settled and not rare_costs,
            loss_rate=rates.loss,
            deadlocked=network.deadlocked(trace.last),
            closed=reference_queue(network) is not None,
            rare_costs=rare_costs,
        )


def too_rare(rare_costs: Sequence[str], most: int = 3) -> str:
    """Returns the phrase that tells the user of these rare costs, naming at most `most` of them."""
    others = f" and {len(rare_costs) - most} more costs" if len(rare_costs) > most else ""
    return f"the run saw too little of {', '.join(rare_costs[:most])}{others}"


def half_width(samples: Array, level: float = 0.95) -> float:
    """Returns the half-width of Student's confidence interval for the mean of (n,) samples, or NaN if n is 1."""
    n = len(samples)
    return float(special.stdtrit(n - 1, (1 + level) / 2) * samples.std(ddof=1) / math.sqrt(n)) if n > 1 else math.nan


def with_interval(mean: float, ci95: float, sign: str = "") -> str:
    """Formats "mean ± ci95", rounded to two digits of the interval. Small numbers get an exponent.

    With `sign="+"`, a positive mean shows its sign too.
    """
    if not ci95 > 0:
        return f"{mean:{sign}.5g}"
    decimals = max(0, 1 - math.floor(math.log10(ci95)))
    if decimals <= 6 and not (0 < abs(mean) < 1e-4 and ci95 < 1e-4):
        return f"{mean:{sign}.{decimals}f} ± {ci95:.{decimals}f}"
    digits = min(max(decimals + 1 + math.floor(math.log10(abs(mean) or ci95)), 2), 7)
    return f"{mean:{sign}#.{digits}g} ± {ci95:.1e}"
