"""The arrays that the law runs on, for a network with m queues and l activities.

A state x is one int64 vector. It begins with the m queue lengths, and in a network without `Extensions` that is all.
Otherwise there follow, in this order:

1. the free room in each queue that has a capacity,
2. the servers that are present at each resource that has shifts or held servers,
3. the current state of each mode,
4. the clock of each mode that is a cycle,
5. the servers that each activity of a non-preemptive resource holds,
6. the progress of each server or arrival stream whose durations have Erlang stages or are a mixture.

A control u is an (l,) int32 vector, which holds the number of servers that work on each activity.

A "table" is the number of a discrete distribution in `Law.alias_tables`, and a "stream" is the number of one of a
slot's independent random numbers. `distributions.py` explains both.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Scratch, Sparse
from crw_gym.law.distributions import AliasTables
from crw_gym.law.moves import MoveLog

LAWS = ("buffered", "reflected", "constrained")
EXIT = -1  # the destination of a packet that leaves the network
CONTROL = np.int32  # the dtype of a control
DRAW, MOVES, CYCLE = range(3)  # the kinds of mode: independent in each slot, a Markov chain, or periodic
ARRIVED, LOST, CHARGE = range(3)  # the entries of `Extensions.totals`
TOTALS = 2  # a vector of counts begins with all packets that have ARRIVED and all that were LOST


class Modes(NamedTuple):
    """The modes of a network: exogenous processes with finitely many states, which set rates, batches and shifts."""

    first: int  # the state of mode k is x[first + k]
    stream: int  # mode k uses the random stream `stream + k`
    kind: Array  # (modes,) DRAW, MOVES or CYCLE
    states: Array  # (modes,) the number of states
    start_table: Array  # (modes,) the table of the initial state, which a DRAW also samples in every slot
    move_table: Array  # (modes,) a Markov chain in state s samples its next state from table `move_table + s`
    clock: Array  # (modes,) the position in x of a cycle's clock, which counts ticks since the cycle began
    stays: Sparse  # a column per mode, whose values are the ticks at which the states of a cycle end
    tick: int  # the ticks per slot, which is above 1 if states do not last whole numbers of slots
    moving: Array  # the modes that take a step in every slot
    chains: Array  # the Markov chains that take a step only when theirs is the slot's exclusive event
    observed: Array  # the modes that the agent observes


class Timers(NamedTuple):
    """The arrival and service processes. Timer i makes the arrivals of queue i, and timer m + j completes activity j.

    Each array has shape (m + l,), and each sparse matrix has one column per timer.
    """

    simple: Array  # whether one sample of table 1 + k gives all the packets that timer k moves in a slot
    # the timer whose random stream this one uses. That is itself, except that a dispatcher's activities share one
    # stream, so that the choice of a route does not change the arrivals.
    lead: Array
    servers: Array  # the most servers that can run, which is 1 for arrivals
    rate_mode: Array  # the position in x of the mode that modulates the rate, or -1
    rates: Sparse  # for each state of that mode, the probability that a stage of mean length ends in a slot
    poisson_table: Array  # Poisson arrivals in mode state s come from table `poisson_table + s`; otherwise -1
    batch_mode: Array  # the position in x of the mode that modulates the batch size, or -1
    batch_table: Array  # the batch size in mode state s comes from table `batch_table + s`
    stages: Array  # the number of Erlang stages in a duration
    mix_table: Array  # the table that picks a job's branch, if durations are a mixture
    speeds: Sparse  # for each branch of the mixture, the factor on the rate
    progress: Array  # the position in x of the first server's progress, or -1 if durations are memoryless


class Staffing(NamedTuple):
    """Shifts, and the servers that are held by a service which cannot be interrupted.

    A resource with either has an entry in x with the servers that are present. These are the servers on duty, or the
    held ones if they are more, because a held server finishes its packet after the end of its shift.
    """

    resources: Array  # the numbers of those resources
    first_present: int  # the k-th of them has x[first_present + k] servers present
    shift_mode: Array  # for each such resource, the position in x of the mode that sets its servers, or -1
    on_duty: Sparse  # a column for each such resource, whose values are its servers in each state of that mode
    most: Array  # for each such resource, the largest of those numbers
    holders: Sparse  # a column for each such resource, whose rows are the positions in x of its held servers
    activities: Array  # the activities that hold their servers
    first_held: int  # the n-th of them holds x[first_held + n] servers
    held_at: Array  # (l,) that position for each activity, or -1 if it can be interrupted
    reserved: Sparse  # column i has the room in queue i that one held server keeps free, with positions in x as rows


class Counters(NamedTuple):
    """The place of each kind of event in a vector of counts, after the `TOTALS`, or 0 if it is not counted."""

    blocked: Array  # (m,) arrivals that found the queue full
    abandoned: Array  # (m,) packets that abandoned the queue
    refused: Array  # (l,) routed arrivals that found no room anywhere, under the first activity of their resource
    completed: Array  # (l,) completions of the activity
    counts: Scratch  # since the last `collect_counts`. Entry 0 takes what is not counted, and is never read


class Extensions(NamedTuple):
    """What a network adds to the paper's model: modes, durations, pools, shifts, buffers, abandonment and prices.

    A network with none of these has None in place of this tuple, and their code is then not even compiled. A dispatcher
    is a non-idling resource that routes arrivals: each of its activities sends them to another place.
    """

    modes: Modes
    timers: Timers
    staffing: Staffing
    capped: Array  # the queues with a capacity; the room in the k-th is x[m + k]
    capacity: Array  # (m,) the most packets that a queue holds, which is 2**62 if there is no limit
    impatient: Array  # the queues with abandonment
    # (m,) the probability that a waiting packet abandons in a slot. Under exclusive events it is conditional on the
    # slot's event being an abandonment at this queue.
    abandonment: Array
    abandon_to: Array  # (m,) the queue that an abandoning packet joins, or EXIT
    transferring: Array  # the impatient queues whose packets join another queue
    in_transit: Scratch  # (m,) the packets that have abandoned each of those in this slot
    costly_waits: Array  # the queues with a waiting cost
    waiting_cost: Array  # (m,) the charge per slot for a packet that is not in service
    # whether the control matters in every slot, even if the event is an arrival: it starts a service that cannot be
    # interrupted, or decides which packets are charged for waiting
    always_decides: bool
    takers: Sparse  # column i has the packets of queue i that one server of each activity holds in service
    stream: int  # the n-th impatient queue uses the random stream `stream + n`
    non_idling: Sparse  # a column per non-idling resource: its activities as rows, its number of servers as values
    dispatcher: Array  # (l,) the column in `non_idling` of the dispatcher that the activity belongs to, or -1
    brings: Array  # (l,) the packets that a completion brings in from outside
    price: Array  # (l,) the charge per completion. All three prices are scaled to the cost of a slot.
    loss_price: Array  # (m,) the charge per packet that is blocked or abandons
    rejection_price: Array  # (l,) the charge per arrival that a dispatcher rejects because no destination has room
    counters: Counters  # the counts of events by queue and activity, for statistics
    totals: Scratch  # (3,) the packets that ARRIVED and were LOST in this slot, and its CHARGE


class Law(NamedTuple):
    """A network under one of the `LAWS`, as arrays.

    Each sparse matrix has one column per activity. The rows of `takes` and `gives` are the m queues. Those of `needs`
    and `claims` go on with the free room of each finite queue and the servers that are present, as x does.
    """

    num_queues: int
    takes: Sparse  # the packets that one completion takes
    gives: Sparse  # the packets that one completion adds for certain, apart from random routing
    needs: Sparse  # the packets and room that one server needs in order to start, if nothing else runs
    claims: Sparse  # an admissible u has claims @ u <= x. Only rows that activities compete for have entries.
    # table 0 is the exclusive event, 1 + k is timer k, and 1 + m + l + j is the routing of activity j. The tables of
    # the extensions follow.
    alias_tables: AliasTables
    sources: Array  # the queues with arrivals
    exclusive: bool  # whether a slot has just one event, as in a uniformised continuous-time chain
    relays: bool  # a packet can pass several activities in a slot, so some claims are negative
    overdraws: bool  # whether an activity may take packets that are not there, so that x must be cut off at zero
    extensions: Extensions | None
    left: Scratch  # for each row of `claims`, the packets or room that no activity has claimed yet
    started: Scratch  # (l,) the servers that completed in this slot. `admit` also borrows it for its own marks.
    carried: Scratch  # (l,) the completions of those servers, where a batch of n counts as n
    log: MoveLog | None = None  # where the moves of packets are noted, if single jobs are being followed


def num_counts(law: Law) -> int:
    """The length of a vector of counts: the `TOTALS`, and then the network's `Counters`."""
    return TOTALS if law.extensions is None else len(law.extensions.counters.counts)
