"""The optimal policy as an agent: a table of controls, with a fallback for the states beyond it."""

import math
from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike
from baselines.optimum.mdp import Grid, has_bit, state_at
from baselines.optimum.phases import Axes, mode_axes, number_of
from baselines.optimum.transitions import holds_tokens
from baselines.policy.base import Policy, Rule
from baselines.policy.maxweight import MaxWeight
from crw_gym.checks import Array
from crw_gym.jit import method
from crw_gym.law.admissibility import admit
from crw_gym.law.state import CONTROL, Law
from crw_gym.network import Network


def makes_stock(network: Network) -> bool:
    """Whether the agent may choose to draw on a supply, which MaxWeight never does."""
    return bool(((network.takes.sum(axis=0) == 0) & (network.feeds.sum(axis=0) > 0) & ~network.is_dispatched).any())


def maxweight_may_fail(network: Network) -> bool:
    """Whether MaxWeight may be unstable, because it neither makes stock nor moves a token that costs nothing."""
    return makes_stock(network) or bool((holds_tokens(network) & (network.initial > 0)).any())


class TableRule(NamedTuple):
    """The compiled form of a `TablePolicy`."""

    phases: Axes  # the modes and the held servers that are axes of the grid
    draws: Axes  # the modes that choose the column of `table`
    caps: Array  # (m,) the longest length of each queue in the grid
    clamps: Array  # (m,) a longer queue is read as this long
    grid: Grid
    table: Array  # (states, draws) the row of `controls` to play
    controls: Array  # (controls, l)
    fallback: Rule

    @method
    def decide(self, law: Law, x: Array, rng: np.uint64, u: Array) -> bool:
        """Writes the control for the state x to u, (l,), and returns whether the decision succeeded."""
        cell, inside, clamped = number_of(self.phases, x), True, False
        for i in range(len(self.caps)):
            length = min(x[i], self.clamps[i])
            inside &= length <= self.caps[i]
            clamped |= length < x[i]
            cell = cell * (self.caps[i] + 1) + length
        if not inside or (len(self.grid.present) > 0 and not has_bit(self.grid.present, cell)):
            return self.fallback.decide(law, x, rng, u)
        row = self.table[state_at(self.grid, cell), number_of(self.draws, x)]
        for j in range(len(u)):
            u[j] = self.controls[row, j]
        if clamped:
            admit(law, x, u)
        return True


class TablePolicy(Policy):
    """The policy that `solve` finds. It looks its control up in a table, and plays MaxWeight beyond the table.

    MaxWeight never makes stock or moves a free token. On a network with either, a queue beyond its `trusted` length is
    therefore read as that long instead.

    Args:
        env: The environment that was solved.
        caps: The cap on each queue, with shape (queues,).
        trusted: The longest length of each queue in the table, with shape (queues,).
        cells: The cells of the solver's grid that are in the table, in rising order, with shape (states,).
        table: The number of the control for each cell and each joint state of the drawn modes.
        controls: The (controls, l) controls that those numbers refer to. By default they are all of the network's.
    """

    _controls: Array | None = None

    def __init__(
        self, env: EnvLike, caps: Array, trusted: Array, cells: Array, table: Array, controls: Array | None = None
    ) -> None:
        super().__init__(env)
        self._caps, self._trusted, self._cells, self._table = caps, trusted, cells, table
        self._controls = controls

    def _rule(self, fused: bool = False) -> TableRule:
        model = self.env_model
        clamps = self._trusted if maxweight_may_fail(model.network) else np.full_like(self._caps, 2**62)
        phases, draws = mode_axes(model)
        grid = Grid.of(self._cells, math.prod([*phases.shape, *(self._caps + 1).tolist()]))
        controls = (model.controls if self._controls is None else self._controls).astype(CONTROL)
        fallback = MaxWeight(model).fused_rule()
        return TableRule(phases, draws, self._caps, clamps, grid, self._table, controls, fallback)
