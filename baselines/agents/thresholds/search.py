"""The local search for a priority order with thresholds, by simulation under common random numbers.

Each round draws moves, and narrows them down by successive halving. The few that are left are run against the present
rule on a new seed, and are accepted only if they are significantly better there. Runs grow longer whenever a round
finds nothing. The budget is counted in slots and all seeds are tuning seeds, so the result is always the same.
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.agents.thresholds.moves import Moves
from baselines.agents.thresholds.starts import classic_rules, starting_rules
from baselines.evaluation.rollout import Rollout, Segment
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.infrastructure import parallel
from baselines.policy.classic import Priority
from baselines.policy.threshold import ThresholdPolicy
from baselines.policy.threshold_terms import Thresholds
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.env.shortcuts import TRANSITION_CACHE

WORK = 2.5e10  # the budget, in the units of `_work_per_slot`
_WORK_PER_RUN = 3e6  # of setting a run up
_PRICE = 0.001  # the share of the cost that a threshold must save to be worth having
_BATCHES = 20  # the parts of a run whose means give its standard error
_WARMUP = 0.08  # the share of a run that is discarded
_SIGNIFICANT = 2.5  # standard errors, which is about 1% in a one-sided t-test on those batches
_LAST_RUNS, _LAST_SIGNIFICANT = 4, 1.7  # for the last comparison, which is at the level of 5%
_FINALISTS, _SAMPLES = 3, 500
_PATIENCE = 5  # the search ends after this many rounds in a row whose finalists are clearly of no use


class Gain(NamedTuple):
    """How much less one rule costs than another, as a share of the cost, with its standard error."""

    mean: float
    error: float

    def exceeds(self, errors: float) -> bool:
        return self.mean > errors * self.error


def tune_thresholds(model: Model) -> Thresholds:
    """The best rule that the search finds. It is that of `priority` or `cmu` unless it is significantly better."""
    return _Search(model).run()


def _work_per_slot(model: Model, backlog: float = 0) -> float:
    """A rough guess at the nanoseconds that a slot takes, so that a network that is slow to simulate gets fewer."""
    network = model.network
    if network.num_queues <= 5 and TRANSITION_CACHE.applies_to(model):
        # Most slots are looked up in the transition cache, unless the backlog is so large that states hardly recur.
        return 150 if backlog > 500 else max(5 * network.num_queues, 14)
    own_cost = 500 if callable(model.cost_function) else 0  # a user's function may have to be called in Python
    if network.events != "exclusive":
        return own_cost + 40 + 22 * network.num_activities + 10 * len(network.modes)
    return own_cost + 60 + (10 if model.coding.pooled else 1.5) * network.num_activities


def _gain(own: Array, other: Array) -> Gain:
    """The gain of one run over another on the same seed, from the mean costs of their batches."""
    savings = (other - own) / (min(abs(own.mean()), abs(other.mean())) or 1)
    return Gain(savings.mean(), savings.std(ddof=1) / math.sqrt(len(savings)))


class _Search:
    """The state of one search.

    Attributes:
        budget: The slots that it may simulate in all. The last runs may go beyond that.
        spent: The share of the budget that is used up.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.moves = model, Moves(model, np.random.default_rng(0))
        # In large pools common random numbers cancel little noise. With few activities, longer runs are affordable.
        self.work = WORK * (3 if model.network.most_servers.max() >= 20 and model.network.num_activities <= 6 else 1)
        self.budget, self.spent = self.work / _work_per_slot(model), 0.0
        self.seeds = (derive_seeds(k, 1, Purpose.TUNING) for k in itertools.count())

    def run(self) -> Thresholds:
        rules = starting_rules(self.model)
        rules = self._finalists(rules, self.budget / (30 * max(len(rules), 10) ** 1.5), _FINALISTS)
        (rule,) = self._finalists(rules, min(self.budget / 50, 5e6), 1)
        # Large pools take long to fill, and a shorter run would see little else.
        slots, fruitless = max(self.budget / 20_000, min(50 * self.model.network.servers.sum(), self.budget / 4_000)), 0
        while self.spent < 0.75 and fruitless < _PATIENCE:
            improved, is_clear = self._round(rule, slots)
            if improved != rule:
                rule, fruitless = improved, 0
            else:
                fruitless = fruitless + 1 if is_clear else 0
                slots = min(slots * (1.4 if is_clear else 2.5), self.budget / 800)
        return self._against_classic_rules(self._pruned(rule, 64 * slots), 64 * slots)

    def _run(self, rule: Thresholds, seeds: list[int], lengths: list[int], every: int = 0) -> list[Segment]:
        is_only_an_order = not (rule.clauses or rule.by_cmu)  # it then has the faster rollouts of `Priority`
        policy = Priority(self.model, rule.order) if is_only_an_order else ThresholdPolicy(self.model, rule)
        rollout = Rollout(policy, self.model, seeds)
        return [segment for segment, _ in rollout.run_segments(lengths, every, lambda done: None)]

    def _charge(self, slots: float, backlog: float) -> None:
        self.spent += (_WORK_PER_RUN + slots * _work_per_slot(self.model, backlog)) / self.work

    def _costs(self, rules: list[Thresholds], slots: float, batches: int) -> Array:
        """The (rules, batches) mean costs in consecutive parts of one run of each rule, all on the same new seed."""
        seeds, warmup, batch = next(self.seeds), math.ceil(_WARMUP * slots), math.ceil((1 - _WARMUP) * slots / batches)
        runs = parallel.run_all([partial(self._run, rule, seeds, [warmup] + [batch] * batches) for rule in rules])
        for segments in runs:
            self._charge(slots, segments[-1].area[0] / batch)
        return np.array([[segment.cost[0] / batch for segment in segments[1:]] for segments in runs])

    def _net_gain(self, changed: Thresholds, rule: Thresholds, slots: float) -> Gain:
        """The gain of a change to the rule, less the price of the thresholds that it adds."""
        mean, error = _gain(*self._costs([changed, rule], slots, _BATCHES))
        return Gain(mean - _PRICE * (changed.size - rule.size), error)

    def _finalists(self, rules: list[Thresholds], slots: float, count: int) -> list[Thresholds]:
        """The best `count` of the rules or fewer, best first. Each stage keeps a third, for thrice the slots."""
        while True:
            costs = self._costs(rules, slots, 1)[:, 0]
            scores = costs + _PRICE * np.abs(costs) * [rule.size for rule in rules]
            distinct: dict[float, Thresholds] = {}  # rules that followed one trajectory would crowd out all others
            for k in np.argsort(scores, kind="stable"):
                distinct.setdefault(costs[k], rules[k])
            rules, slots = list(distinct.values())[: max(len(rules) // 3, count)], 3 * slots
            if len(rules) <= count:
                return rules

    def _typical_lengths(self, rule: Thresholds, slots: float) -> Array:
        """A sample of the queue lengths under the rule, with shape (_SAMPLES, m)."""
        every = math.ceil(slots / _SAMPLES)
        (segment,) = self._run(rule, next(self.seeds), [_SAMPLES * every], every)
        self._charge(slots, segment.area[0] / (_SAMPLES * every))
        return segment.states[0, :, : self.model.network.num_queues]

    def _round(self, rule: Thresholds, slots: float) -> tuple[Thresholds, bool]:
        """Apply the moves that prove good. Also returns whether all finalists were shown to be of no use."""
        count = int(np.clip(self.budget / (40 * slots), 27, 60))
        moves = self.moves.draw(rule, self._typical_lengths(rule, 4 * slots), count)
        finalists, is_clear = self._finalists([rule, *moves], slots, _FINALISTS), True
        for move in [moves[finalist] for finalist in finalists if finalist in moves]:
            if (changed := move(rule)) != rule:
                gain = self._test(changed, rule, min(20 * slots, self.budget / 100))
                is_clear &= gain.mean + _SIGNIFICANT * gain.error < _PRICE
                rule = changed if gain.exceeds(_SIGNIFICANT) else rule
        return rule, is_clear

    def _test(self, changed: Thresholds, rule: Thresholds, slots: float) -> Gain:
        """The net gain of a change. One that looks good but is not significant gets a second and longer run."""
        gain = self._net_gain(changed, rule, slots)
        is_open = gain.exceeds(0.7) and not gain.exceeds(_SIGNIFICANT)
        return self._net_gain(changed, rule, 3 * slots) if is_open else gain

    def _pruned(self, rule: Thresholds, slots: float) -> Thresholds:
        """The rule without the clauses that do not seem worth their price, by a margin of half a standard error."""
        slots = min(slots, 0.05 * self.budget / max(len(rule.clauses), 4))
        for clause in reversed(rule.clauses):
            simpler = rule._replace(clauses=tuple(other for other in rule.clauses if other != clause))
            rule = simpler if self._net_gain(simpler, rule, slots).exceeds(0.5) else rule
        return rule

    def _against_classic_rules(self, rule: Thresholds, slots: float) -> Thresholds:
        """The rule if new runs show it to be better than both classic ones, and otherwise the better of those.

        Runs are added until one rule is significantly better than the others, or there are `_LAST_RUNS` of them.
        """
        classics = classic_rules(self.model)
        rules = list(dict.fromkeys([*classics, rule]))
        costs = np.zeros((len(rules), 0))
        for _ in range(_LAST_RUNS):
            costs = np.hstack([costs, self._costs(rules, min(slots, self.budget / 60), _BATCHES)])
            first, *others = np.argsort(costs.mean(axis=1), kind="stable")
            gains = {rules[k]: _gain(costs[first], costs[k]) for k in others if (costs[first] != costs[k]).any()}
            if all(gain.exceeds(_SIGNIFICANT) for gain in gains.values()):
                return rules[first]
        if all(gain.exceeds(_LAST_SIGNIFICANT) for gain in gains.values()):
            return rules[first]
        return self._better_classic(classics, costs[: len(classics)])

    def _better_classic(self, classics: list[Thresholds], costs: Array) -> Thresholds:
        """The better of the classic rules, given their costs so far. A close call gets a much longer run."""
        first, last = costs[np.argsort(costs.mean(axis=1))[[0, -1]]]
        if (first != last).any() and not _gain(first, last).exceeds(_SIGNIFICANT):
            costs = self._costs(classics, self.budget / 2, 1)
        return classics[np.argmin(costs.mean(axis=1))]
