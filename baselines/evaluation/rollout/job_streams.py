"""Luck that follows the jobs and not the slots, for telling similar policies apart.

Under the law's own luck, two policies that serve a job at different times find it of different sizes. Their workloads
drift apart, and with them their costs. Here any event of a station is a tick for whatever it runs, and the n-th event
of an activity takes the same number of ticks, and has the same luck, under every policy. That number is geometric, so
each slot still completes a running activity with the law's chance.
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
    stretch: Array  # (l,) 1 / log of the chance that a tick is not the activity's event
    left: Scratch  # (1 + l,) ticks until each activity's event, after an entry for idling
    drawn: Scratch  # (l,) numbers its events


@lru_cache(maxsize=8)  # a search asks for it with every candidate
def make_job_streams(model: Model) -> JobStreams:
    alias_tables, part_of, m = model.law().alias_tables, model.weight_solver().part_of, model.network.num_queues
    chances = np.bincount(
        alias_tables.value[: alias_tables.start[1]], alias_tables.chance[: alias_tables.start[1]], m + len(part_of)
    )[m:]
    shares = np.clip(chances / np.maximum(np.bincount(part_of, chances), 1e-300)[part_of], 1e-16, 1 - 1e-16)
    return JobStreams(1 / np.log1p(-shares), scratch(1 + len(shares)), scratch(len(shares)))


@inline
def _draw(jobs: JobStreams, key: int, j: int) -> np.uint64:
    """Start on activity j's next event. Returns luck for the one that has come."""
    rng = slot_rng(signed(substream(np.uint64(key), -1 - j)), jobs.drawn[Index(j)])
    jobs.drawn[Index(j)] += 1
    jobs.left[Index(1 + j)] = 1 + signed(math.log(1 - uniform(rng, 0)) * jobs.stretch[Index(j)])
    return rng


@inline
def restart(jobs: JobStreams | None, key: int, slot: int) -> None:
    """Ticks have no memory, so a run can go on from any slot with new draws."""
    if jobs is not None:
        for j in short_range(0, len(jobs.drawn)):
            jobs.drawn[j] = 2 * slot
            _draw(jobs, key, j)


@inline
def passes(jobs: JobStreams | None, running: int, event: int) -> bool:
    """Whether nothing happens at a station that runs this activity, or -1, when that event of it is due."""
    if jobs is None:
        return running != event
    jobs.left[Index(1 + running)] -= 1
    return jobs.left[Index(1 + running)] != 0


@inline
def luck_of(jobs: JobStreams | None, key: int, slot: int, event: int) -> np.uint64:
    """For an event that happens."""
    if jobs is not None:  # noqa: SIM102 (only a test on its own is compiled away)
        if event >= 0:
            return _draw(jobs, key, event)
    return slot_rng(key, slot)
