"""The classic rules: priority, cμ, longest queue and random."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.policy.base import Policy
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.controls.best import IDLE, RANDOM, Chooser, choose
from crw_gym.jit import Scratch, Sparse, column, method, scratch
from crw_gym.law.slot import Law, claim, open_claims


class PriorityRule(NamedTuple):
    order: Array
    resources: Sparse  # per activity
    busy: Scratch  # per resource

    @method
    def decide(self, law: Law, x: Array, luck: np.uint64, u: Array) -> bool:
        resources, busy = self.resources, self.busy
        open_claims(law, x)
        for r in range(len(busy)):
            busy[r] = 0
        for j in self.order:
            free = True
            for k in column(resources, j):
                free &= not busy[resources.row[k]]
            u[j] = free and claim(law, x, j)
            for k in column(resources, j):
                busy[resources.row[k]] |= u[j]
        return True


class Priority(Policy):
    """Goes through `order`, most urgent first, and starts each activity that has its resources and packets.

    `order` holds activity numbers (from 0) or names. Those left out follow in index order. By default the
    last activity is the most urgent and the first the least.
    """

    def __init__(self, env: EnvLike, order: Sequence[int | str] | None = None) -> None:
        super().__init__(env)
        names = self.env_model.network.activity_names
        order = range(len(names) - 1, -1, -1) if order is None else order
        if not isinstance(order, Sequence | np.ndarray) or isinstance(order, str):
            raise ValueError(f"order must be a list of activities, most urgent first, got {show(order)}.")
        listed = [checks.position("activity", j, names) for j in order]
        if len(set(listed)) < len(listed):
            raise ValueError(f"order lists an activity twice: {show(order)}. List each once.")
        self._order = np.array(list(dict.fromkeys([*listed, *range(len(names))])), np.int64)

    def _rule(self, fused: bool = False) -> PriorityRule:
        C = self.env_model.network.sparse_C
        return PriorityRule(self._order, Sparse.of(C), scratch(C.shape[0], np.int8))


class CMu(Priority):
    """Priority by the cost of the packets served times the service rate.

    Among equals, the activity that lowers the cost the most comes first, and then the lowest index.
    """

    def __init__(self, env: EnvLike) -> None:
        network = (model := model_of(env)).network
        index = (network.costs @ network.takes) * network.mean_completions
        keys = np.array([network.costs @ network.mean_B, -index])
        super().__init__(model, np.lexsort(np.round(keys / (np.abs(keys).max() or 1), 12)).tolist())


class LengthRule(NamedTuple):
    """An activity gains `weight` times the length of the shortest queue that it takes from."""

    weight: float
    ties: int
    chooser: Chooser

    @method
    def decide(self, law: Law, x: Array, luck: np.uint64, u: Array) -> bool:
        chooser, takes = self.chooser, law.takes
        for j in range(len(u)):
            length = 0
            for k in column(takes, j):
                length = x[takes.row[k]] if k == takes.start[j] else min(length, x[takes.row[k]])
            chooser.gain[j] = self.weight * length
        choose(chooser, law, x, self.ties, 1.0, luck, u)
        return True


class LongestQueue(Policy):
    """Serves the longest queues: the admissible control whose queues have the highest total length."""

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)

    def _rule(self, fused: bool = False) -> LengthRule:
        return LengthRule(1.0, IDLE, self.env_model.chooser())


class Random(Policy):
    """Plays an admissible control at random, idling included; uniformly wherever controls can be listed."""

    randomised = True

    def _rule(self, fused: bool = False) -> LengthRule:
        return LengthRule(0.0, RANDOM, self.env_model.chooser())
