"""The three action encodings. Each is a named tuple whose compiled methods take one row of a batch."""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.controls.best import IDLE, best_control
from crw_gym.controls.parts import MaxWeightSolver
from crw_gym.controls.table import Table, find, fits, switch_on
from crw_gym.jit import Index, Scratch, Sparse, column, inline, method, short_range, signed
from crw_gym.law.admissibility import add, admit, allowance, covers, open_claims
from crw_gym.law.state import Extensions, Law

ENCODINGS = ("index", "resource", "scores")
INDEX, RESOURCE, SCORES = range(3)
_ROUNDING = 1e-5  # a wrapper that rescales scores in float32 can exceed 1 by a little, which counts as 1


class IndexActions(NamedTuple):
    """An action is a position in the list of controls."""

    table: Table
    able: Scratch  # (l,) the servers that could start on their own
    trial: Scratch  # a control

    @method
    def contains(self, action: Array) -> bool:
        return 0 <= action[0] < len(self.table.parent)

    @method
    def decode(self, law: Law, x: Array, action: Array, u: Array) -> None:
        _look_up(self.table, action[0], u)
        admit(law, x, u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        table = self.table
        for j in short_range(0, len(self.able)):
            self.able[j] = _able(law, law.extensions, x, j) if not law.relays else 2**30
        out[0] = 1
        for k in short_range(1, len(out)):
            out[k] = out[Index(table.parent[k])] & (self.able[Index(table.activity[k])] >= table.servers[k])
        if len(law.claims.row):
            open_claims(law, x)
            for k in short_range(1, len(out)):
                if out[k]:
                    out[k] = fits(law, table, k)
        _bar_idling(self, law, law.extensions, x, out)


@inline
def _look_up(table: Table, k: int, u: Array) -> None:
    for j in short_range(0, len(u)):
        u[j] = 0
    switch_on(table, k, u)


@inline
def _able(law: Law, extensions: Extensions | None, x: Array, j: int) -> int:
    if extensions is None:
        return 1 if covers(x, law.needs, j) else 0
    return allowance(x, law.needs, j, extensions.timers.servers[law.num_queues + j])


@inline
def _bar_idling(actions: IndexActions, law: Law, extensions: Extensions | None, x: Array, out: Array) -> None:
    """Unmask the controls to which the law would add a server."""
    if extensions is not None:
        for k in short_range(0, len(out) if len(extensions.non_idling.row) else 0):
            if out[k]:
                _look_up(actions.table, k, actions.trial)
                admit(law, x, actions.trial)
                out[k] = find(actions.table, actions.trial) == k


class ResourceActions(NamedTuple):
    """A single server has one entry: 0 idles, and k runs its k-th activity. A pool has one count per activity."""

    entries: Sparse  # per entry: its activities
    pool: Array  # per entry: the largest count, or 0 if it is a choice
    non_idling: Array  # per entry: whether it is the choice of a server that cannot idle
    resources: Sparse  # per activity
    servers: Array  # per resource
    spare: Scratch  # per resource

    @method
    def contains(self, action: Array) -> bool:
        inside = True
        for e in short_range(0, len(action)):
            inside &= 0 <= action[e] <= (self.pool[e] or self.entries.start[e + 1] - self.entries.start[e])
        return inside

    @method
    def decode(self, law: Law, x: Array, action: Array, u: Array) -> None:
        for e in short_range(0, len(action)):
            for k in column(self.entries, e):
                u[self.entries.row[k]] = action[e] == k - self.entries.start[e] + 1
        _staff(self, law, law.extensions, x, action, u)
        admit(law, x, u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        place = 0
        for e in short_range(0, len(self.pool)):
            first, out[place], place = place, 1, place + 1
            for k in column(self.entries, e):
                able = _able(law, law.extensions, x, self.entries.row[k])
                for count in range(self.pool[e] or 1):
                    out[place], place = count < able, place + 1
                out[first] &= not (self.non_idling[e] and able)


@inline
def _staff(
    actions: ResourceActions, law: Law, extensions: Extensions | None, x: Array, action: Array, u: Array
) -> None:
    """The activities of pools claim servers in order, and only as many as they have packets for."""
    if extensions is not None:
        resources, spare = actions.resources, actions.spare
        for r in short_range(0, len(spare)):
            spare[r] = actions.servers[r]
        for e in short_range(0, len(action)):
            if actions.pool[e]:
                j = actions.entries.row[actions.entries.start[e]]
                wanted = action[e] if law.relays else allowance(x, law.needs, j, action[e])
                u[j] = allowance(spare, resources, j, wanted)
                add(spare, resources, j, -u[j])


class ScoreActions(NamedTuple):
    """An action scores each activity, and the admissible control with the highest total runs."""

    weight_solver: MaxWeightSolver

    @method
    def contains(self, action: Array) -> bool:
        inside = True
        for j in short_range(0, len(action)):
            inside &= abs(action[j]) <= 1 + _ROUNDING
        return inside

    @method
    def decode(self, law: Law, x: Array, action: Array, u: Array) -> None:
        scale = 0.0
        for j in short_range(0, len(u)):
            self.weight_solver.gain[j] = score = min(max(action[j], -1.0), 1.0)
            scale = max(scale, abs(score))
        best_control(self.weight_solver, law, x, IDLE, scale, np.uint64(0), u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        pass


Actions = IndexActions | ResourceActions | ScoreActions


class Encoder(NamedTuple):
    """From controls to actions. One type serves all encodings, so a policy is compiled once."""

    encoding: int
    table: Table
    entries: Sparse


@inline
def encode(encoder: Encoder, u: Array, action: Array) -> None:
    """Write the action that runs the admissible control u. Under `scores` it is 1 or -1 for each activity."""
    if encoder.encoding == INDEX:
        action[0] = find(encoder.table, u)
    for e in short_range(0, len(action) if encoder.encoding == RESOURCE else 0):
        action[e] = 0
        for k in column(encoder.entries, e):
            action[e] += u[encoder.entries.row[k]] * (k - signed(encoder.entries.start[e]) + 1)
    for j in short_range(0, len(action) if encoder.encoding == SCORES else 0):
        action[j] = 1 if u[j] else -1
