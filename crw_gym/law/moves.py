"""A log of what happens to packets within a slot, from which single jobs can be followed.

The change of the queue lengths does not tell which packet went where. So the law notes each move as it makes it, if
`Law.log` is a `MoveLog`. Every other simulation has None there, and none of this code is compiled.
"""

from typing import Any, NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, inline, scratch

# The kinds of move. The `subject` of the first four is a queue, and that of the others is an activity.
ARRIVE = 0  # `count` packets arrive from outside
OVERFLOW = 1  # the last `count` of them find the queue full
ABANDON = 2  # `count` waiting packets leave for the queue `target`, or for the EXIT
TRANSFER = 3  # `count` of those find room in `target`, and the others are lost
COMPLETE = 4  # `servers` make `count` completions, whose randomly routed packets go to `target`
REJECT = 5  # a dispatcher has no room for `count` arrivals
SWAP = 6  # the servers at the places `servers` and `target` change places, as `timers.py` describes
RUN = 7  # from now on `count` servers work. This comes from the control, so the law's caller notes it.
MOVE = np.dtype([(name, np.int32) for name in ("kind", "subject", "count", "servers", "target")])
Move = Any  # one element of that dtype, whose fields a kernel reads as attributes


class MoveLog(NamedTuple):
    """The moves so far. Whoever runs the law must empty the log before it is full."""

    moves: Array  # (capacity,) of dtype MOVE
    size: Array  # (1,) the number of moves in it
    busy: Array  # (l,) the servers of each activity that have been started, and have not completed since


def make_move_log(capacity: int, num_activities: int) -> MoveLog:
    """An empty log. The system allots its memory only as it fills."""
    return MoveLog(np.empty(capacity, MOVE), scratch(1), scratch(num_activities))


@inline
def note(log: MoveLog | None, kind: int, subject: int, count: int, servers: int, target: int) -> None:
    """Add a move to the log, unless it concerns no packet."""
    if log is not None:
        move = log.moves[Index(log.size[0])]
        move.kind, move.subject, move.count, move.servers, move.target = kind, subject, count, servers, target
        log.size[0] += (count > 0) | (kind == RUN) | (kind == TRANSFER)
        if kind == COMPLETE:
            log.busy[Index(subject)] -= servers
        if kind == RUN:
            log.busy[Index(subject)] = count
