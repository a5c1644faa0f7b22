"""`evaluate`: the average cost of any agent, with its interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike
from scipy import special

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.rare_costs import allowances, find_risks
from baselines.evaluation.seeds import Purpose, spread
from baselines.evaluation.setting import setting_for
from baselines.evaluation.stepping import runs_for
from baselines.evaluation.throughput import Rates, littles_law, reference_queue
from baselines.evaluation.trace import Progress
from baselines.evaluation.verdict import NEGLIGIBLE, judge
from baselines.infrastructure.console import fit
from crw_gym import checks
from crw_gym.checks import Array

MAX_REPLICATIONS = 100_000
MAX_SLOTS = 10**12


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`. Averages are over the slots after the warm-up."""

    mean_cost: float
    ci95: float  # the half-width of Student's 95% interval, with an allowance for rare costs; NaN for one replication
    costs: Array = field(repr=False)  # per replication
    seeds: list[int] = field(repr=False)  # per replication, for `env.reset`
    mean_queues: Array = field(repr=False)
    throughput: float  # jobs served per slot; in a closed network, cycles completed per slot
    mean_delay: float  # the slots that a job stays, served or not, or that its cycle takes; NaN if none left
    diverging: bool  # no policy is stable, or the backlog grew steadily: the cost only reflects the length of the run
    settled: bool  # the run was long enough to show a steady state, and its start no longer matters
    loss_rate: float = 0.0  # packets lost per slot, to full queues and to impatience
    deadlocked: bool = False  # a replication ended with full queues that block each other for good
    closed: bool = False  # no job enters or leaves the network, so throughput and delay are those of a cycle
    rare_costs: tuple[str, ...] = ()  # costs that were met too seldom, and make up much of the interval

    def __str__(self) -> str:
        if self.diverging:
            cause = "the network is deadlocked and " * self.deadlocked
            return f"diverging: {cause}the backlog keeps growing, so there is no average cost"
        figures = [f"cost {with_interval(self.mean_cost, self.ci95)}"]
        figures += [self._delay()] * (not self.deadlocked)
        figures += [f"{self.loss_rate:.4g} lost per slot"] * (self.loss_rate > 0)
        notes = "; ".join(filter(None, ["deadlocked by full queues" * self.deadlocked, self._advice()]))
        return fit(", ".join(figures) + f" ({notes})" * bool(notes))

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
    """Simulate `agent` from the network's initial state, for `warmup + slots` slots per replication.

    `agent` is one of our policies (fused with the law, on all cores), anything with SB3's `predict` (run
    batched), or a function from observation to action. `env` is an environment, an id or a network file.
    It may be a `VecEnv` of SB3. Wrappers are honoured, with their running statistics frozen, but the cost is
    always the true one. One `seed` gives every agent the same arrivals and service luck. In replication k, a
    randomised policy of ours draws as a new one would with the seed `seeds[k] ^ its own seed`.

    For the long-run cost, `steady_state` is far quicker and chooses its own length.
    """
    return RunPlan(slots, replications, warmup, seed).run(agent, env)


@dataclass
class RunPlan:
    """How long, how often and on which seeds to simulate."""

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
        return (self.warmup + self.slots) * self.replications

    def __str__(self) -> str:
        warmup = f"after a warm-up of {self.warmup:,}" if self.warmup else "without a warm-up"
        return f"{self.replications:,} replications of {self.slots:,} slots {warmup}, seed {self.seed}."

    def seeds(self) -> list[int]:
        return spread(self.seed, self.replications, self.purpose)

    def run(
        self, agent: Agent, env: EnvLike, report_progress: Progress = lambda done: None, start: ArrayLike | None = None
    ) -> Evaluation:
        """`report_progress` is told the slots done so far. Wrapped runs cannot `start` at other queue lengths."""
        seeds = self.seeds()
        with runs_for(setting := setting_for(agent, env), seeds, False, start) as runs:
            trace = runs.record(self.slots, report_progress, warmup=self.warmup)
            reported = self.purpose == Purpose.EVALUATION  # a search compares mean costs, and needs no interval
            risks = find_risks(setting, trace, trace.counts, self.slots) if reported else []
        network, costs = setting.model.network, trace.total / self.slots
        mean_queues = trace.queue_areas.sum(axis=0) / (self.slots * self.replications)
        diverging, settled, *_ = judge(trace, network)
        cost, student, rates = float(costs.mean()), half_width(costs), Rates.of(trace, network)
        unseen = allowances(risks, self.slots * self.replications)
        tolerated = max(NEGLIGIBLE * abs(cost), student / 2)  # `max` passes over a NaN that comes second
        rare_costs = tuple(name for name, allowance in unseen.items() if allowance > tolerated and not diverging)
        return Evaluation(
            *(cost, math.hypot(student, *unseen.values()), costs, seeds, mean_queues),
            *littles_law(network, mean_queues, rates),
            diverging=diverging,
            settled=settled and not rare_costs,
            loss_rate=rates.loss,
            deadlocked=network.deadlocked(trace.last),
            closed=reference_queue(network) is not None,
            rare_costs=rare_costs,
        )


def too_rare(rare_costs: Sequence[str], most: int = 3) -> str:
    others = f" and {len(rare_costs) - most} more costs" * (len(rare_costs) > most)
    return f"the run saw too little of {', '.join(rare_costs[:most])}{others}"


def half_width(samples: Array, level: float = 0.95) -> float:
    """Of Student's interval for the mean."""
    n = len(samples)
    return float(special.stdtrit(n - 1, (1 + level) / 2) * samples.std(ddof=1) / math.sqrt(n)) if n > 1 else math.nan


def with_interval(mean: float, ci95: float, sign: str = "") -> str:
    """ "mean ± ci95", rounded to two digits of the interval. Small numbers get an exponent."""
    if not ci95 > 0:
        return f"{mean:{sign}.5g}"
    decimals = max(0, 1 - math.floor(math.log10(ci95)))
    if decimals <= 6 and not (0 < abs(mean) < 1e-4 and ci95 < 1e-4):
        return f"{mean:{sign}.{decimals}f} ± {ci95:.{decimals}f}"
    digits = min(max(decimals + 1 + math.floor(math.log10(abs(mean) or ci95)), 2), 7)
    return f"{mean:{sign}#.{digits}g} ± {ci95:.1e}"
