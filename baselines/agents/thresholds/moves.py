"""The changes to a threshold rule that the search tries, drawn at random among those that make sense.

A move is a function from a rule to a rule, so that several good ones can be applied in turn.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from baselines.agents.thresholds.starts import may_idle, may_leave
from baselines.policy.threshold_terms import HOLD, LEAVE, PROMOTE, Clause, Condition, Thresholds, competition
from crw_gym.checks import Array, Matrix
from crw_gym.env.model import Model
from crw_gym.network.structure import column

Move = Callable[[Thresholds], Thresholds]
T = TypeVar("T")


class Pattern(NamedTuple):
    """A kind of clause, with the queue that it watches and whether it applies while that queue is long or short.

    The queue is the activity's "own", one that it has "fed", or a "partner", which is the other input of a join that it
    feeds. With `of_rival`, it is that of an activity with which this one competes.
    """

    kind: str
    queue: str
    long: bool
    of_rival: bool = False


PATTERNS = (
    Pattern(PROMOTE, "fed", False),  # a safety stock
    Pattern(PROMOTE, "own", True),
    Pattern(PROMOTE, "partner", True),  # make the product whose orders wait
    Pattern(PROMOTE, "own", False, of_rival=True),
    Pattern(PROMOTE, "fed", True, of_rival=True),
    Pattern(HOLD, "fed", True),  # a base-stock level, or kanban
    Pattern(HOLD, "own", False),
    Pattern(HOLD, "partner", False),  # set up only for a product that has enough orders
    Pattern(HOLD, "own", True, of_rival=True),
    Pattern(LEAVE, "own", False),  # help another class only while its queue is long
)
# With abandonment, it can pay to neglect a long queue, which shortens itself.
IMPATIENT_PATTERNS = (Pattern(PROMOTE, "own", True, of_rival=True), Pattern(PROMOTE, "own", False))


class Moves:
    """Draws moves for the rules of one network."""

    def __init__(self, model: Model, random: np.random.Generator) -> None:
        network, self.random = model.network, random
        self.patterns = PATTERNS + (IMPATIENT_PATTERNS if network.abandonment.any() else ())
        self.may_idle, self.may_leave = may_idle(network), may_leave(model)
        # A token that stands for one machine only says where that machine is, so it gets no threshold.
        watched = network.holds_jobs | ~network.bounded | np.isfinite(network.capacity) | (network.costs > 0)
        partners = network.takes @ (network.takes.T @ network.feeds)
        self.queues = {"own": _rows(network.takes, watched), "fed": _rows(network.feeds, watched)}
        self.queues["partner"] = [
            [i for i in queues if i not in self.queues["fed"][j] + self.queues["own"][j]]
            for j, queues in enumerate(_rows(partners, watched))
        ]
        self.rivals = self._others(competition(network))
        self.on_same_queue = self._others(network.takes.T @ network.takes)
        self.on_same_resource = self._others(network.sparse_C.T @ network.sparse_C)

    def _others(self, shared: Matrix) -> list[list[int]]:
        """For each activity, the others with which it shares something, and with which it may change places."""
        pairs = enumerate(_rows(shared, np.ones(len(self.may_idle), bool)))
        return [[k for k in others if k != j and self.may_idle[k] == self.may_idle[j]] for j, others in pairs]

    def draw(self, rule: Thresholds, lengths: Array, count: int) -> dict[Thresholds, Move]:
        """Up to `count` moves, by the rule that each leads to. `lengths` are (n, m) typical queue lengths."""
        self.rule, self.lengths, self.rank = rule, lengths, np.argsort(rule.order)
        kinds = [self._new_clause, self._family, self._reorder, self._shift, self._refine, self._remove]
        found: dict[Thresholds, Move] = {}
        for k in self.random.choice(len(kinds), 6 * count, p=[0.42, 0.1, 0.12, 0.2, 0.12, 0.04]):
            if len(found) < count and (move := kinds[k]()) and (changed := move(rule)) != rule:
                found.setdefault(changed, move)
        return found

    def _pick(self, options: Sequence[T]) -> T:
        return options[int(self.random.integers(len(options)))]

    def _levels(self) -> Callable[[int], int]:
        """Draw a level for every queue: either one small number, or one quantile of each queue's typical lengths."""
        share = self.random.random()
        if self.random.random() < 0.4:
            return lambda queue: int(min(20, self.lengths[:, queue].max() + 2) ** share)
        return lambda queue: int(np.quantile(self.lengths[:, queue], 1 - share**1.5)) + 1

    def _earlier(self, j: int, others: list[int]) -> list[int]:
        """Those of the other activities that can come before j, from the highest priority down."""
        return sorted((k for k in others if self.rule.by_cmu or self.rank[k] < self.rank[j]), key=self.rank.__getitem__)

    def _ahead_of(self, j: int) -> list[int]:
        """The activities that j may be promoted past: those that take its servers, or failing that, its packets."""
        return self._earlier(j, self.on_same_resource[j] or self.rivals[j])

    def _clause(self, pattern: Pattern, j: int, rivals: list[int], level: Callable[[int], int]) -> Clause | None:
        """A clause of this pattern for activity j and one of these rivals, or None if there is no such clause."""
        allowed = {PROMOTE: bool(rivals), HOLD: self.may_idle[j], LEAVE: self.may_leave[j]}[pattern.kind]
        if not allowed or (pattern.of_rival and not rivals):
            return None
        rival = self._pick(rivals or [j])
        if not (queues := self.queues[pattern.queue][rival if pattern.of_rival else j]):
            return None
        queue = self._pick(queues)
        condition = Condition(queue, pattern.long, level(queue))
        return Clause(pattern.kind, j, rival if pattern.kind == PROMOTE else j, (condition,))

    def _new_clause(self) -> Move | None:
        """Add one clause. A few of them ban an activity or promote it at all queue lengths."""
        for _ in range(10):
            pattern, j = self._pick(self.patterns), self._pick(self.rule.order)
            rivals = self._ahead_of(j) if pattern.kind == PROMOTE else self.rivals[j]
            if clause := self._clause(pattern, j, rivals, self._levels()):
                always = pattern.kind != LEAVE and self.random.random() < 0.08
                return partial(_replaced, (), (clause._replace(conditions=()) if always else clause,))
        return None

    def _family(self) -> Move:
        """Add one pattern to all activities at once, which shows a gain where that of one clause is lost in noise."""
        pattern, level, activities = self._pick(self.patterns), self._levels(), self.rule.order
        if pattern.kind != PROMOTE and (pattern.queue, pattern.long) == ("own", False):  # only for those that help out
            activities = tuple(j for j in activities if self._earlier(j, self.on_same_queue[j]))
        clauses = [self._clause(pattern, j, self._ahead_of(j)[:1], level) for j in activities]
        return partial(_replaced, (), tuple(clause for clause in clauses if clause))

    def _reorder(self) -> Move | None:
        """Put an activity just before or just after one with which it competes."""
        j = self._pick(self.rule.order)
        return partial(_moved, j, self._pick(self.rivals[j])) if self.rivals[j] else None

    def _shifted(self, clause: Clause, position: int, step: float) -> Clause:
        """The clause with one of its levels changed by about the factor exp(step), and by at least 1."""
        conditions = list(clause.conditions)
        level = conditions[position].level
        change = max(round(level * abs(np.expm1(step))), 1) * (1 if step > 0 else -1)
        conditions[position] = conditions[position]._replace(level=max(level + change, 1))
        return clause._replace(conditions=tuple(conditions))

    def _shift(self) -> Move | None:
        """Raise or lower one level, or that of several clauses of one kind."""
        if not (clauses := [clause for clause in self.rule.clauses if clause.conditions]):
            return None
        chosen, step = self._pick(clauses), self.random.normal() * self._pick([0.1, 0.3, 0.6])
        if self.random.random() < 0.7:
            position = int(self.random.integers(len(chosen.conditions)))
            return partial(_replaced, (chosen,), (self._shifted(chosen, position, step),))
        old = [c for c in clauses if c.kind == chosen.kind and (c is chosen or self.random.random() < 0.75)]
        steps = [step * self._pick([1, 1, -1] if len(old) <= 3 else [1]) for _ in old]
        return partial(_replaced, tuple(old), tuple(self._shifted(c, 0, s) for c, s in zip(old, steps, strict=True)))

    def _refine(self) -> Move | None:
        """Give a clause, or a copy at another level, a second condition. That makes a step in a switching curve."""
        if not (clauses := [c for c in self.rule.clauses if len(c.conditions) == 1 and c.kind != LEAVE]):
            return None
        clause = self._pick(clauses)
        near = {i for queues in self.queues.values() for j in (clause.activity, clause.place) for i in queues[j]}
        if not self.queues["own"][clause.activity]:  # a set-up may depend on any queue that its machine serves
            near.update(i for rival in self.rivals[clause.activity] for i in self.queues["own"][rival])
        if not (queues := sorted(near - {clause.conditions[0].queue})):
            return None
        queue, shifted = self._pick(queues), self._shifted(clause, 0, self.random.normal() * 0.6)
        shifted = self._pick([shifted, shifted, shifted, clause])
        second = Condition(queue, self.random.random() < 0.4, self._pick([1, *2 * [self._levels()(queue)]]))
        refined = shifted._replace(conditions=(*shifted.conditions, second))
        return partial(_replaced, (clause,) if self.random.random() < 0.4 else (), (refined,))

    def _remove(self) -> Move | None:
        return partial(_replaced, (self._pick(self.rule.clauses),), ()) if self.rule.clauses else None


def _rows(matrix: Matrix, wanted: Array) -> list[list[int]]:
    """For each column, the `wanted` rows in which it is positive."""
    columns = matrix.tocsc()
    return [
        sorted(i for i, entry in column(columns, j).items() if entry > 0 and wanted[i]) for j in range(columns.shape[1])
    ]


def _replaced(old: tuple[Clause, ...], new: tuple[Clause, ...], rule: Thresholds) -> Thresholds:
    """The rule without the `old` clauses and with the `new` ones, or as it is if an old one is gone already.

    A new clause that differs from one of the rule's in its levels alone takes its position.
    """

    def shape(clause: Clause) -> object:
        return clause.kind, clause.activity, clause.place, *(condition[:2] for condition in clause.conditions)

    if not set(old) <= set(rule.clauses):
        return rule
    kept = {shape(clause): clause for clause in (*rule.clauses, *new)}.values()
    gone = set(old) - set(new)
    return rule._replace(clauses=tuple(clause for clause in kept if clause not in gone))


def _moved(j: int, rival: int, rule: Thresholds) -> Thresholds:
    """The rule with activity j just on the other side of its rival."""
    order = [k for k in rule.order if k != j]
    order.insert(rule.order.index(rival), j)
    return rule._replace(order=tuple(order))
