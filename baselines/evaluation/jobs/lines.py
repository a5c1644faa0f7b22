"""The jobs of one replication, as ordered lines that can grow and shrink at both ends.

Each line is a ring buffer within one large array. A line that is full moves to a new part of the array, of twice the
size. So the memory in use depends on the most jobs that were present at once, and not on the length of the run.
"""

from typing import Any, NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Index, inline, scratch, subroutine

# A job `entered` the network and `joined` its present queue at these times, which are UNKNOWN if it was there at the
# start. `origin` is the histogram for its sojourn, and `waits` is 1 while it has a wait that is still to be counted.
JOB = np.dtype([("entered", np.int64), ("joined", np.int64), ("origin", np.int32), ("waits", np.int32)])
Job = Any  # a view of one element of that dtype, whose fields a kernel reads and writes as attributes
UNKNOWN = -1
# The jobs of a line have the numbers in range(head, tail), and job n is at `base + (n & mask)`.
_RING = np.dtype([(name, np.int64) for name in ("base", "mask", "head", "tail")])
_FIRST_SIZE = 4
_USED, _OVERFLOWED = range(2)  # the entries of `Lines.status`


class Lines(NamedTuple):
    rings: Array  # (lines,) of dtype _RING
    jobs: Array  # of dtype JOB. The first is not in any line, and serves `swap`.
    status: Array  # (2,) the jobs' places that are _USED by rings, and whether a line has found no room to grow


def make_lines(count: int, room: int) -> Lines:
    """That many empty lines, with `room` more places to grow into. The system allots the memory only as they do."""
    rings, status = np.zeros(count, _RING), scratch(2)
    rings["base"], rings["mask"] = 1 + _FIRST_SIZE * np.arange(count), _FIRST_SIZE - 1
    status[_USED] = 1 + _FIRST_SIZE * count
    return Lines(rings, np.empty(status[_USED] + room, JOB), status)


def has_overflowed(lines: Lines) -> bool:
    """Whether a line had no room to grow. Its jobs have then been overwritten."""
    return bool(lines.status[_OVERFLOWED])


@inline
def length(lines: Lines, line: int) -> int:
    ring = lines.rings[Index(line)]
    return ring.tail - ring.head


@inline
def job_at(lines: Lines, line: int, place: int) -> Job:
    """A view of the job at this place in the line, counted from its front."""
    ring = lines.rings[Index(line)]
    return lines.jobs[Index(ring.base + ((ring.head + place) & ring.mask))]


@inline
def pop_front(lines: Lines, line: int) -> Job:
    """Remove the first job. The view of it is valid until the line gets another."""
    lines.rings[Index(line)].head += 1
    return job_at(lines, line, -1)


@inline
def pop_back(lines: Lines, line: int) -> Job:
    """Remove the last job. The view of it is valid until the line gets another."""
    lines.rings[Index(line)].tail -= 1
    return job_at(lines, line, length(lines, line))


@inline
def push_back(lines: Lines, line: int) -> Job:
    """Add a place at the end of the line, and return a view of it to fill in."""
    ring = lines.rings[Index(line)]
    if ring.tail - ring.head > ring.mask:
        _grow(lines, line)
    ring.tail += 1
    return lines.jobs[Index(ring.base + ((ring.tail - 1) & ring.mask))]


@inline
def insert_in_order(lines: Lines, line: int, job: Job) -> None:
    """Put a job back near the front of the line, behind those that joined the queue before it."""
    ring, place = lines.rings[Index(line)], 0
    if ring.tail - ring.head > ring.mask:
        _grow(lines, line)
    ring.head -= 1
    while place + 1 < length(lines, line) and job_at(lines, line, place + 1).joined < job.joined:
        copy_job(job_at(lines, line, place + 1), job_at(lines, line, place))
        place += 1
    copy_job(job, job_at(lines, line, place))


@inline
def remove(lines: Lines, line: int, place: int) -> Job:
    """Remove the job at this place and keep the others in order. The view of it is valid until the next call."""
    copy_job(job_at(lines, line, place), lines.jobs[0])
    for k in range(place, 0, -1):
        copy_job(job_at(lines, line, k - 1), job_at(lines, line, k))
    pop_front(lines, line)
    return lines.jobs[0]


@inline
def swap(lines: Lines, line: int, one: int, other: int) -> None:
    copy_job(job_at(lines, line, one), lines.jobs[0])
    copy_job(job_at(lines, line, other), job_at(lines, line, one))
    copy_job(lines.jobs[0], job_at(lines, line, other))


@inline
def copy_job(source: Job, target: Job) -> None:
    target.entered, target.joined = source.entered, source.joined
    target.origin, target.waits = source.origin, source.waits


@subroutine
def _grow(lines: Lines, line: int) -> None:
    ring, base = lines.rings[line], lines.status[_USED]
    size = 2 * (ring.mask + 1)
    if base + size > len(lines.jobs):
        lines.status[_OVERFLOWED] = 1
        return
    for place in range(length(lines, line)):
        copy_job(job_at(lines, line, place), lines.jobs[base + ((ring.head + place) & (size - 1))])
    ring.base, ring.mask, lines.status[_USED] = base, size - 1, base + size
