"""The arrays that the law runs on.

A state x is one int64 vector. It begins with the m queue lengths, and in a network without `Extensions` that is all.
Otherwise there follow the room left in each queue with a capacity, the state of each mode, the clock of each cycle, and
the progress of each server or arrival stream that has stages or a mix. A control u is (l,) int32, and counts servers.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Scratch, Sparse
from crw_gym.law.distributions import AliasTables

LAWS = ("buffered", "reflected", "constrained")
EXIT = -1
CONTROL = np.int32
DRAW, MOVES, CYCLE = range(3)
ARRIVED, LOST, CHARGE = range(3)
TOTALS = 2  # a vector of counts begins with all packets that have ARRIVED and all that were LOST


class Modes(NamedTuple):
    first: int  # where the modes' states begin in x
    stream: int  # and their streams of luck
    kind: Array  # per mode: DRAW, MOVES or CYCLE
    states: Array  # per mode: how many it has
    start_table: Array  # per mode: gives its state at the start, and for a DRAW in every slot
    move_table: Array  # per chain: the first of a die per state
    clock: Array  # per cycle: its place in x
    stays: Sparse  # per cycle: the tick (`value`) at which each state ends
    tick: int  # what a slot adds to a clock
    moving: Array  # the modes that move in every slot
    chains: Array  # the modes whose moves are exclusive events
    observed: Array


class Timers(NamedTuple):
    """What makes things happen: timer i brings the arrivals of queue i, and timer m + j completes activity j."""

    simple: Array  # bool: one roll of the timer's own die says how many packets come or go
    lead: Array  # the timer whose luck it reads. A door's activities share theirs, so that routing changes no arrival
    servers: Array
    rate_mode: Array  # the place in x of the mode that the rate depends on, or -1
    rates: Sparse  # per state of that mode: the chance (`value`) that a stage of mean length ends
    poisson_table: Array  # the first of a die per state that counts the arrivals, or -1
    batch_mode: Array
    batch_table: Array  # the first of a die per state
    stages: Array
    mix_table: Array  # gives a job's branch
    speeds: Sparse  # per branch (`value`)
    progress: Array  # the place in x of its first server's progress, or -1


class Counters(NamedTuple):
    """The place of each kind of event in a vector of counts, after the `TOTALS`, or 0 if it is not counted."""

    blocked: Array  # (m,) arrivals that found the queue full
    abandoned: Array  # (m,)
    refused: Array  # (l,) routed arrivals that found no room anywhere, under the first activity of their resource
    completed: Array  # (l,)
    counts: Scratch  # since the last `collect_counts`. Entry 0 takes what is not counted, and is never read


class Extensions(NamedTuple):
    """Modes, durations, pools, buffers and prices. A network with none of them compiles none of their code."""

    modes: Modes
    timers: Timers
    capped: Array  # the queues with a capacity; the room in the k-th is x[m + k]
    capacity: Array  # (m,)
    impatient: Array  # the queues with abandonment
    abandonment: Array  # (m,) the chance per waiting packet, given that its event is due
    takers: Sparse  # per queue: the packets that each activity's servers hold
    stream: int  # where the streams of abandonment begin
    non_idling: Sparse  # per resource that cannot idle: its activities, with its servers as `value`
    dispatcher: Array  # (l,) the column of `non_idling` that routes arrivals through this activity, or -1
    brings: Array  # (l,) the packets that a completion brings in from outside
    price: Array  # (l,) the charge per completion, scaled to a slot
    loss_price: Array  # (m,) and per packet lost
    shut_price: Array  # (l,) and per arrival at a door that has no room behind it
    counters: Counters
    totals: Scratch  # of this slot: packets ARRIVED and LOST, and the CHARGE


class Law(NamedTuple):
    """A network under one of the laws. The rows of `needs` and `claims` are the queues, and then the rooms."""

    num_queues: int
    takes: Sparse  # the packets that one completion takes
    gives: Sparse  # and those that it gives for certain
    needs: Sparse  # what one server needs to start on its own
    claims: Sparse  # claims @ u <= x must hold too; only rows that activities can contend for have entries
    alias_tables: (
        AliasTables  # the exclusive event, one per timer, one route per activity, and then those of the extensions
    )
    sources: Array  # the queues with arrivals
    exclusive: bool  # one event per slot
    relays: bool  # a packet can pass several activities in a slot, so some claims are negative
    overdraws: bool  # an activity may take packets that are not there
    extensions: Extensions | None
    left: Scratch  # per row of `claims`
    started: Scratch  # (l,) the servers that completed
    carried: Scratch  # (l,) and the completions that their batches add up to


def num_counts(law: Law) -> int:
    """The length of a vector of counts."""
    return TOTALS if law.extensions is None else len(law.extensions.counters.counts)
