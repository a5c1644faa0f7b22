"""The classic rules: priority, cμ, longest queue and random."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.policy.base import Policy
from baselines.policy.rate_multipliers import RateMultipliers, make_rate_multipliers, rate_multiplier
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.controls.best import IDLE, RANDOM, best_control
from crw_gym.controls.parts import MaxWeightSolver
from crw_gym.jit import Scratch, Sparse, column, inline, method, scratch
from crw_gym.law.admissibility import add, allowance, claim, covers, open_claims
from crw_gym.law.state import Extensions, Law


class PriorityRule(NamedTuple):
    order: Array
    urgency: Array  # per activity, at the mean pace; empty if the order is fixed
    non_idling: int  # how many come first in any case
    pace: RateMultipliers | None
    resources: Sparse  # per activity
    servers: Array  # per resource
    spare: Scratch  # per resource
    present: Scratch  # the order under the observed modes
    ranked: Scratch  # and the urgency in that order

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        resources, spare = self.resources, self.spare
        if len(law.claims.row):
            open_claims(law, x)
        for r in range(len(spare)):
            spare[r] = self.servers[r]
        _reorder(self, self.pace, x)
        for j in self.present if len(self.urgency) else self.order:
            free = _free_servers(self, law, law.extensions, j)
            u[j] = claim(law, law.extensions, x, j, 0, free) if free else 0
            add(spare, resources, j, -u[j])
        return True


@inline
def _free_servers(rule: PriorityRule, law: Law, extensions: Extensions | None, j: int) -> int:
    if extensions is None:
        return 1 if covers(rule.spare, rule.resources, j) else 0
    return allowance(rule.spare, rule.resources, j, extensions.timers.servers[law.num_queues + j])


@inline
def _reorder(rule: PriorityRule, pace: RateMultipliers | None, x: Array) -> None:
    """Sort by urgency under the observed modes. Equals keep their usual order."""
    if pace is not None:
        for count in range(len(rule.urgency)):
            j, p = rule.order[count], count
            index = rule.urgency[j] * rate_multiplier(pace, x, j)
            while p and rule.ranked[p - 1] < index * (1 - 1e-12) and (count < rule.non_idling or p > rule.non_idling):
                rule.ranked[p], rule.present[p], p = rule.ranked[p - 1], rule.present[p - 1], p - 1
            rule.ranked[p], rule.present[p] = index, j


class Priority(Policy):
    """Goes through `order`, most urgent first, and starts each activity that has its resources and packets.

    `order` holds activity numbers (from 0) or names. Those left out follow in index order. By default the
    last activity is the most urgent and the first the least.
    """

    PLAYS_VERTICES = True

    def __init__(self, env: EnvLike, order: Sequence[int | str] | None = None) -> None:
        super().__init__(env)
        names = self.env_model.network.activity_names
        order = range(len(names) - 1, -1, -1) if order is None else order
        if not isinstance(order, Sequence | np.ndarray) or isinstance(order, str):
            raise ValueError(f"order must be a list of activities, most urgent first, got {show(order)}.")
        listed = [checks.position("activity", j, names) for j in order]
        if len(set(listed)) < len(listed):
            raise ValueError(f"order lists an activity twice: {show(order)}. List each once.")
        network, complete = self.env_model.network, dict.fromkeys([*listed, *range(len(names))])
        self._non_idling = network.sparse_C.T @ ~network.idle > 0  # these claim their packets first
        self._order = np.array(sorted(complete, key=lambda j: not self._non_idling[j]), np.int64)
        self._urgency = np.zeros(0)

    def _rule(self, fused: bool = False) -> PriorityRule:
        network = self.env_model.network
        size, servers = network.num_activities, network.servers.astype(np.int64)
        work = scratch(len(servers)), scratch(size), scratch(size, np.float64)
        resources = Sparse.of(network.sparse_C)
        return PriorityRule(
            self._order,
            self._urgency,
            int(self._non_idling.sum()),
            make_rate_multipliers(self.env_model),
            resources,
            servers,
            *work,
        )


class CMu(Priority):
    """Priority by the cost of the packets served times the service rate, under the observed modes.

    Among equals, the activity that lowers the cost the most comes first, and then the lowest index.
    """

    def __init__(self, env: EnvLike) -> None:
        network = (model := model_of(env)).network
        index = (network.costs @ network.takes) * network.mean_completions
        keys = np.array([network.costs @ network.mean_B, -index])
        super().__init__(model, np.lexsort(np.round(keys / (np.abs(keys).max() or 1), 12)).tolist())
        if any(mode.observed for mode in network.modes):
            self._urgency = index


class LengthRule(NamedTuple):
    """An activity gains `weight` times the length of the shortest queue that it takes from."""

    weight: float
    ties: int
    weight_solver: MaxWeightSolver

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        weight_solver, takes = self.weight_solver, law.takes
        for j in range(len(u)):
            length = 0
            for k in column(takes, j):
                length = x[takes.row[k]] if k == takes.start[j] else min(length, x[takes.row[k]])
            weight_solver.gain[j] = self.weight * length
        best_control(weight_solver, law, x, self.ties, 1.0, rng, u)
        return True


class LongestQueue(Policy):
    """Serves the longest queues: the admissible control whose queues have the highest total length."""

    PLAYS_VERTICES = True

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)

    def _rule(self, fused: bool = False) -> LengthRule:
        return LengthRule(1.0, IDLE, self.env_model.weight_solver())


class Random(Policy):
    """Plays a random admissible control, idling included: uniformly if controls can be listed and have no pool."""

    randomised = PLAYS_VERTICES = True

    def _rule(self, fused: bool = False) -> LengthRule:
        return LengthRule(0.0, RANDOM, self.env_model.weight_solver())
