"""What is recorded of a stretch of simulation, whichever way it is run."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from baselines.evaluation.rollout import Rollout, Segment
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.law.state import ARRIVED, LOST

BLOCKS = 32
_MAX_SNAPSHOTS = 2**21  # queue lengths
Progress = Callable[[int], None]  # is told the slots done so far


class Simulation(Protocol):
    """Replications that can be resumed, as in `Rollout`."""

    states: Array
    total: Array

    def run(self, slots: int, every: int = 0, report_progress: Progress = ...) -> Segment: ...


class Trace(NamedTuple):
    """n replications, each cut into `BLOCKS` blocks and a rest. A quarter of the blocks holds whole cycles."""

    start: int  # the slots before it
    slots: int
    edges: Array  # (BLOCKS + 1,) where the blocks begin and end, from 0
    total: Array  # (n,) the cost, added slot by slot
    costs: Array  # (n, BLOCKS + 1) summed over each block, and over the rest
    areas: Array  # (n, BLOCKS + 1) the same for the backlog
    backlogs: Array  # (n, BLOCKS + 1) at the edges
    unbounded: Array  # (n, BLOCKS + 1) the same for the queues that can grow without bound
    lengths: Array  # (n, 2, m) each queue at the ends of the blocks, averaged over each half
    queue_areas: Array  # (n, m)
    counts: Array  # (n, K) as in `Segment`
    growth: Array  # (n, m) the change of the queue lengths within the slots
    discarded: Array  # (n, m) the packets that a wrapper took away between slots, as by a reset
    last: Array  # (n, m) the queue lengths at the end
    snapshots: Array  # (n or fewer, up to BLOCKS + 1, m) and at the end of each block, in a small type
    states: Array  # (n, samples, state size), in a small type
    controls: Array  # (n, samples, l)
    interrupted: bool = False  # a wrapper ended episodes, changed the state or replaced the network

    @property
    def served(self) -> Array:
        """(n,): the arrivals, less the losses and the growth of the backlog, whatever the packets stand for."""
        return self.counts[:, ARRIVED] - self.counts[:, LOST] - self.growth.sum(axis=1)

    def block_means(self, sums: Array) -> Array:
        return sums[:, :BLOCKS] / np.diff(self.edges)


def period(network: Network) -> int:
    """The slots after which the cycles repeat; the longest one's if they hardly ever coincide; 1 without any."""
    cycles = [round(mode.lengths.sum() * network.event_rate) for mode in network.modes if mode.kind == "cycle"]
    common, longest = math.lcm(*cycles), max(cycles, default=1)
    return common if common <= 100 * longest else longest


def shifted(bar: Progress, before: int) -> Progress:
    """The bar for a part of the work that follows `before` slots."""
    return lambda done: bar(before + done)


def record(simulation: Simulation, network: Network, start: int, slots: int, bar: Progress, every: int = 0) -> Trace:
    """Run on from slot `start`, and sample each `every` slots, which must divide `slots`."""
    m, step, whole = network.num_queues, every or 1, 4 * period(network)
    span = slots - slots % whole if whole > 4 else slots
    edges = step * (span // step * np.arange(BLOCKS + 1) // BLOCKS) * (span >= BLOCKS * step)
    n, segments, simulation.total[:] = len(simulation.states), [], 0
    backlogs, unbounded, lengths = np.zeros((n, BLOCKS + 2)), np.zeros((n, BLOCKS + 2)), np.zeros((n, 3, m))
    costs, areas, queue_areas = np.zeros((n, BLOCKS + 1)), np.zeros((n, BLOCKS + 1)), np.zeros((n, m))
    blocks, x = list(pairwise([0, *edges.tolist(), slots])), simulation.states[:, :m].copy()
    displaced = np.zeros((n, m))
    first, rows = x, max(_MAX_SNAPSHOTS // (BLOCKS * m), 1)
    walked = _walk(simulation, [(begin, end) for begin, end in blocks if end > begin], every, bar)
    for block, (begin, end) in enumerate(blocks, -1):
        if end > begin:
            segment, ends = next(walked)
            x = ends[:, :m]
            costs[:, block], areas[:, block] = segment.cost, segment.area
            queue_areas += segment.areas
            displaced += segment.displaced
            segments.append((segment.counts, x[:rows].copy(), _small(segment.states), _small(segment.controls)))
        backlogs[:, block + 1], unbounded[:, block + 1] = x.sum(axis=1), x @ ~network.bounded
        lengths[:, block // (BLOCKS // 2)] += x / (BLOCKS // 2)
    counts, snapshots, states, controls = zip(*segments, strict=True)
    return Trace(
        start,
        slots,
        edges,
        total=simulation.total.copy(),
        costs=costs,
        areas=areas,
        backlogs=backlogs[:, :-1],
        unbounded=unbounded[:, :-1],
        lengths=lengths[:, :2],
        queue_areas=queue_areas,
        counts=np.sum(counts, axis=0),
        growth=x - first - displaced,
        discarded=np.maximum(-displaced, 0),
        last=x.copy(),
        snapshots=_small(np.stack(snapshots, axis=1)),
        states=np.concatenate(states, axis=1),
        controls=np.concatenate(controls, axis=1),
    )


def _walk(
    simulation: Simulation, blocks: list[tuple[int, int]], every: int, bar: Progress
) -> Iterator[tuple[Segment, Array]]:
    """Each block, and the states at its end. Fused ones run at once, unless all their records would be large."""
    if isinstance(simulation, Rollout) and not every and simulation.states.size <= 10**5:
        yield from simulation.run_segments([end - begin for begin, end in blocks], 0, bar)
        return
    for begin, end in blocks:
        yield simulation.run(end - begin, every, shifted(bar, len(simulation.states) * begin)), simulation.states


def _small(samples: Array) -> Array:
    largest = max(-int(samples.min(initial=0)), int(samples.max(initial=0)))
    return samples.astype(np.min_scalar_type(-largest - 1))


def stack(traces: Sequence[Trace], interrupted: bool) -> Trace:
    """One trace with the rows of all."""
    rows = [np.concatenate(parts) for parts in zip(*(trace[3:-1] for trace in traces), strict=True)]
    return Trace._make([*traces[0][:3], *rows, interrupted])
