"""How long one cell of the benchmark is simulated, and with which estimator.

docs/reference/benchmark.md describes it.
"""

import math
import re
from dataclasses import dataclass

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.budget import default_budget
from baselines.evaluation.replications import MAX_SLOTS, RunPlan
from baselines.evaluation.setting import setting_for
from baselines.evaluation.steady import StoppingRule
from baselines.evaluation.stepping import kind_of_run
from baselines.evaluation.trace import Progress
from baselines.reports.results import Record, measured
from crw_gym import checks

REPLICATIONS = 40
PRECISION = 0.002
_FIRST_SLOTS = 5_000


@dataclass
class CellPlan:
    """The options for measuring one agent on one network. They select one of three methods.

    - By default the method is that of `steady_state`, which runs until it reaches the precision or the budget.
    - With `slots`, it is the plain time average of one run of that length.
    - With a `warmup`, or with one replication, it is the plain time average of ever longer runs. That is because
      `steady_state` chooses its own warm-up and needs two replications.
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
            if given := [name for name in ("precision", "budget") if getattr(self, name) is not None]:
                raise ValueError(f"slots={self.slots} fixes the length, so {given[0]} has no effect. Give one of them.")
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
    def _uses_control_variates(self) -> bool:
        return self.slots is None and self.warmup is None and self.replications > 1

    def measure(self, agent: Agent, env: EnvLike, report_progress: Progress = lambda done: None) -> Record:
        """Simulate the agent, and return its figures as a record that has no names yet."""
        if self.precision is None:
            run = self._of_length(self.slots or 0)
            return measured(run.run(agent, env, report_progress), run, agent)
        max_slots = self._max_slots(agent, env)
        if not self._uses_control_variates:
            return self._grow(agent, env, report_progress, self.precision, max_slots)
        rule = StoppingRule(self.precision, None, self.seed, self.replications, max_slots)
        result = rule.run(agent, env, report_progress)
        return measured(result, result.plan, agent)

    def _max_slots(self, agent: Agent, env: EnvLike) -> int:
        """The budget in slots. The default depends on the network, and on how fast this kind of agent runs."""
        if isinstance(self.budget, int):
            return self.budget
        setting = setting_for(agent, env)
        usual = default_budget(setting.model.network, kind_of_run(setting))
        return min(math.ceil(usual * float((self.budget or "1x")[:-1])), MAX_SLOTS)

    def _grow(self, agent: Agent, env: EnvLike, report_progress: Progress, precision: float, max_slots: int) -> Record:
        """Quadruple the length of a run until its average is precise, it diverges or the budget is spent.

        A single replication has no confidence interval, so it stops as soon as it has settled.
        """
        slots, spent = max(min(_FIRST_SLOTS, max_slots // (2 * self.replications)), 1), 0
        while True:
            result = (run := self._of_length(slots)).run(agent, env, report_progress)
            spent += run.total_slots
            precise = result.settled and result.ci95 <= precision * abs(result.mean_cost)
            # A slow start can pass for divergence, so that verdict waits until the backlog is large.
            diverged = result.diverging and result.mean_queues.sum() > 1_000 + 10 * len(result.mean_queues)
            slots *= 4
            no_room = spent + self._of_length(slots).total_slots > max_slots
            if precise or diverged or no_room or (result.settled and self.replications == 1):
                return measured(result, run, agent) | {"precise": bool(precise), "total_slots": spent}

    def __str__(self) -> str:
        if self.precision is None:
            return str(self._of_length(self.slots or 0))
        budget = f"{self.budget:,} slots" if isinstance(self.budget, int) else f"{self.budget or ''} the default budget"
        warmup = "" if self.warmup is None else f" after a warm-up of {self.warmup:,}"
        method = "Steady state" if self._uses_control_variates else "The plain average"
        return (
            f"{method}, aiming at ±{100 * self.precision:g}% "
            f"within {budget.strip()} per cell: {self.replications:,} replications{warmup}, seed {self.seed}."
        )
