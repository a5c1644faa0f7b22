"""`evaluate`: the average cost of any agent, with its interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.rollout import fuses, roll_out
from baselines.evaluation.seeds import Purpose, spread
from baselines.evaluation.stepping import step_batch, step_wrapped
from baselines.evaluation.trace import AREA, ARRIVALS, BACKLOG, BLOCKS, COST, Trace, empty_trace
from baselines.evaluation.wrapped import setting_for
from baselines.plumbing.console import fit
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.model import Model

MAX_REPLICATIONS = 100_000
MAX_SLOTS = 10**12


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`. Averages are over the slots after the warm-up."""

    mean_cost: float
    ci95: float  # the half-width of Student's 95% interval over replications; NaN for a single one
    costs: Array = field(repr=False)  # per replication
    seeds: list[int] = field(repr=False)  # per replication, for `env.reset`
    mean_queues: Array = field(repr=False)
    throughput: float  # arrivals per slot, less the growth of the backlog
    mean_delay: float  # in slots, by Little's law
    diverging: bool  # the backlog grew steadily to the end, so the cost only reflects the length of the run
    settled: bool  # false if the backlog was still rising: use more slots, or a warm-up
    loss_rate: float = 0.0  # packets lost per slot, to full queues and to impatience
    deadlocked: bool = False  # a replication ended in a state in which blocking has stopped work for good

    def __str__(self) -> str:
        if self.diverging:
            return "diverging: the backlog keeps growing, so there is no average cost"
        note = "" if self.settled else " (not settled: use more slots, or a warm-up)"
        return fit(f"cost {with_interval(self.mean_cost, self.ci95)}, mean delay {self.mean_delay:.4g} slots{note}")


def evaluate(
    agent: Agent, env: EnvLike, *, slots: int = 10_000, replications: int = 100, warmup: int = 0, seed: int = 0
) -> Evaluation:
    """Simulate `agent` from the empty state, for `warmup + slots` slots per replication.

    `agent` is one of our policies (fused with the law, on all cores), anything with SB3's `predict` (run
    batched), or a function from observation to action. `env` is an environment, an id or a network file.
    Wrappers around it are honoured, but the cost is always the true one. One `seed` gives every agent the
    same arrivals and service luck. In replication k, a randomised policy of ours draws as a new one would
    with the seed `seeds[k] ^ its own seed`.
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
        warmup = f"after a warm-up of {self.warmup:,}" if self.warmup else "from empty"
        return f"{self.replications:,} replications of {self.slots:,} slots {warmup}, seed {self.seed}."

    def seeds(self) -> list[int]:
        return spread(self.seed, self.replications, self.purpose)

    def run(
        self,
        agent: Agent,
        env: EnvLike,
        advance_bar: Callable[[int], None] = lambda done: None,
        start: Array | int = 0,
    ) -> Evaluation:
        """`advance_bar` is told the slots done so far. Only fused runs can `start` elsewhere than empty."""
        seeds = self.seeds()
        with setting_for(agent, env) as (agent, model, wrapped):
            trace = empty_trace(model.network.num_queues, self.replications, self.slots, self.warmup)
            if wrapped:
                step_wrapped(agent, wrapped, seeds, trace, advance_bar)
            elif fuses(agent, model):
                roll_out(agent, model, seeds, trace, advance_bar, start)
            else:
                _check_spaces(agent, model)
                step_batch(agent, model, seeds, trace, advance_bar)
        first, last = trace.marks[:, 0], trace.marks[:, -1]
        costs = last[:, COST] / self.slots
        mean_queues = trace.areas / (self.slots * self.replications)
        throughput = max(float(np.mean(last[:, ARRIVALS] - last[:, BACKLOG] + first[:, BACKLOG])) / self.slots, 0.0)
        delay = float(mean_queues.sum()) / throughput if throughput else math.nan
        return Evaluation(
            float(costs.mean()),
            half_width(costs),
            costs,
            seeds,
            mean_queues,
            throughput,
            delay,
            *_trend(trace),
        )


def _check_spaces(agent: Agent, model: Model) -> None:
    own = getattr(agent, "env_model", None)
    if isinstance(own, Model) and (own.encoding, own.network.structure) != (
        model.encoding,
        model.network.structure,
    ):
        raise ValueError(
            f"The agent was made for {own.network} with {own.encoding} actions, but the environment has "
            f"another: {model.network} with {model.encoding} actions. Make the agent from this environment."
        )


def half_width(samples: Array, level: float = 0.95) -> float:
    """Of Student's interval for the mean."""
    n = len(samples)
    return float(special.stdtrit(n - 1, (1 + level) / 2) * samples.std(ddof=1) / math.sqrt(n)) if n > 1 else math.nan


def with_interval(mean: float, ci95: float, sign: str = "") -> str:
    """ "mean ± ci95", rounded to two digits of the interval."""
    if not ci95 > 0:
        return f"{mean:{sign}.5g}"
    decimals = max(0, 1 - math.floor(math.log10(ci95)))
    return f"{mean:{sign}.{min(decimals, 6)}f} ± {ci95:.{min(decimals, 6)}f}"


def _trend(trace: Trace) -> tuple[bool, bool]:
    """Whether the run diverges, and whether it has settled. docs/benchmarking.md explains the thresholds."""
    edges, n = trace.edges[1:], len(trace.marks)
    if edges[-1] - edges[0] < BLOCKS:
        return False, False
    levels = np.diff(trace.marks[:, :, AREA], axis=1) / np.diff(edges)  # each block's mean backlog
    times = (edges[1:] + edges[:-1]) / 2

    def rises(differences: Array) -> bool:
        return bool(differences.mean() > (half_width(differences, 0.998) if n > 3 else 0))

    half = BLOCKS // 2
    slopes = np.polyfit(times[half:], levels[:, half:].T, 1)[0]
    last = levels[:, -1].mean()
    # The power of time at which the backlog grows. The smaller the backlog, the nearer to 1 that must be.
    needed = np.interp(last / (5 + len(trace.areas)), [10, 30, 150], [0.9, 0.75, 0.5], left=np.inf)
    diverging = bool(last > 0 and slopes.mean() * times[-1] / last >= needed and rises(slopes))
    climb = levels[:, half:].mean(axis=1) - levels[:, :half].mean(axis=1)
    climbing = rises(climb) and climb.mean() > (0.02 if n > 3 else 0.25) * levels.mean()
    return diverging, not (diverging or climbing)
