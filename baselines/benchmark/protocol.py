"""How a cell is measured. docs/benchmarking.md describes it."""

import math
import re
from dataclasses import dataclass

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import MAX_SLOTS, RunPlan
from baselines.evaluation.setting import setting_for
from baselines.evaluation.steady import StoppingRule, default_budget
from baselines.evaluation.stepping import kind_of_run
from baselines.evaluation.trace import Progress
from baselines.reports.results import Record, measured
from crw_gym import checks

REPLICATIONS = 40
PRECISION = 0.002
_FIRST_SLOTS = 5_000


@dataclass
class CellPlan:
    """`steady_state` within a budget; or, given `slots`, the plain average of one run of that length.

    `steady_state` chooses its own warm-up and needs two replications. So a `warmup`, or one replication, means the
    plain average too, over runs that grow.
    """

    slots: int | None = None
    replications: int = REPLICATIONS
    warmup: int | None = None
    seed: int = 0
    precision: float | None = None
    budget: int | str | None = None  # slots per cell, or a multiple of the default such as "4x"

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
        if isinstance(self.budget, str):
            if not re.fullmatch(r"[0-9]*\.?[0-9]+x", self.budget) or not float(self.budget[:-1]):
                raise ValueError(f"budget must be a number of slots, or a multiple such as 4x, got {self.budget!r}.")
        elif self.budget is not None:
            self.budget = checks.whole("budget", self.budget, 1, MAX_SLOTS)

    def _of_length(self, slots: int) -> RunPlan:
        return RunPlan(slots, self.replications, slots // 10 if self.warmup is None else self.warmup, self.seed)

    @property
    def _is_controlled(self) -> bool:
        return self.slots is None and self.warmup is None and self.replications > 1

    def measure(self, agent: Agent, env: EnvLike, report_progress: Progress = lambda done: None) -> Record:
        if self.precision is None:
            run = self._of_length(self.slots or 0)
            return measured(run.run(agent, env, report_progress), run, agent)
        most = self._most_slots(agent, env)
        if not self._is_controlled:
            return self._grow(agent, env, report_progress, self.precision, most)
        result = StoppingRule(self.precision, None, self.seed, self.replications, most).run(agent, env, report_progress)
        return measured(result, result.plan, agent)

    def _most_slots(self, agent: Agent, env: EnvLike) -> int:
        if isinstance(self.budget, int):
            return self.budget
        setting = setting_for(agent, env)
        usual = default_budget(setting.model.network, kind_of_run(setting))
        return min(math.ceil(usual * float((self.budget or "1x")[:-1])), MAX_SLOTS)

    def _grow(self, agent: Agent, env: EnvLike, report_progress: Progress, precision: float, most: int) -> Record:
        """Ever longer runs with the plain average. A single replication has no interval, and need only settle."""
        slots, spent = max(min(_FIRST_SLOTS, most // (2 * self.replications)), 1), 0
        while True:
            result = (run := self._of_length(slots)).run(agent, env, report_progress)
            spent += run.total_slots
            precise = result.settled and result.ci95 <= precision * abs(result.mean_cost)
            # A slow start can pass for divergence, so that verdict waits until the backlog is large.
            lost = result.diverging and result.mean_queues.sum() > 1_000 + 10 * len(result.mean_queues)
            slots *= 4
            no_room = spent + self._of_length(slots).total_slots > most
            if precise or lost or no_room or (result.settled and self.replications == 1):
                return measured(result, run, agent) | {"precise": bool(precise), "total_slots": spent}

    def __str__(self) -> str:
        if self.precision is None:
            return str(self._of_length(self.slots or 0))
        budget = f"{self.budget:,} slots" if isinstance(self.budget, int) else f"{self.budget or ''} the default budget"
        warmup = "" if self.warmup is None else f" after a warm-up of {self.warmup:,}"
        return (
            f"{'Steady state' if self._is_controlled else 'The plain average'}, aiming at ±{100 * self.precision:g}% "
            f"within {budget.strip()} per cell: {self.replications:,} replications{warmup}, seed {self.seed}."
        )
