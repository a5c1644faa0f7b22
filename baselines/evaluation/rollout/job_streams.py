"""Common random numbers by job and not by slot, which make the difference of two similar policies less noisy.

The law draws its random numbers by slot, so two policies that serve a job at different times give it different
service times. Their workloads drift apart, and so do their costs. Here every potential completion at a station counts
as one trial for whichever activity it runs. The n-th event of an activity takes the same number of trials, and uses
the same random numbers, under every policy. That number is geometric, so a running activity still completes in each
slot with the chance that the law gives it. Only the search for a learned field uses this.

Each function takes None for `jobs` in a run without job streams, and then does what the law does.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import Index, Scratch, inline, scratch, short_range, signed
from crw_gym.law.distributions import slot_rng, substream, uniform


class JobStreams(NamedTuple):
    scale: Array  # (l,) 1 / log(1 - p), where p is the chance that a trial is the activity's event
    left: Scratch  # (1 + l,) the trials until each activity's next event. Entry 0 is a dummy for idle stations
    drawn: Scratch  # (l,) the number of each activity's next draw


@lru_cache(maxsize=8)  # a search asks for it with every candidate
def make_job_streams(model: Model) -> JobStreams:
    tables, part_of, m = model.law().alias_tables, model.weight_solver().part_of, model.network.num_queues
    events = slice(tables.start[1])  # the first table is the distribution of the slot's event
    chances = np.bincount(tables.value[events], tables.chance[events], m + len(part_of))[m:]
    # Each activity's share of its station's events, kept away from 0 and 1 so that the logarithm is of use.
    shares = np.clip(chances / np.maximum(np.bincount(part_of, chances), 1e-300)[part_of], 1e-16, 1 - 1e-16)
    return JobStreams(1 / np.log1p(-shares), scratch(1 + len(shares)), scratch(len(shares)))


@inline
def _draw(jobs: JobStreams, key: int, j: int) -> np.uint64:
    """Draw the number of trials until activity j's next event. Returns a random stream for its present event."""
    rng = slot_rng(signed(substream(np.uint64(key), -1 - j)), jobs.drawn[Index(j)])
    jobs.drawn[Index(j)] += 1
    jobs.left[Index(1 + j)] = 1 + signed(math.log(1 - uniform(rng, 0)) * jobs.scale[Index(j)])
    return rng


@inline
def restart(jobs: JobStreams | None, key: int, slot: int) -> None:
    """Draw all numbers of trials anew. The geometric distribution is memoryless, so any slot can be the first."""
    if jobs is not None:
        for j in short_range(0, len(jobs.drawn)):
            jobs.drawn[j] = 2 * slot  # beyond every draw that earlier slots can have used
            _draw(jobs, key, j)


@inline
def nothing_happens(jobs: JobStreams | None, running: int, event: int) -> bool:
    """Whether a station's event leaves everything as it is. `running` is the station's activity, or -1 if it idles."""
    if jobs is None:
        return running != event
    jobs.left[Index(1 + running)] -= 1
    return jobs.left[Index(1 + running)] != 0


@inline
def event_rng(jobs: JobStreams | None, key: int, slot: int, event: int) -> np.uint64:
    """The random stream for the routing and the batch size of an event that takes place."""
    if jobs is not None:  # noqa: SIM102 (only a test on its own is compiled away)
        if event >= 0:
            return _draw(jobs, key, event)
    return slot_rng(key, slot)
