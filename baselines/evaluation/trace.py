"""The `Trace`: what is kept of a stretch of simulation, whichever way it is run.

The stretch is cut into blocks of time, as in the method of batch means, and only sums over the blocks and a sample of
the states are kept. Shapes are given for n replications, m queues, l activities and K kinds of counted event.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from baselines.evaluation.rollout import Rollout, Segment
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.law.state import ARRIVED, LOST

BLOCKS = 32  # the blocks of time in a trace
_MAX_SNAPSHOTS = 2**21  # the most queue lengths in `Trace.snapshots`
Progress = Callable[[int], None]  # a function that is called with the number of slots done so far


class Simulation(Protocol):
    """Replications that can be run on by a number of slots at a time. `Rollout` is the compiled kind."""

    states: Array  # (n, state size) the current states, which begin with the queue lengths
    total: Array  # (n,) the accumulated cost

    def run(self, slots: int, every: int = 0, report_progress: Progress = ...) -> Segment: ...


class Trace(NamedTuple):
    """A stretch of n replications, each cut into `BLOCKS` blocks and a remainder.

    If the network has cyclic modes, each quarter of the blocks holds whole cycles.
    """

    start: int  # the slots that each replication had run before this stretch
    slots: int
    edges: Array  # (BLOCKS + 1,) where the blocks begin and end, from 0
    total: Array  # (n,) the cost, added slot by slot
    costs: Array  # (n, BLOCKS + 1) the cost summed over each block, and over the remainder
    areas: Array  # (n, BLOCKS + 1) the backlog, which is the sum of the queue lengths, summed in the same way
    backlogs: Array  # (n, BLOCKS + 1) the backlog at each edge
    unbounded: Array  # (n, BLOCKS + 1) the part of that backlog in the queues that can grow without bound
    lengths: Array  # (n, 2, m) each queue at the ends of the blocks, averaged over each half
    queue_areas: Array  # (n, m) each queue's length summed over all slots
    counts: Array  # (n, K) the arrivals, the losses, and then the events of the network's `Counters`
    growth: Array  # (n, m) the change of the queue lengths within the slots
    discarded: Array  # (n, m) the packets that a wrapper took away between slots, as by a reset
    last: Array  # (n, m) the queue lengths at the end
    snapshots: Array  # (n or fewer, up to BLOCKS + 1, m) the queue lengths at the end of each block
    states: Array  # (n, samples, state size) the states at the start of the sampled slots
    controls: Array  # (n, samples, l) the controls that ran in those slots
    interrupted: bool = False  # a wrapper ended episodes, changed the state or replaced the network

    @property
    def served(self) -> Array:
        """The (n,) packets that left served, jobs or not: the arrivals less the losses and the backlog's growth."""
        return self.counts[:, ARRIVED] - self.counts[:, LOST] - self.growth.sum(axis=1)

    def block_means(self, sums: Array) -> Array:
        """Turns `costs` or `areas` into (n, BLOCKS) averages per slot, leaving out the remainder."""
        return sums[:, :BLOCKS] / np.diff(self.edges)


def period(network: Network) -> int:
    """Returns the slots after which the network's cyclic modes repeat, or 1 if it has none.

    If the cycles hardly ever coincide, it returns the period of the longest.
    """
    cycles = [round(mode.lengths.sum() * network.event_rate) for mode in network.modes if mode.kind == "cycle"]
    common, longest = math.lcm(*cycles), max(cycles, default=1)
    return common if common <= 100 * longest else longest


def shifted(report_progress: Progress, before: int) -> Progress:
    """Returns the progress function for a part of the work that begins after `before` slots."""
    return lambda done: report_progress(before + done)


def record_trace(
    simulation: Simulation, network: Network, start: int, slots: int, report_progress: Progress, every: int = 0
) -> Trace:
    """Runs a simulation that stands at slot `start` for `slots` more, and returns their trace.

    The state and the control are sampled once in `every` slots, which must divide `slots`, or never if it is 0.
    """
    n, m = len(simulation.states), network.num_queues
    edges = _block_edges(network, slots, every or 1)
    blocks = list(pairwise([0, *edges.tolist(), slots]))  # an empty block, the `BLOCKS` blocks, and the remainder
    costs, areas = np.zeros((2, n, BLOCKS + 1))
    backlogs, unbounded = np.zeros((2, n, BLOCKS + 2))
    queue_areas, displaced = np.zeros((n, m)), np.zeros((n, m))
    lengths = np.zeros((n, 3, m))  # the two halves, and a spare row for the empty block and the remainder
    segments, rows = [], max(_MAX_SNAPSHOTS // (BLOCKS * m), 1)

    simulation.total[:] = 0
    first = x = simulation.states[:, :m].copy()
    results = _run_blocks(simulation, [(begin, end) for begin, end in blocks if end > begin], every, report_progress)
    for block, (begin, end) in enumerate(blocks, -1):  # block -1 only notes the backlog at the start
        if end > begin:
            segment, ends = next(results)
            x = ends[:, :m]
            costs[:, block], areas[:, block] = segment.cost, segment.area
            queue_areas += segment.areas
            displaced += segment.displaced
            segments.append((segment.counts, x[:rows].copy(), _compact(segment.states), _compact(segment.controls)))
        backlogs[:, block + 1], unbounded[:, block + 1] = x.sum(axis=1), x @ ~network.bounded
        lengths[:, block // (BLOCKS // 2)] += x / (BLOCKS // 2)

    counts, snapshots, states, controls = zip(*segments, strict=True)
    return Trace(
        *(start, slots, edges, simulation.total.copy(), costs, areas),
        backlogs=backlogs[:, :-1],
        unbounded=unbounded[:, :-1],
        lengths=lengths[:, :2],
        queue_areas=queue_areas,
        counts=np.sum(counts, axis=0),
        growth=x - first - displaced,
        discarded=np.maximum(-displaced, 0),
        last=x.copy(),
        snapshots=_compact(np.stack(snapshots, axis=1)),
        states=np.concatenate(states, axis=1),
        controls=np.concatenate(controls, axis=1),
    )


def _block_edges(network: Network, slots: int, stride: int) -> Array:
    """Returns the (BLOCKS + 1,) edges, as multiples of `stride`. All are 0 if the slots are too few for the blocks."""
    four_cycles = 4 * period(network)
    strides = (slots - slots % four_cycles if four_cycles > 4 else slots) // stride
    return stride * (strides * np.arange(BLOCKS + 1) // BLOCKS) * (strides >= BLOCKS)


def _run_blocks(
    simulation: Simulation, blocks: list[tuple[int, int]], every: int, report_progress: Progress
) -> Iterator[tuple[Segment, Array]]:
    """Runs the blocks, and yields each one's segment and the states at its end.

    A compiled rollout runs all blocks in one call, unless their records together would take much memory.
    """
    if isinstance(simulation, Rollout) and not every and simulation.states.size <= 10**5:
        yield from simulation.run_segments([end - begin for begin, end in blocks], 0, report_progress)
        return
    for begin, end in blocks:
        segment = simulation.run(end - begin, every, shifted(report_progress, len(simulation.states) * begin))
        yield segment, simulation.states


def _compact(samples: Array) -> Array:
    """Returns the samples in the smallest signed integer type that holds them, to save memory."""
    largest = max(-int(samples.min(initial=0)), int(samples.max(initial=0)))
    return samples.astype(np.min_scalar_type(-largest - 1))


def join_traces(traces: Sequence[Trace], interrupted: bool) -> Trace:
    """Joins the traces of several groups of replications over the same slots into one."""
    # All fields but the first three and the last have a row per replication.
    rows = [np.concatenate(parts) for parts in zip(*(trace[3:-1] for trace in traces), strict=True)]
    return Trace._make([*traces[0][:3], *rows, interrupted])
