"""The three action encodings. Each is a named tuple whose compiled methods take one row of a batch."""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.controls.best import IDLE, Chooser, choose
from crw_gym.controls.table import Table, fits, switch_on
from crw_gym.jit import Scratch, Sparse, column, method
from crw_gym.law.slot import Law, admit, blocked, covers, open_claims

ENCODINGS = ("index", "resource", "scores")


class IndexActions(NamedTuple):
    """An action is a position in the list of controls."""

    table: Table
    able: Scratch  # (l,)

    @method
    def contains(self, action: Array) -> bool:
        return 0 <= action[0] < len(self.table.parent)

    @method
    def decode(self, law: Law, x: Array, action: Array, u: Array) -> None:
        for j in range(len(u)):
            u[j] = 0
        switch_on(self.table, action[0], u)
        admit(law, x, u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        table = self.table
        for j in range(len(self.able)):
            self.able[j] = not blocked(law, x, j)
        out[0] = 1
        for k in range(1, len(out)):
            out[k] = out[table.parent[k]] & self.able[table.activity[k]]
        if len(law.claims.row):
            open_claims(law, x)
            for k in range(1, len(out)):
                if out[k]:
                    out[k] = fits(law, table, k)


class ResourceActions(NamedTuple):
    """An action has one entry per resource: 0 idles, and k runs the resource's k-th activity."""

    choices: Sparse  # per resource: its activities

    @method
    def contains(self, action: Array) -> bool:
        inside = True
        for r in range(len(action)):
            inside &= 0 <= action[r] <= len(column(self.choices, r))
        return inside

    @method
    def decode(self, law: Law, x: Array, action: Array, u: Array) -> None:
        for r in range(len(action)):
            for k in column(self.choices, r):
                u[self.choices.row[k]] = action[r] == k - self.choices.start[r] + 1
        admit(law, x, u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        for r in range(len(self.choices.start) - 1):
            out[self.choices.start[r] + r] = 1
            for k in column(self.choices, r):
                out[k + r + 1] = covers(x, law.needs, self.choices.row[k])


class ScoreActions(NamedTuple):
    """An action scores each activity, and the admissible control with the highest total runs."""

    chooser: Chooser

    @method
    def contains(self, action: Array) -> bool:
        inside = True
        for j in range(len(action)):
            inside &= -1 <= action[j] <= 1
        return inside

    @method
    def decode(self, law: Law, x: Array, action: Array, u: Array) -> None:
        scale = 0.0
        for j in range(len(u)):
            self.chooser.gain[j] = action[j]
            scale = max(scale, abs(action[j]))
        choose(self.chooser, law, x, IDLE, scale, np.uint64(0), u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        pass


Actions = IndexActions | ResourceActions | ScoreActions
