"""Finds an initial state with shorter queues and the same optimal average cost, so that the caps can be lower.

Two states communicate if each can be reached from the other, and then the optimum is the same from both. So a backlog
or a stock that can be used up and built up again is dropped. Tokens, parities and other conserved quantities are kept,
and so is whatever cannot be got back once it is gone. A point is a state in the coordinates of `Transitions`: the
phases, and then the queue lengths.
"""

import math

import numpy as np
from scipy import sparse

from baselines.optimum.transitions import Transitions, holds_tokens
from crw_gym.checks import Array

_MAX_STEPS = 60  # of one search for a shorter state, besides those that a cycle of modes takes to come round
_MAX_TRANSITIONS = 200_000  # that one search may list
_MAX_SEARCHES = 4  # for each queue. The first removes all but a few packets, and the rest hardly matter.


def reduced_initial_state(transitions: Transitions) -> Array:
    """Returns (m,) queue lengths that communicate with the network's `initial` ones, and are no longer."""
    network, modes = transitions.model.network, len(transitions.phases)
    lengths, depths = network.initial.astype(np.int64), transitions.model.depths()
    searches = np.zeros(len(lengths), np.int64)
    while (wanted := (lengths > 0) & ~holds_tokens(network) & (searches < _MAX_SEARCHES)).any():
        if (points := _communicating(transitions, lengths, wanted)) is None:
            break
        shorter = points[_is_shorter(points, wanted), modes:]
        step = lengths - shorter[shorter.sum(axis=1).argmin()]
        # Away from empty and full queues the same moves are possible at every length, so the step can be repeated.
        lowest, highest, falls = points[:, modes:].min(axis=0), points[:, modes:].max(axis=0), step > 0
        near_capacity = (highest + transitions.rises > network.capacity)[falls].any()
        repeats = 0 if near_capacity else max(((lowest - depths)[falls] // step[falls]).min(), 0)
        lengths = lengths - (1 + repeats) * step
        searches += falls & ~near_capacity
    return lengths


def _is_shorter(points: Array, wanted: Array) -> Array:
    """Marks the points with the phases of the first, no longer queue, and a shorter one among the `wanted` queues."""
    start, modes = points[0], points.shape[1] - len(wanted)
    same_phases = (points[:, :modes] == start[:modes]).all(axis=1)
    return same_phases & (points <= start).all(axis=1) & (points < start)[:, modes:][:, wanted].any(axis=1)


def _communicating(transitions: Transitions, lengths: Array, wanted: Array) -> Array | None:
    """Returns the point with these lengths, followed by points that communicate with it, of which one is shorter.

    The search is breadth-first, under all controls. It returns None if it finds no shorter point.
    """
    from scipy.sparse.csgraph import connected_components

    modes, untruncated = len(transitions.phases), np.zeros(len(lengths), bool)
    points = np.array([[*transitions.first_phase, *lengths]], np.int64)
    numbers = {tuple(points[0].tolist()): 0}
    sources, targets, done = list[int](), list[int](), 0
    for _ in range(_MAX_STEPS + 3 * math.prod(transitions.phases)):
        affordable = _MAX_TRANSITIONS * done // len(sources) if sources else 1
        if not len(batch := points[done:affordable]):
            break
        slots = transitions.at(batch, untruncated)
        source = slots.case[slots.choice] // len(transitions.draws)
        reached = np.hstack([slots.phase, batch[source, modes:] + slots.served + slots.arrived])
        sources += (done + source).tolist()
        targets += [numbers.setdefault(tuple(point), len(numbers)) for point in reached.tolist()]
        points, done = np.array(list(numbers)), done + len(batch)
        graph = sparse.coo_array((np.ones(len(sources)), (sources, targets)), shape=(len(points), len(points)))
        classes = connected_components(graph, connection="strong")[1]
        if _is_shorter(found := points[classes == classes[0]], wanted).any():
            return found
    return None
