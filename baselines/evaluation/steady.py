"""`steady_state`: the long-run cost of any agent, to a given precision."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from baselines.environments import EnvLike, model_of
from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import MAX_REPLICATIONS, MAX_SLOTS, RunPlan, with_interval
from baselines.evaluation.rollout import fuses
from baselines.evaluation.seeds import Purpose
from baselines.plumbing.console import fit
from crw_gym import checks
from crw_gym.checks import Array


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The outcome of `steady_state`. Averages are over the slots after the warm-up that it chose."""

    mean_cost: float
    ci95: float  # the half-width of Student's 95% interval over replications
    costs: Array = field(repr=False)  # one controlled estimate per replication
    seeds: list[int] = field(repr=False)
    mean_queues: Array = field(repr=False)
    throughput: float  # packets served per slot
    mean_delay: float  # in slots, by Little's law
    diverging: bool  # the backlog keeps growing, so the cost only reflects the length of the run
    settled: bool  # the run was long enough to show a steady state
    loss_rate: float  # packets lost per slot, to full queues and to impatience
    deadlocked: bool  # a replication ended in a state in which blocking has stopped work for good
    precise: bool  # it has settled, and reached the precision; otherwise the budget ran out, or it diverges
    slots: int  # all that were simulated, with fitting and warm-up
    plain_cost: float  # the ordinary average over the measured slots
    plain_ci95: float

    def __str__(self) -> str:
        if self.diverging:
            return "diverging: the backlog keeps growing, so there is no average cost"
        return fit(f"cost {with_interval(self.mean_cost, self.ci95)}, mean delay {self.mean_delay:.4g} slots")


def steady_state(
    agent: Agent, env: EnvLike, *, precision: float = 0.002, minutes: float | None = None, seed: int = 0
) -> SteadyState:
    """Simulate until the half-width of the 95% interval is `precision` times the cost, or the budget is spent."""
    return Aim(precision, minutes, seed).run(agent, env)


@dataclass(frozen=True)
class Aim:
    """How precisely to measure, within which budget, and on which seeds."""

    precision: float = 0.002
    minutes: float | None = None
    seed: int = 0
    replications: int = 40
    max_slots: int | None = None
    purpose: Purpose = Purpose.EVALUATION

    def __post_init__(self) -> None:
        checks.positive("precision", self.precision)
        checks.whole("seed", self.seed, most=2**128)
        checks.whole("replications", self.replications, 2, MAX_REPLICATIONS)
        if self.minutes is not None:
            checks.positive("minutes", self.minutes)
        if self.max_slots is not None:
            checks.whole("max_slots", self.max_slots, 1, MAX_SLOTS)

    def run(self, agent: Agent, env: EnvLike, advance_bar: Callable[[int], None] = lambda done: None) -> SteadyState:
        """`advance_bar` is told the slots done so far."""
        budget = self.max_slots or (10**8 if fuses(agent, model_of(env)) else 10**7)
        deadline, slots, spent = time.monotonic() + 60 * (self.minutes or float("inf")), 1_000, 0
        while True:
            plan = RunPlan(slots, self.replications, slots // 4, self.seed, self.purpose)
            r, spent = plan.run(agent, env), spent + plan.total_slots
            advance_bar(spent)
            precise = r.settled and r.ci95 <= self.precision * abs(r.mean_cost)
            lost = r.diverging and r.mean_queues.sum() > 1_000
            if precise or lost or 5 * spent > budget or time.monotonic() > deadline:
                return SteadyState(**vars(r), precise=precise, slots=spent, plain_cost=r.mean_cost, plain_ci95=r.ci95)
            slots *= 4
