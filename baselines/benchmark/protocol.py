"""How a cell is measured. docs/benchmarking.md describes it."""

from collections.abc import Callable
from dataclasses import dataclass

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import MAX_SLOTS, RunPlan
from baselines.evaluation.steady import Aim
from baselines.reports.results import Record, measured
from crw_gym import checks

REPLICATIONS = 40
PRECISION = 0.002
_FIRST_SLOTS = 5_000


@dataclass
class CellPlan:
    """`steady_state` within a budget; or, given `slots`, the plain average of one run of that length."""

    slots: int | None = None
    replications: int = REPLICATIONS
    warmup: int | None = None
    seed: int = 0
    precision: float | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        run = self._of_length(_FIRST_SLOTS if self.slots is None else checks.whole("slots", self.slots, 1, MAX_SLOTS))
        self.replications, self.seed = run.replications, run.seed
        self.warmup = None if self.warmup is None else run.warmup
        if self.slots is not None:
            self.slots = run.slots
            for name in (name for name in ("precision", "budget") if getattr(self, name) is not None):
                raise ValueError(
                    f"slots={self.slots} fixes the length, so {name} can have no effect. Give one of them."
                )
            return
        self.precision = checks.positive("precision", PRECISION if self.precision is None else self.precision)
        if self.precision >= 1:
            raise ValueError(f"precision is a share of the cost, got {self.precision:g}. For 1%, write 0.01.")
        if self.budget is not None:
            self.budget = checks.whole("budget", self.budget, 1, MAX_SLOTS)

    def _of_length(self, slots: int) -> RunPlan:
        return RunPlan(slots, self.replications, slots // 10 if self.warmup is None else self.warmup, self.seed)

    def measure(self, agent: Agent, env: EnvLike, advance_bar: Callable[[int], None] = lambda done: None) -> Record:
        if self.precision is not None and self.warmup is None and self.replications > 1:
            aim = Aim(self.precision, None, self.seed, self.replications, self.budget)
            return measured(aim.run(agent, env, advance_bar), aim, agent)
        run = self._of_length(self.slots or _FIRST_SLOTS)
        while True:
            result = run.run(agent, env, advance_bar)
            wide = result.ci95 > (self.precision or 0) * abs(result.mean_cost) or not result.settled
            if self.slots or not wide or 4 * run.total_slots > (self.budget or 10**8):
                return measured(result, run, agent)
            run = self._of_length(4 * run.slots)

    def __str__(self) -> str:
        if self.slots:
            return str(self._of_length(self.slots))
        budget = "the default budget" if self.budget is None else f"{self.budget:,} slots"
        return (
            f"Steady state, aiming at a 95% interval of ±{100 * (self.precision or 0):g}% within {budget} per cell: "
            f"{self.replications:,} replications, seed {self.seed}."
        )
