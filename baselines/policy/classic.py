"""The classic scheduling rules: static priority, cμ, longest queue first and random.

Each interrupts a service for a better one, unless the resource is non-preemptive.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.policy.base import Policy
from baselines.policy.rate_multipliers import RateMultipliers, make_rate_multipliers, rate_multiplier
from crw_gym import Network, checks
from crw_gym.checks import Array, show
from crw_gym.controls.best import IDLE, RANDOM, best_control
from crw_gym.controls.parts import MaxWeightSolver
from crw_gym.jit import Scratch, Sparse, column, inline, method, scratch
from crw_gym.law.admissibility import add, allowance, claim, covers, open_claims
from crw_gym.law.staffing import restore_held, set_aside_held
from crw_gym.law.state import Extensions, Law
from crw_gym.network.arguments import MAX_SERVERS


class PriorityRule(NamedTuple):
    """Goes through the l activities in order, and gives each as many servers as it can use."""

    order: Array  # (l,) the activities, from the highest priority down
    cmu_index: Array  # (l,) each activity's index at its mean rate, or empty if the order is fixed
    non_idling: int  # the number of activities of non-idling resources, which always come first
    multipliers: RateMultipliers | None
    resources: Sparse  # a column per activity, with the resources that it uses as rows
    servers: Array  # (resources,) the number of servers
    spare: Scratch  # (resources,) the servers that are not assigned yet
    current_order: Scratch  # (l,) the order under the observed modes
    current_index: Scratch  # (l,) the indices under the observed modes, in that order

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        set_aside_held(law, law.extensions, x, u)
        begin_assignment(self, law, x)
        for j in self.current_order if len(self.cmu_index) else self.order:
            assign(self, law, x, j, MAX_SERVERS, u)
        restore_held(law, law.extensions, x, u)
        return True


@inline
def begin_assignment(rule: PriorityRule, law: Law, x: Array) -> None:
    """Make all servers and packets available to `assign`, and sort the activities if their order depends on modes.

    The assignment is of the servers that are not held, so it must stand between `set_aside_held` and `restore_held`.
    """
    if len(law.claims.row):
        open_claims(law, x)
    for r in range(len(rule.spare)):
        rule.spare[r] = rule.servers[r]
    _reorder(rule, rule.multipliers, x)


@inline
def assign(rule: PriorityRule, law: Law, x: Array, j: int, most: int, u: Array) -> None:
    """Set u[j], by starting as many spare servers as have packets, but at most `most`. Call it once for each j."""
    free = min(_free_servers(rule, law, law.extensions, j), most)
    u[j] = claim(law, law.extensions, x, j, 0, free) if free else 0
    add(rule.spare, rule.resources, j, -u[j])


@inline
def _free_servers(rule: PriorityRule, law: Law, extensions: Extensions | None, j: int) -> int:
    """How many servers of activity j the spare resources can still supply."""
    if extensions is None:
        return 1 if covers(rule.spare, rule.resources, j) else 0
    return allowance(rule.spare, rule.resources, j, extensions.timers.servers[law.num_queues + j])


@inline
def _reorder(rule: PriorityRule, multipliers: RateMultipliers | None, x: Array) -> None:
    """Fill `current_order` by an insertion sort on the cμ indices under the observed modes.

    Indices that are equal up to rounding keep their usual order, and the non-idling activities stay in front.
    """
    if multipliers is not None:
        for count in range(len(rule.cmu_index)):
            j, p = rule.order[count], count
            index = rule.cmu_index[j] * rate_multiplier(multipliers, x, j)
            front = 0 if count < rule.non_idling else rule.non_idling
            while p > front and rule.current_index[p - 1] < index * (1 - 1e-12):
                rule.current_index[p], rule.current_order[p] = rule.current_index[p - 1], rule.current_order[p - 1]
                p -= 1
            rule.current_index[p], rule.current_order[p] = index, j


class Priority(Policy):
    """Static priority: goes through `order`, and starts each activity that has its resources and packets.

    Args:
        env: The environment to control, or its id.
        order: Activity numbers (from 0) or names, from the highest priority down. Those left out follow in index order.
            By default the last activity has the highest priority and the first the lowest.

    Raises:
        ValueError: If `order` is not a list of the network's activities, or lists one twice.

    Example:
        >>> from baselines import Priority
        >>> Priority("CRW-Tandem-v0", order=[1, 0]).control([2, 0]).tolist()
        [1, 0]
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
        # The activities that may not idle claim their packets first.
        self._order = np.array(sorted(complete, key=lambda j: not network.is_non_idling[j]), np.int64)
        self._cmu_index = np.zeros(0)

    def _rule(self, fused: bool = False) -> PriorityRule:
        network = self.env_model.network
        size, servers = network.num_activities, network.servers.astype(np.int64)
        work = scratch(len(servers)), scratch(size), scratch(size, np.float64)
        resources, non_idling = Sparse.of(network.sparse_C), int(network.is_non_idling.sum())
        multipliers = make_rate_multipliers(self.env_model)
        return PriorityRule(self._order, self._cmu_index, non_idling, multipliers, resources, servers, *work)


class CMu(Priority):
    """The cμ rule: priority by the holding cost of the packets served times the service rate.

    The rates are those under the observed modes. Among equals, the activity that lowers the cost the most comes first,
    and then the one with the lowest number.

    Args:
        env: The environment to control, or its id.
    """

    def __init__(self, env: EnvLike) -> None:
        network = (model := model_of(env)).network
        weights = self._queue_weights(network)
        index = (weights @ network.takes) * network.mean_completions
        keys = np.array([weights @ network.mean_B, -index])
        super().__init__(model, np.lexsort(np.round(keys / (np.abs(keys).max() or 1), 12)).tolist())
        if any(mode.observed for mode in network.modes):
            self._cmu_index = index

    @staticmethod
    def _queue_weights(network: Network) -> Array:
        """The (m,) factors c in the index cμ."""
        return network.holding_weights


class LengthRule(NamedTuple):
    """Plays the admissible control of maximum weight, where the weights come from queue lengths alone.

    An activity's weight is `weight` times the length of the shortest queue that it takes from. With a `weight` of 0 all
    controls tie, so that random `ties` give a random policy.
    """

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
    """Longest queue first: plays the admissible control whose queues have the highest total length.

    Args:
        env: The environment to control, or its id.
    """

    PLAYS_VERTICES = True

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)

    def _rule(self, fused: bool = False) -> LengthRule:
        return LengthRule(1.0, IDLE, self.env_model.weight_solver())


class Random(Policy):
    """Plays a random admissible control, which may be to idle.

    The choice is uniform if the network's controls can be listed and it has no pool of servers.

    Args:
        env: The environment to control, or its id.
        seed: The seed of the policy's random stream.
    """

    randomised = PLAYS_VERTICES = True

    def _rule(self, fused: bool = False) -> LengthRule:
        return LengthRule(0.0, RANDOM, self.env_model.weight_solver())
