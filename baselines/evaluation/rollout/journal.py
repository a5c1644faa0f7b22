"""The journal of a run: the law's moves and the changes of the control, with the time of each.

Only a run that follows single jobs keeps one, and `evaluation/jobs/` reads it. Any other run has None in its place.
Time t is the instant between slots t - 1 and t, at which the events of the one happen and the control of the other
takes effect.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import Index, inline, scratch, short_range
from crw_gym.law.moves import RUN, MoveLog, make_move_log, note

TIME, FIRST, LAST = range(3)  # the columns of `entries`: the moves in range(FIRST, LAST) happened at that TIME
ENTRIES, DATED = range(2)  # the entries of `status`
_MOST_SLOTS, _MOST_MOVES = 2**13, 2**21  # between two readings of a journal


class Journal(NamedTuple):
    log: MoveLog  # the one that the law writes to
    entries: Array  # (capacity, 3)
    status: Array  # (2,) the number of ENTRIES, and of the moves that have been DATED by an entry
    slots: int  # the most slots that it has room for
    # Whether an activity may be without the packets that its control claims, as when another's batch has taken them.
    # Every running activity is then noted again after each change, so that it takes up the next packet.
    restates: bool
    cached: Array  # (transitions, 2) int32: the FIRST and LAST move of each transition in a `TransitionCache`


def make_journal(model: Model, transitions: int = 0) -> Journal:
    """An empty journal. With `transitions` to cache, its log has `_MOST_MOVES` more places to keep their moves."""
    network, size = model.network, model.network.num_activities
    per_slot = size + 4  # each activity may start or stop, and an exclusive event makes a few moves
    if network.events != "exclusive":
        staged = network.most_servers @ [not timing.memoryless for timing in network.service_timings]
        per_slot += 4 * network.num_queues + size + sum(map(len, network.routing.values())) + int(staged)
    slots = int(np.clip(_MOST_MOVES // per_slot, 1, _MOST_SLOTS))
    return Journal(
        log=make_move_log((2 * slots + 2) * per_slot + _MOST_MOVES * bool(transitions), size),
        entries=np.zeros((3 * slots + 4, 3), np.int64),
        status=scratch(2),
        slots=slots,
        restates=bool(model.law_name != "buffered" or network.largest_batches.max() > 1),
        cached=np.zeros((transitions, 2), np.int32),
    )


def is_crowded(journal: Journal) -> bool:
    """Whether the moves of the cached transitions take more than their share of the log."""
    return journal.log.size[0] > _MOST_MOVES


def clear(journal: Journal, keep_moves: bool = False) -> None:
    """Make room for the next `journal.slots` slots."""
    journal.status[ENTRIES] = 0
    if not keep_moves:
        journal.status[DATED] = journal.log.size[0] = 0


@inline
def note_control(journal: Journal, u: Array) -> None:
    """Note the servers that the control u stops, and then those that it starts, which may take up the same packets."""
    log = journal.log
    for j in short_range(0, len(u)):
        if u[j] < log.busy[j]:
            note(log, RUN, j, u[j], 0, 0)
    for j in short_range(0, len(u)):
        if u[j] > log.busy[j] or (journal.restates and u[j] > 0):
            note(log, RUN, j, u[j], 0, 0)


@inline
def has_undated_moves(journal: Journal) -> bool:
    return journal.log.size[0] > journal.status[DATED]


@inline
def date_moves(journal: Journal | None, time: int) -> None:
    """Give this time to the moves that have none yet."""
    if journal is not None:
        _add_entry(journal, time, journal.status[DATED], journal.log.size[0])
        journal.status[DATED] = journal.log.size[0]


@inline
def cache_moves(journal: Journal | None, transition: int) -> None:
    """Keep the undated moves as those of this transition."""
    if journal is not None:
        journal.cached[transition, 0], journal.cached[transition, 1] = journal.status[DATED], journal.log.size[0]


@inline
def repeat_moves(journal: Journal | None, transition: int, time: int) -> None:
    """Note that a cached transition has happened again."""
    if journal is not None:
        _add_entry(journal, time, journal.cached[Index(transition), 0], journal.cached[Index(transition), 1])


@inline
def _add_entry(journal: Journal, time: int, first: int, last: int) -> None:
    entries, k = journal.entries, Index(journal.status[ENTRIES])
    entries[k, TIME], entries[k, FIRST], entries[k, LAST] = time, first, last
    journal.status[ENTRIES] += last > first  # an empty entry is overwritten by the next, which needs no branch
