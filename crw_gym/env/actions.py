"""The three action encodings, in the compiled form that kernels use. `encoding.py` builds them from a network.

Each is a named tuple with the same three methods, which handle one environment at a time:

- `contains(action)` says whether the action lies in the action space.
- `decode(law, x, action, u)` writes the admissible control that the action stands for in state x to u.
- `mask(law, x, out)` writes the action mask of state x to `out`, with 1 for what is admissible.

`action` is a flat array, x a (state size,) state, u a control with the servers of each of the l activities, and `out` a
(mask size,) int8 array. A kernel is a function compiled by Numba. The argument `law` holds the network as arrays:

- `law.extensions` holds pools, non-idling resources and other optional features, and is None in a network without any.
- `law.relays` is true if a packet may pass several activities in a slot. An activity can then run on packets that are
  not in x yet, so only a control as a whole can be judged.
- `law.claims` holds the packets and the buffer room that several activities compete for. `open_claims` makes all of
  them available again, before a control is tested against them.

No action in the space is an error. `admit` turns the control that it asks for into an admissible one: it stops the
activities that find too few packets, starts one on each non-idling resource that was left idle, and keeps the servers
at work that a non-preemptive resource holds.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.controls.best import IDLE, best_control
from crw_gym.controls.parts import MaxWeightSolver
from crw_gym.controls.table import Table, find, fits, switch_on
from crw_gym.jit import Index, Scratch, Sparse, column, inline, method, short_range, signed
from crw_gym.law.admissibility import add, admit, allowance, covers, open_claims
from crw_gym.law.staffing import add_held_needs, held_servers
from crw_gym.law.state import Extensions, Law

ENCODINGS = ("index", "resource", "scores")
INDEX, RESOURCE, SCORES = range(3)
_ROUNDING = 1e-5  # a wrapper that rescales scores in float32 can exceed 1 by a little, which counts as 1


class IndexActions(NamedTuple):
    """An action is a position in the list of all controls, and the mask has one entry per control."""

    table: Table
    startable: Scratch  # (l,) the servers of each activity that could start if nothing else ran
    trial: Scratch  # (l,) a control that is being tested

    @method
    def contains(self, action: Array) -> bool:
        return 0 <= action[0] < len(self.table.parent)

    @method
    def decode(self, law: Law, x: Array, action: Array, u: Array) -> None:
        _control_at(self.table, action[0], u)
        admit(law, x, u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        table = self.table
        for j in short_range(0, len(self.startable)):
            self.startable[j] = _startable_servers(law, law.extensions, x, j) if not law.relays else 2**30
        out[0] = 1
        # Each control is an earlier one, its parent, plus one activity. So it can run only if its parent can.
        for k in short_range(1, len(out)):
            out[k] = out[Index(table.parent[k])] & (self.startable[Index(table.activity[k])] >= table.servers[k])
        if len(law.claims.row):  # activities compete for packets or room, so check each control as a whole
            open_claims(law, x)
            for k in short_range(1, len(out)):
                if out[k]:
                    out[k] = fits(law, table, k)
        _exclude_forbidden_stops(self, law, law.extensions, x, out)


@inline
def _control_at(table: Table, k: int, u: Array) -> None:
    """Set u to control number k of the table."""
    for j in short_range(0, len(u)):
        u[j] = 0
    switch_on(table, k, u)


@inline
def _startable_servers(law: Law, extensions: Extensions | None, x: Array, j: int) -> int:
    """How many servers of activity j have the packets and the room to start, if nothing else runs."""
    if extensions is None:
        return 1 if covers(x, law.needs, j) else 0
    # The timers are numbered with one for each queue's arrivals first, and then one for each activity.
    return allowance(x, law.needs, j, extensions.timers.servers[law.num_queues + j])


@inline
def _exclude_forbidden_stops(
    actions: IndexActions, law: Law, extensions: Extensions | None, x: Array, out: Array
) -> None:
    """Clear the mask of each control that stops a held server, or leaves a non-idling resource idle without need."""
    if extensions is not None:
        for k in short_range(
            0, len(out) if len(extensions.non_idling.row) or len(extensions.staffing.activities) else 0
        ):
            if out[k]:
                _control_at(actions.table, k, actions.trial)
                admit(law, x, actions.trial)
                out[k] = find(actions.table, actions.trial) == k


class ResourceActions(NamedTuple):
    """An action is a vector, with an entry for each single server and for each activity of a pool.

    A single server's entry is a choice: 0 idles, and k runs its k-th activity. A pool's entry is the number of servers
    for that activity. The mask lists the possible values of each entry in turn, as for any `MultiDiscrete` space.
    """

    entries: Sparse  # a column per entry of the action, with its activities as rows
    pool: Array  # (entries,) the largest number of servers, or 0 if the entry is a choice
    non_idling: Array  # (entries,) whether the entry is the choice of a server that may not idle
    resources: Sparse  # a column per activity, with the resources that it uses as rows
    servers: Array  # (resources,) the number of servers
    spare: Scratch  # (resources,) the servers that are not assigned yet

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
                # The entry's first activity is choice 1. For a pool's entry, the next call replaces this by a count.
                u[self.entries.row[k]] = action[e] == k - self.entries.start[e] + 1
        _assign_pool_servers(self, law, law.extensions, x, action, u)
        admit(law, x, u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        place = 0
        add_held_needs(law, law.extensions, x, -1)
        for e in short_range(0, len(self.pool)):
            first, out[place], place = place, 1, place + 1
            for k in column(self.entries, e):
                j = self.entries.row[k]
                held = held_servers(law.extensions, x, j)
                startable = held + _startable_servers(law, law.extensions, x, j)
                for count in range(1, (self.pool[e] or 1) + 1):
                    out[place], place = held <= count <= startable, place + 1
                out[first] &= not (held or (self.non_idling[e] and startable))
        add_held_needs(law, law.extensions, x, 1)


@inline
def _assign_pool_servers(
    actions: ResourceActions, law: Law, extensions: Extensions | None, x: Array, action: Array, u: Array
) -> None:
    """Give the activities of pools the servers that they ask for, in order, as far as servers and packets last."""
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
        # Ties are broken by idling, with a tolerance in proportion to `scale`, so no random stream is needed.
        best_control(self.weight_solver, law, x, IDLE, scale, np.uint64(0), u)

    @method
    def mask(self, law: Law, x: Array, out: Array) -> None:
        pass  # every vector of scores is admissible, so the mask is empty


Actions = IndexActions | ResourceActions | ScoreActions


class Encoder(NamedTuple):
    """What `encode` needs to turn controls into actions. One type serves all encodings, so a policy compiles once."""

    encoding: int  # INDEX, RESOURCE or SCORES
    table: Table  # the list of controls, which is empty except under INDEX
    entries: Sparse  # `ResourceActions.entries`, which is empty except under RESOURCE


@inline
def encode(encoder: Encoder, u: Array, action: Array) -> None:
    """Write the action that runs the admissible control u. Under `scores` it is 1 or -1 for each activity."""
    if encoder.encoding == INDEX:
        action[0] = find(encoder.table, u)
    elif encoder.encoding == RESOURCE:
        for e in short_range(0, len(action)):
            action[e] = 0
            for k in column(encoder.entries, e):
                # This gives a choice its number, as u is 0 or 1, and a pool's entry its count, as it has one activity.
                action[e] += u[encoder.entries.row[k]] * (k - signed(encoder.entries.start[e]) + 1)
    else:
        for j in short_range(0, len(action)):
            action[j] = 1 if u[j] else -1
