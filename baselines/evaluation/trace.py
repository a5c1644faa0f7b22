"""What a simulation records, whichever way it is run."""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array

BLOCKS = 8
COST, AREA, ARRIVALS, BACKLOG = range(4)


class Trace(NamedTuple):
    """The run is cut into the warm-up and then `BLOCKS` measured blocks, so its size is fixed."""

    edges: Array  # (BLOCKS + 2,) the slots at which blocks begin and end
    marks: Array  # (replications, BLOCKS + 1, 4) at each block's end: three sums since the warm-up, and the BACKLOG
    areas: Array  # (m,) each queue's length, summed over all measured slots and replications


def empty_trace(num_queues: int, replications: int, slots: int, warmup: int) -> Trace:
    edges = np.array([0, *(warmup + slots * k // BLOCKS for k in range(BLOCKS + 1))], np.int64)
    return Trace(edges, np.zeros((replications, BLOCKS + 1, 4)), np.zeros(num_queues))
