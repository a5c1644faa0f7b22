"""The steady-state protocol: runs grow until the interval is narrow. docs/benchmarking.md describes it."""

from dataclasses import dataclass

from baselines.evaluation.agent import Agent
from baselines.evaluation.replications import Evaluation, RunPlan
from crw_gym.env.model import Model

REPLICATIONS = 40
PRECISION = 0.01
_FIRST_SLOTS = 5_000


@dataclass(frozen=True)
class CellPlan:
    """Given `slots`, there is one run of that length. The `warmup` is by default a tenth of the slots."""

    slots: int | None = None
    replications: int = REPLICATIONS
    warmup: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self._of_length(_FIRST_SLOTS if self.slots is None else self.slots)

    def _of_length(self, slots: int) -> RunPlan:
        return RunPlan(slots, self.replications, slots // 10 if self.warmup is None else self.warmup, self.seed)

    def run(self, agent: Agent, model: Model) -> tuple[Evaluation, RunPlan]:
        network = model.network
        size = network.num_queues + network.num_activities
        # A slot with one event is cheaper and tells less, so more of them are allowed.
        longest = min((4 * 10**10 if network.events == "exclusive" else 2 * 10**9) // size, 10**9) // self.replications
        slots = self.slots or _FIRST_SLOTS
        while True:
            result = (protocol := self._of_length(slots)).run(agent, model)
            # A slow start can pass for divergence, so that verdict waits until the backlog is large.
            lost = result.diverging and result.mean_queues.sum() > 1_000 + 10 * network.num_queues
            excess = result.ci95 / (PRECISION * abs(result.mean_cost)) if result.mean_cost else 0.0
            if self.slots or slots >= longest or lost or (result.settled and not excess > 1.2):
                return result, protocol
            wanted = max(excess**2, 2) if result.settled else 4
            slots = min(round(slots * (wanted if wanted < 40 else min(wanted / 20, 10))), longest)

    def __str__(self) -> str:
        length = (
            f"{self.slots:,} slots"
            if self.slots
            else f"as many slots as a 95% interval within about {PRECISION:.0%} needs"
        )
        warmup = "a tenth as many" if self.warmup is None else f"{self.warmup:,}"
        return f"{self.replications} replications from seed {self.seed}, each of {length}, after a warm-up of {warmup}."
