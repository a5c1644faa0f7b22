"""`steady_state`: the long-run average cost of any agent, to a given precision.

This is a sequential procedure. The replications run on in rounds, and everything before a round is its warm-up. A round
that has settled is corrected by control variates, and the last such rounds make the estimate. If that is nearly precise
enough, shorter rounds extend it. `_Rounds.run` is the loop, and docs/background/steady-state.md has the details.
"""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from baselines.environments import EnvLike
from baselines.evaluation.agent import Agent
from baselines.evaluation.budget import (
    Budget,
    affordable_slots,
    affordable_terms,
    default_budget,
    length_and_stride,
    shortest_extension,
)
from baselines.evaluation.estimate import Estimate, SettledRounds
from baselines.evaluation.rare_costs import find_risks
from baselines.evaluation.replications import MAX_REPLICATIONS, MAX_SLOTS, Evaluation, RunPlan, too_rare
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.evaluation.setting import Setting, setting_for
from baselines.evaluation.stepping import Runs, WrappedRuns, kind_of_run, runs_for
from baselines.evaluation.throughput import littles_law, reference_queue
from baselines.evaluation.trace import BLOCKS, Progress, Trace, shifted
from baselines.evaluation.verdict import Verdict, judge, ordinary_backlog
from crw_gym import checks

_FIRST_ROUND = {"fused": 8_192, "batched": 2_048, "wrapped": 1_024}  # slots per replication, by kind of run
_FIT_MEMORY = 0.15  # the `Verdict.memory` up to which a compiled run is worth fitting control variates to
_LONG_ROUND = 1 / 50  # the share of `affordable_slots` from which twice that memory will do, as rounds take seconds
_SHORT_MEMORY = _FIT_MEMORY / 2  # below this, the interval narrows about as the square root of the length
_AIM = 0.75  # a round runs this share of the slots that seem to be missing, as the fit improves with them too


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState(Evaluation):
    """The result of `steady_state`: an `Evaluation` whose costs and queue lengths are control-variate estimates.

    It has all attributes of `Evaluation`, and the following.

    Attributes:
        precise: Whether the run settled and reached the precision. If not, it diverged or the budget ran out.
        slots: The slots that were simulated in all replications together, with their warm-up.
        plain_cost: The ordinary time average of the cost per slot over the measured slots, without control variates.
        plain_ci95: The half-width of the 95% interval for `plain_cost`.
        plan: The measured slots and the warm-up that each replication turned out to have.
    """

    precise: bool
    slots: int
    plain_cost: float
    plain_ci95: float
    plan: RunPlan = field(repr=False)

    def _advice(self) -> str:
        shortfall = "less precise than asked" if self.settled else "not settled"
        remedy = f"{too_rare(self.rare_costs)}; allow more minutes" if self.rare_costs else "allow more minutes"
        return "" if self.precise or self.deadlocked else f"{shortfall} after {self.slots:,} slots: {remedy}"


def steady_state(
    agent: Agent, env: EnvLike, *, precision: float = 0.002, minutes: float | None = None, seed: int = 0
) -> SteadyState:
    """Estimates an agent's long-run average cost per slot, and chooses the warm-up and the length of the run itself.

    The run ends when the precision is reached, the backlog has clearly diverged, or the budget is spent. Control
    variates, which come from the known transition law, remove most of the noise of arrivals and services. So this often
    needs hundreds of times fewer slots than a plain average.

    Args:
        agent: One of our policies, anything with the `predict` method of Stable-Baselines3, or a function from an
            observation to an action, as in `evaluate`.
        env: An environment, an id, a `Network` or the path of a network file, as in `evaluate`.
        precision: The half-width of the 95% confidence interval to reach, as a share of the cost.
        minutes: A budget of wall-clock time, under which the figures depend on the machine's speed. By default the
            budget is a number of slots that suits the network and the kind of agent.
        seed: The seed from which those of the 40 replications are derived.

    Returns:
        The cost with its confidence interval, and the other statistics of `evaluate`. Its attribute `precise` says
            whether the precision was reached.

    Raises:
        ValueError: If `precision` or `minutes` is not positive, `seed` is not a whole number from 0 up, the id is
            unknown, or the agent does not suit the environment.

    Example:
        >>> from baselines import MaxWeight, steady_state
        >>> result = steady_state(MaxWeight("CRW-Fig11-v0"), "CRW-Fig11-v0")
        >>> result.precise, round(result.mean_cost, 1)
        (True, 9.6)
    """
    return StoppingRule(precision, minutes, seed).run(agent, env)


@dataclass(frozen=True)
class StoppingRule:
    """The precision, the budget and the seeds of a steady-state run. `run` carries it out.

    The first three fields are the arguments of `steady_state`. `max_slots` replaces the default budget, and counts the
    slots of all replications together.
    """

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
        """Simulates until the rule says to stop, and calls `report_progress` with the number of slots done so far."""
        seeds = derive_seeds(self.seed, self.replications, self.purpose)
        deadline = time.monotonic() + 60 * (self.minutes or math.inf)
        with runs_for(setting := setting_for(agent, env), seeds, resumable=True) as runs:
            return _Rounds(self, setting, seeds, deadline).run(runs, report_progress)


class _Rounds:
    """One steady-state run in progress: its budget, the rounds that count, and the result of the previous round."""

    def __init__(self, rule: StoppingRule, setting: Setting, seeds: list[int], deadline: float) -> None:
        self.rule, self.setting, self.kind, self.seeds = rule, setting, kind_of_run(setting), seeds
        self.network = setting.model.network
        self.max_slots = rule.max_slots or (MAX_SLOTS if rule.minutes else default_budget(self.network, self.kind))
        self.budget = Budget(max(self.max_slots // len(seeds), 1), deadline)
        # The share of the cost below which rare states and the last of a slow start can hide from the replications.
        self.resolution = min(rule.precision, 0.002) / 10
        self.settled = SettledRounds()
        self.previous: SteadyState | None = None
        self.full_length = 0  # of the last round that was not an extension
        self.extendable: Verdict | None = None  # the verdict on that round, if a shorter one may extend it

    def run(self, runs: Runs | WrappedRuns, report_progress: Progress) -> SteadyState:
        """Simulates, judges and estimates one round after another, each up to four times as long as any before."""
        n, wanted = len(self.seeds), self._first_length()
        while True:
            length, every = length_and_stride(self.setting.model, self.kind, n, *self.budget.grant(wanted))
            trace = runs.record(length, shifted(report_progress, n * self.budget.spent), every)

            deadlocked = [self.network.deadlocked(x) for x in trace.last]
            verdict = self._judge(trace, deadlocked)
            fit = verdict.settled and (self._is_worth_a_fit(verdict) or all(deadlocked))
            self.budget.spend(length, shortest=self.full_length)
            estimate = self._estimate(trace, verdict, fit)
            self.extendable = verdict if fit and self.settled.rounds[-1].stride else None
            if self.extendable:
                self.budget.shortest = min(shortest_extension(self.network, estimate.length, every), self.full_length)

            result = self._result(estimate, verdict, any(deadlocked))
            if self._is_final(result, trace) or (fit and all(deadlocked)):
                return result
            wanted, self.previous = self._next_length(result, verdict) if fit else 2 * self.full_length, result

    def _judge(self, trace: Trace, deadlocked: list[bool]) -> Verdict:
        """Returns the verdict on a round, given which replications are deadlocked.

        An extension is too short to show that it has settled. It takes over the verdict on the round that it extends,
        which would have ended the run had it been precise enough, unless its own backlog shows a trend.
        """
        verdict = judge(trace, self.network, self.resolution)
        if not self.extendable or trace.slots >= self.full_length:
            self.full_length = trace.slots
        elif not verdict.moving:
            verdict = self.extendable
        # The first round has no warm-up. If only some replications are deadlocked, the others will follow.
        too_early = self.previous is None or any(deadlocked) != all(deadlocked)
        return verdict._replace(settled=False) if too_early else verdict

    def _is_worth_a_fit(self, verdict: Verdict) -> bool:
        """Whether to fit control variates to a settled round. Where slots are cheap, more of them do more good."""
        n = len(self.seeds)
        is_long = n * self.full_length >= _LONG_ROUND * affordable_slots(self.network, self.kind)
        return self.kind != "fused" or n < 8 or verdict.memory <= _FIT_MEMORY * (2 if is_long else 1)

    def _next_length(self, result: SteadyState, verdict: Verdict) -> int:
        """Returns a length that should nearly reach the precision, up to four times that of the last full round.

        After a round with a long memory it is at most twice that, as the fit will gain more than the length promises.
        """
        target = self.rule.precision * abs(result.mean_cost)
        if not 0 < target < result.ci95:
            return 2 * self.full_length
        missing = result.plan.slots * (min(result.ci95 / target, 10) ** 2 - 1)
        most = (4 if verdict.memory <= _SHORT_MEMORY else 2) * self.full_length
        return int(np.clip(_AIM * missing, self.budget.shortest, most))

    def _first_length(self) -> int:
        """Returns the slots per replication of the first round, such that four doubling rounds fit in the budget.

        Nothing is known of the speed yet, so under a time limit it errs on the short side.
        """
        most = self.max_slots
        if self.rule.minutes:
            most = min(most, int(self.rule.minutes * affordable_slots(self.network, self.kind) / 10))
        return min(_FIRST_ROUND[self.kind], max(most // len(self.seeds) // 15, BLOCKS))

    def _estimate(self, trace: Trace, verdict: Verdict, fit: bool) -> Estimate:
        """Adds the round to the pooled ones, or starts anew unless it and the previous one settled, and combines them.

        Control variates are fitted if `fit` is set, and also in the last round if its backlog shows no trend.
        """
        latest = Estimate.of(trace, self.network, verdict.memory)
        if not (verdict.settled and self.previous and self.previous.settled):
            self.settled = SettledRounds()
        if fit or (self.budget.over and not verdict.moving):
            terms, seed = affordable_terms(self.network, len(self.seeds) * trace.slots), self.seeds[0] + trace.slots
            # An extension without its fit would spoil the estimate, so that quick fit may overrun the deadline.
            deadline = self.budget.deadline if trace.slots == self.full_length else math.inf
            self.settled.add_fitted(latest, trace, self.setting.model, terms, seed, deadline)
        else:
            self.settled.add(latest)
        rounds = self.settled.rounds
        counts, measured = np.sum([r.counts for r in rounds], axis=0), sum(r.length for r in rounds)
        estimate = self.settled.best(risks := find_risks(self.setting, trace, counts, measured))
        # A fit to a run that has not settled can extrapolate to any cost, and with a narrow interval.
        if not verdict.settled and abs((estimate.best - estimate.plain)[:, 0].mean()) > estimate.plain_ci95:
            return latest._replace(risks=risks)
        return estimate

    def _is_final(self, result: SteadyState, trace: Trace) -> bool:
        """Whether the precision is reached, the budget is spent, or divergence is certain."""
        # A cost that was always zero may still have rare events, so it is believed only after many slots.
        done = result.precise and (result.mean_cost != 0 or 16 * result.slots >= min(self.max_slots, 10**8))
        # A slow start can pass for divergence, so that verdict needs two rounds and a large backlog.
        large = trace.unbounded[:, -1].mean() > 1_000 + 10 * ordinary_backlog(self.network)
        diverged_twice = result.diverging and self.previous is not None and self.previous.diverging
        return done or self.budget.over or (diverged_twice and (large or self.network.overloaded))

    def _result(self, estimate: Estimate, verdict: Verdict, deadlocked: bool) -> SteadyState:
        """Returns what the user would be told if the run ended now."""
        rule, n, spent = self.rule, len(self.seeds), self.budget.spent
        costs, plain = estimate.best[:, 0], estimate.plain[:, 0]
        cost, mean_queues = float(costs.mean()), np.maximum(estimate.best[:, 1:].mean(axis=0), 0)
        # A deterministic run has no variance. Its error comes from an incomplete period, and shows between rounds.
        floor = abs(cost - self.previous.mean_cost) if self.previous and np.ptp(plain) == 0 else 1e-12 * abs(cost)
        ci95 = max(estimate.ci95, floor, min(self.resolution * abs(cost), estimate.plain_ci95))
        precise = verdict.settled and ci95 <= rule.precision * abs(cost)
        unseen = {} if precise or verdict.diverging else estimate.allowances(estimate.stride)
        tolerated = max(rule.precision * abs(cost), ci95 / 2) / 2
        return SteadyState(
            *(cost, ci95, costs, self.seeds, mean_queues, *littles_law(self.network, mean_queues, estimate.rates)),
            diverging=verdict.diverging,
            settled=verdict.settled,
            loss_rate=estimate.rates.loss,
            deadlocked=deadlocked,
            closed=reference_queue(self.network) is not None,
            rare_costs=tuple(name for name, allowance in unseen.items() if allowance > tolerated),
            precise=precise,
            slots=n * spent,
            plain_cost=float(plain.mean()),
            plain_ci95=max(estimate.plain_ci95, floor),
            plan=RunPlan(estimate.length, n, spent - estimate.length, rule.seed, rule.purpose),
        )
