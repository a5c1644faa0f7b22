"""`steady_state`: the long-run cost of any agent, to a given precision.

The replications run on in rounds of growing length. All before a round is its warm-up. A round that has settled is
corrected by control variates, and the last such rounds make the estimate. docs/evaluation.md has the details.
"""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.estimate import Estimate, combine
from baselines.evaluation.rare_costs import find_risks
from baselines.evaluation.replications import MAX_REPLICATIONS, MAX_SLOTS, Evaluation, RunPlan, too_rare
from baselines.evaluation.seeds import Purpose, spread
from baselines.evaluation.setting import setting_for
from baselines.evaluation.stepping import runs_for
from baselines.evaluation.throughput import littles_law, reference_queue
from baselines.evaluation.trace import BLOCKS, Progress, Trace, period, shifted
from baselines.evaluation.value_function import MAX_STATE_SIZE
from baselines.evaluation.verdict import Verdict, judge, ordinary_backlog
from crw_gym import Network, checks
from crw_gym.env.model import Model

_FIRST_ROUND = {"fused": 8_192, "batched": 2_048, "wrapped": 1_024}  # slots per replication
_MAX_BUDGET = {"fused": 4 * 10**8, "batched": 10**7, "wrapped": 4 * 10**6}
_RIPE = 0.15  # the memory below which a compiled run is worth a fit
_MAX_ENTRIES = 2**26  # of one round's sampled states and controls


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState(Evaluation):
    """The outcome of `steady_state`: an `Evaluation` whose `costs` and `mean_queues` are controlled estimates."""

    precise: bool  # it has settled and reached the precision; otherwise it diverges, or the budget ran out
    slots: int  # all that were simulated, with fitting and warm-up
    plain_cost: float  # the ordinary average over the measured slots
    plain_ci95: float
    plan: RunPlan = field(repr=False)  # the measured slots and the warm-up of each replication

    def _advice(self) -> str:
        shortfall = "less precise than asked" if self.settled else "not settled"
        remedy = f"{too_rare(self.rare_costs)}; " * bool(self.rare_costs) + "allow more minutes"
        return "" if self.precise or self.deadlocked else f"{shortfall} after {self.slots:,} slots: {remedy}"


def steady_state(
    agent: Agent, env: EnvLike, *, precision: float = 0.002, minutes: float | None = None, seed: int = 0
) -> SteadyState:
    """The long-run average cost of `agent`, with a warm-up and a length of its own choice.

    It takes the agents and environments that `evaluate` takes. It runs until the half-width of the 95% interval is
    at most `precision` times the cost, or the backlog has clearly run away, or its budget is spent. The budget is a
    number of slots that suits the network and the kind of agent, unless `minutes` replaces it. The known law of a slot
    cancels most of the noise, so this needs hundreds of times fewer slots than a plain average.
    """
    return StoppingRule(precision, minutes, seed).run(agent, env)


@dataclass(frozen=True)
class StoppingRule:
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

    def run(self, agent: Agent, env: EnvLike, report_progress: Progress = lambda done: None) -> SteadyState:
        """`report_progress` is told the slots done so far."""
        n, seeds = self.replications, spread(self.seed, self.replications, self.purpose)
        deadline = time.monotonic() + 60 * (self.minutes or math.inf)
        with runs_for(setting := setting_for(agent, env), seeds, resumable=True) as runs:
            network = setting.model.network
            most = self.max_slots or (MAX_SLOTS if self.minutes else default_budget(network, runs.kind))
            budget = _Budget(max(most // n, 1), deadline)
            rounds: list[Estimate] = []
            wanted, earlier = self._first_round(network, runs.kind, most), None
            while True:
                length, every = _shape(setting.model, runs.kind, n, *budget.grant(wanted))
                trace = runs.record(length, shifted(report_progress, n * budget.spent), every)
                budget.spend(length)
                verdict, stuck = (
                    judge(trace, network, self._resolution),
                    [network.deadlocked(x) for x in trace.last],
                )
                settled = verdict.settled and earlier is not None and all(stuck) == any(stuck)
                # Where slots are cheap, more of them do more for the interval than an early fit.
                ripe = settled and (runs.kind != "fused" or n < 8 or verdict.memory <= _RIPE or all(stuck))
                latest = Estimate.of(trace, network, verdict.memory)
                if ripe or (budget.over and not verdict.moving):
                    terms = _terms(network, n * length)
                    latest = latest.controlled(trace, setting.model, terms, seeds[0] + length, deadline)
                rounds = [*rounds, latest] if settled and earlier and earlier.settled else [latest]
                verdict = verdict._replace(settled=settled)
                counts, measured = np.sum([r.counts for r in rounds], axis=0), sum(r.length for r in rounds)
                estimate = combine(rounds, find_risks(setting, trace, counts, measured))
                result = self._result(network, estimate, earlier, verdict, any(stuck), seeds, n * budget.spent)
                # A cost that was always zero may yet have rare events to it.
                done = result.precise and (result.mean_cost != 0 or 16 * result.slots >= min(most, 10**8))
                if done or budget.over or (ripe and all(stuck)) or _has_run_away(trace, network, result, earlier):
                    return result
                far = ripe and result.ci95 > 4 * self.precision * abs(result.mean_cost)
                wanted, earlier = length * (4 if far else 2), result

    def _first_round(self, network: Network, kind: str, most: int) -> int:
        """Its length. Nothing is known of the speed yet, so under a time limit it errs on the short side."""
        if self.minutes:
            most = min(most, int(self.minutes * min(8 * 10**9 // _work(network), _MAX_BUDGET[kind]) / 10))
        return min(_FIRST_ROUND[kind], max(most // self.replications // 15, BLOCKS))

    @property
    def _resolution(self) -> float:
        """The share of the cost below which rare states and the last of a slow start can hide from the replications."""
        return min(self.precision, 0.002) / 10

    def _result(
        self,
        network: Network,
        estimate: Estimate,
        earlier: SteadyState | None,
        verdict: Verdict,
        deadlocked: bool,
        seeds: list[int],
        slots: int,
    ) -> SteadyState:
        costs, plain = estimate.best[:, 0], estimate.plain[:, 0]
        cost, mean_queues = float(costs.mean()), np.maximum(estimate.best[:, 1:].mean(axis=0), 0)
        # Where no chance is involved, the error is that of a broken period.
        floor = abs(cost - earlier.mean_cost) if earlier and np.ptp(plain) == 0 else 1e-12 * abs(cost)
        ci95 = max(estimate.ci95, floor, min(self._resolution * abs(cost), estimate.plain_ci95))
        precise = verdict.settled and ci95 <= self.precision * abs(cost)
        unseen = {} if precise or verdict.diverging else estimate.allowances(estimate.stride)
        tolerated = max(self.precision * abs(cost), ci95 / 2) / 2
        return SteadyState(
            *(cost, ci95, costs, seeds, mean_queues, *littles_law(network, mean_queues, estimate.rates)),
            diverging=verdict.diverging,
            settled=verdict.settled,
            loss_rate=estimate.rates.loss,
            deadlocked=deadlocked,
            closed=reference_queue(network) is not None,
            rare_costs=tuple(name for name, allowance in unseen.items() if allowance > tolerated),
            precise=precise,
            slots=slots,
            plain_cost=float(plain.mean()),
            plain_ci95=max(estimate.plain_ci95, floor),
            plan=RunPlan(estimate.length, len(seeds), slots // len(seeds) - estimate.length, self.seed, self.purpose),
        )


class _Budget:
    """Slots per replication, and a deadline by `time.monotonic`, which may be infinite."""

    def __init__(self, slots: int, deadline: float) -> None:
        self.spent, self._slots, self._last = 0, slots, 0
        self._began = time.monotonic()  # the last round
        self._deadline = deadline

    def _left(self) -> float:
        now = time.monotonic()
        if now >= self._deadline:
            return 0
        if self.spent == self._last:  # the first round has loaded the kernels, so its pace says nothing
            return self._slots - self.spent
        pace = self._last / max(now - self._began, 1e-6)
        return min(self._slots - self.spent, 0.6 * pace * (self._deadline - now))  # the next may need a fit

    @property
    def over(self) -> bool:
        """Whether there is no room for another round as long as the last."""
        return self._left() < self._last

    def grant(self, wanted: int) -> tuple[int, int]:
        """The next round's length, and the most that it may be. Too little for a further round is not left over."""
        left = int(max(self._left(), self._last, 1))
        self._began = time.monotonic()
        return wanted if left >= 2 * wanted else left, left

    def spend(self, slots: int) -> None:
        self.spent, self._last = self.spent + slots, slots


def _work(network: Network) -> int:
    """The relative cost of simulating a slot. One with a single event is cheaper, and tells less."""
    return (network.num_queues + network.num_activities) * (1 if network.events == "exclusive" else 12)


def _terms(network: Network, slots: int) -> int:
    """How many to fit to a round. A fit costs their square, which this keeps in proportion to the simulation."""
    return 100 + math.isqrt(slots * _work(network)) // 40


def default_budget(network: Network, kind: str) -> int:
    """The slots that `steady_state` may spend on a "fused", "batched" or "wrapped" run."""
    slots = min(8 * 10**9 // _work(network), _MAX_BUDGET[kind])
    return int(np.clip(400 * period(network), slots, 10 * slots))  # room for ten cycles in each replication


def _shape(model: Model, kind: str, n: int, wanted: int, most: int) -> tuple[int, int]:
    """A round's length near the one `wanted`, and the slots between its samples, or 0 for none.

    Drifts should cost about as much as the simulation. The length holds whole cycles, and each phase is sampled alike.
    """
    network, size = model.network, model.state_size + model.network.num_activities
    spacing = (4 + size * (1.4 if network.events == "exclusive" else 0.1)) / (1 if kind == "fused" else 16)
    spacing = np.clip(n * wanted * size / 600_000, spacing / 4, spacing)  # closer in a short round, for its rare states
    samples = min(_MAX_ENTRIES // size, 2**21 if kind == "fused" else 2**23)
    every, cycle = max(int(spacing), n * wanted // samples + 1), period(network)
    while math.gcd(every, cycle * math.lcm(*network.stages.tolist(), *network.arrival_stages.tolist())) > 1:
        every += 1
    if model.state_size > MAX_STATE_SIZE or BLOCKS * every > wanted:
        every = 0
    if cycle > 2 * wanted or 4 * cycle > most:  # it can only be a warm-up
        return wanted, 0
    whole = 4 * cycle if cycle > 1 else 1
    step = every or 1
    # A long cycle may be overshot by less than a stride, as a common multiple would take too long.
    unit = whole * step if whole * step <= min(max(wanted, 3_000 * step), most) else whole
    length = unit * min(max(round(wanted / unit), 1), most // unit)
    return length + -length % step, every


def _has_run_away(trace: Trace, network: Network, result: SteadyState, earlier: SteadyState | None) -> bool:
    """A slow start can pass for divergence, so that verdict is final only once the backlog is large."""
    large = trace.unbounded[:, -1].mean() > 1_000 + 10 * ordinary_backlog(network)
    return result.diverging and earlier is not None and earlier.diverging and (large or network.overloaded)
