"""What a priority rule with thresholds consists of, as plain data and in words."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crw_gym import Network
from crw_gym.checks import Matrix
from crw_gym.env.model import Model

PROMOTE, HOLD, LEAVE = "promote", "hold", "leave"


class Condition(NamedTuple):
    """The queue has at least `level` packets if `long` is true, and otherwise fewer than `level`."""

    queue: int
    long: bool
    level: int


class Clause(NamedTuple):
    """A departure from the priority order, which applies while all its conditions are met.

    - PROMOTE gives the activity its turn just before the place that the activity `place` has in the order, unless an
      observed mode has stopped it. Either both belong to non-idling resources, or neither does.
    - HOLD starts no server of the activity, which must be free to idle.
    - LEAVE holds a pool back in part. Its one condition names a short queue, and the activity takes only those packets
      of it that exceed the level, after earlier activities have taken theirs. Scores cannot express that.

    In the last two, `place` is the activity itself.
    """

    kind: str
    activity: int
    place: int
    conditions: tuple[Condition, ...] = ()


class Thresholds(NamedTuple):
    """A whole rule. With `by_cmu` the order is that of cμ under the observed modes, and `order` only breaks ties."""

    order: tuple[int, ...]  # all activities, from the highest priority down, and the non-idling ones first
    by_cmu: bool = False
    clauses: tuple[Clause, ...] = ()

    @property
    def size(self) -> int:
        """The number of thresholds, where a clause without any counts as one."""
        return sum(max(len(clause.conditions), 1) for clause in self.clauses)


def competition(network: Network) -> Matrix:
    """Sparse (l, l): positive where two activities use the same resource, packets, or room in a finite queue."""
    shared = sparse.vstack([network.sparse_C, network.takes, network.room.tocsr()[np.isfinite(network.capacity)]])
    return (shared.T @ shared).tocsc()


def in_words(rule: Thresholds, model: Model) -> str:
    """The rule as instructions, one sentence to a line, with the network's own names."""
    network, names, lines = model.network, model.network.activity_names, []
    banned = [clause.activity for clause in rule.clauses if clause.kind == HOLD and not clause.conditions]
    ranking = "by cost times present service rate, and among equals in" if rule.by_cmu else "in"
    for group in _competing_groups(rule.order, model):
        if len(used := [repr(names[j]) for j in group if j not in banned or _is_place(rule, j)]) > 1:
            lines.append(f"Give priority {ranking} this order: {', '.join(used)}.")
    if banned:
        lines.append(f"Never start {', '.join(repr(names[j]) for j in sorted(banned))}.")
    # Promotions to one place are listed in the order in which they take their turns.
    clauses = sorted(rule.clauses, key=lambda clause: (clause.kind != PROMOTE, rule.order.index(clause.place)))
    lines += [_sentence(clause, network) for clause in clauses if clause.activity not in banned]
    if any(clause.kind == PROMOTE for clause in clauses) and rule.by_cmu:
        lines.append("Do not move up an activity whose present service rate is zero.")
    usual = "Run every activity that has a server and something to work on"
    if not lines:
        return f"{usual}."
    return "\n".join([f"{usual}, subject to the following.", *lines, _interruptions(network)])


def _interruptions(network: Network) -> str:
    if network.is_held.all():
        return "Never interrupt a service."
    kept = ", ".join(repr(network.resource_names[r]) for r in np.flatnonzero(~network.preemptive))
    return f"Interrupt a service that these instructions would not start now{f', except at {kept}' if kept else ''}."


def _is_place(rule: Thresholds, j: int) -> bool:
    """Whether some promotion refers to the place of activity j."""
    return any(clause.kind == PROMOTE and clause.place == j for clause in rule.clauses)


def _competing_groups(order: tuple[int, ...], model: Model) -> list[list[int]]:
    """Split the order into groups of activities that do not compete with those of any other group."""
    from scipy.sparse.csgraph import connected_components

    if model.law().relays:  # an activity can then use the packets that an earlier one brings
        return [list(order)]
    count, labels = connected_components(competition(model.network), directed=False)
    return [[j for j in order if labels[j] == group] for group in range(count)]


def _sentence(clause: Clause, network: Network) -> str:
    activity, place = (repr(network.activity_names[j]) for j in (clause.activity, clause.place))
    if clause.kind == LEAVE:
        queue, _, level = clause.conditions[0]
        return f"Let {activity} take from {network.queue_names[queue]!r} only as long as more than {level} are waiting."
    action = f"Move {activity} up to just before {place}" if clause.kind == PROMOTE else f"Do not start {activity}"
    conditions = [f"{network.queue_names[c.queue]!r} {_length(c)}" for c in clause.conditions]
    return f"{action} while {' and '.join(conditions)}." if conditions else f"{action}."


def _length(condition: Condition) -> str:
    if condition.level == 1:
        return "is not empty" if condition.long else "is empty"
    return f"has {condition.level} or more" if condition.long else f"has fewer than {condition.level}"
