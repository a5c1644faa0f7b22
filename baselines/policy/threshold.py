"""Priority with thresholds: an order of the activities, and clauses that depart from it at some queue lengths."""

from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike
from baselines.policy.classic import CMu, Priority, PriorityRule, assign, begin_assignment
from baselines.policy.rate_multipliers import rate_multiplier
from baselines.policy.threshold_terms import HOLD, LEAVE, PROMOTE, Clause, Thresholds, in_words
from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, inline, method, scratch, short_range
from crw_gym.law.admissibility import open_claims
from crw_gym.law.staffing import restore_held, set_aside_held
from crw_gym.law.state import Law
from crw_gym.network.arguments import MAX_SERVERS

_UNLIMITED = 2**62


class ClauseTable(NamedTuple):
    """The c clauses of one kind, grouped by the activity at whose turn they are looked at."""

    start: Array  # (l + 1,) those of activity j are the clauses from `start[j]` to `start[j + 1]`
    activity: Array  # (c,) the activity that each one acts on
    first: Array  # (c + 1,) the conditions of clause k are those from `first[k]` to `first[k + 1]`
    queue: Array  # a condition is met if `low <= x[queue] < high`
    low: Array
    high: Array


class ThresholdRule(NamedTuple):
    """Goes through the activities as `priority` does. Before each one come those that are promoted to its place."""

    priority: PriorityRule
    promotions: ClauseTable
    holds: ClauseTable
    leaves: ClauseTable
    done: Scratch  # (l,) whether each activity has had its turn
    lengths: Scratch  # (m,) the queue lengths before held packets are set aside, or empty if none can be held

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        priority, promotions = self.priority, self.promotions
        for i in short_range(0, len(self.lengths)):
            self.lengths[i] = x[i]
        lengths = self.lengths if len(self.lengths) else x
        set_aside_held(law, law.extensions, x, u)
        if len(self.leaves.activity):  # these read `law.left`, even where no activities compete for packets
            open_claims(law, x)
        begin_assignment(priority, law, x)
        for j in short_range(0, len(u)):
            self.done[j] = 0
        for place in priority.current_order if len(priority.cmu_index) else priority.order:
            last = promotions.start[place + 1]
            for k in short_range(promotions.start[place], last + 1):  # the last round is for the activity `place`
                j = promotions.activity[k] if k < last else place
                if self.done[j]:
                    continue
                if k == last or (_applies(promotions, k, lengths) and rate_multiplier(priority.multipliers, x, j) > 0):
                    assign(priority, law, x, j, _most_servers(self, law, lengths, j), u)
                    self.done[j] = 1
        restore_held(law, law.extensions, x, u)
        return True


@inline
def _applies(table: ClauseTable, k: int, lengths: Array) -> bool:
    """Whether these queue lengths meet all conditions of clause k."""
    met = True
    for c in short_range(table.first[k], table.first[k + 1]):
        met &= (table.low[c] <= lengths[table.queue[c]]) & (lengths[table.queue[c]] < table.high[c])
    return met


@inline
def _most_servers(rule: ThresholdRule, law: Law, lengths: Array, j: int) -> int:
    """How many servers the clauses allow activity j to start, now that its turn has come."""
    holds, leaves, most = rule.holds, rule.leaves, MAX_SERVERS
    for k in short_range(holds.start[j], holds.start[j + 1]):
        most = 0 if _applies(holds, k, lengths) else most
    for k in short_range(leaves.start[j], leaves.start[j + 1]):  # each has one condition, so k is its number too
        most = min(most, max(law.left[leaves.queue[k]] - leaves.high[k], 0))
    return most


def _table(clauses: tuple[Clause, ...], kind: str, num_activities: int) -> ClauseTable:
    """The arrays for the clauses of this kind. Those that share a turn keep their order."""
    own = sorted((clause for clause in clauses if clause.kind == kind), key=lambda clause: clause.place)
    conditions = [condition for clause in own for condition in clause.conditions]
    return ClauseTable(
        start=np.searchsorted([clause.place for clause in own], np.arange(num_activities + 1)).astype(Index),
        activity=np.array([clause.activity for clause in own], np.int64),
        first=np.cumsum([0, *(len(clause.conditions) for clause in own)]).astype(Index),
        queue=np.array([condition.queue for condition in conditions], Index),
        low=np.array([level if long else 0 for _, long, level in conditions], np.int64),
        high=np.array([_UNLIMITED if long else level for _, long, level in conditions], np.int64),
    )


class ThresholdPolicy(Priority):
    """Plays a priority order with thresholds. `str(policy)` is the rule in words.

    Args:
        env: The environment to control, or its id.
        thresholds: The order and the clauses, which must keep to the limits that `Clause` states.
    """

    def __init__(self, env: EnvLike, thresholds: Thresholds) -> None:
        super().__init__(env, thresholds.order)
        self.thresholds = thresholds
        if thresholds.by_cmu:
            self._cmu_index = CMu(self.env_model)._cmu_index

    def _rule(self, fused: bool = False) -> ThresholdRule:  # type: ignore[override]
        network = self.env_model.network
        size, lengths = network.num_activities, scratch(network.num_queues if network.is_held.any() else 0)
        promotions, holds, leaves = (_table(self.thresholds.clauses, kind, size) for kind in (PROMOTE, HOLD, LEAVE))
        return ThresholdRule(super()._rule(), promotions, holds, leaves, scratch(size), lengths)

    def __str__(self) -> str:
        return in_words(self.thresholds, self.env_model)
