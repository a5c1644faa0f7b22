"""The optimal policy, as a table with a stable fallback."""

from typing import NamedTuple

import numpy as np

from baselines.environments import EnvLike
from baselines.policy.base import Policy, Rule
from baselines.policy.maxweight import MaxWeight
from crw_gym.checks import Array
from crw_gym.jit import method
from crw_gym.law.state import Law


class TableRule(NamedTuple):
    caps: Array
    table: Array  # per state within the caps: a row of `controls`, or -1
    controls: Array
    fallback: Rule

    @method
    def decide(self, law: Law, x: Array, luck: np.uint64, u: Array) -> bool:
        state, inside = 0, True
        for i in range(len(x)):
            inside &= x[i] <= self.caps[i]
            state = state * (self.caps[i] + 1) + x[i]
        if not inside or self.table[state] < 0:
            return self.fallback.decide(law, x, luck, u)
        for j in range(len(u)):
            u[j] = self.controls[self.table[state], j]
        return True


class TablePolicy(Policy):
    """Plays `table`, which has an axis per queue. Where that ends or has -1, it plays MaxWeight."""

    def __init__(self, env: EnvLike, table: Array) -> None:
        super().__init__(env)
        self._table = table

    def _rule(self, fused: bool = False) -> TableRule:
        caps, table = np.array(self._table.shape, np.int64) - 1, self._table.astype(np.int32).ravel()
        return TableRule(caps, table, self.env_model.controls.copy(), MaxWeight(self.env_model).fused_rule())
