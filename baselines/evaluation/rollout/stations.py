"""The decisions of separate stations, which `event_skipping.py` keeps up to date as the queues change.

A station is a single server with activities of its own. A field policy runs the one with the highest gain, which is
minus its drift, so a station's decision depends only on the weights of the queues that it serves or feeds. After a
change, a decision is either made at once (eagerly), or marked as stale and made when the station's next event comes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines.policy.field_policy import NO_ACTIVITY, UNDECIDED, FieldRule
from baselines.policy.paper_fields import NOTHING
from crw_gym.checks import Array
from crw_gym.controls.best import IDLE
from crw_gym.controls.parts import FIRST, LAST
from crw_gym.env.model import Model
from crw_gym.env.shortcuts import EAGER_DECISIONS, EVENT_SKIPPING
from crw_gym.jit import Index, Scratch, Sparse, column, inline, scratch, short_range, signed, subroutine
from crw_gym.law.state import Law

STALE = -1  # in `Stations.running`, a decision that must be made again
FAILED = -3  # from `decide`, if the weights are not finite
_CACHED_QUEUES = 4  # up to this many queues, the transition cache is faster than event skipping
_FEW_QUEUES = 64  # up to this many, decisions are eager even if one queue's length enters every weight
# An activity needs more than `short` packets in the queue `source`. Its column of B̄ has the entries `of_first` and
# `of_second`, in the rows `first` and `second`.
_ACTIVITY_ROW = np.dtype(
    [(name, Index) for name in ("activity", "source", "first", "second")]
    + [(name, np.float64) for name in ("short", "of_first", "of_second")]
)


class Stations(NamedTuple):
    """Which queues and stations each event affects, and what each station runs.

    Event i is an arrival at queue i, and event m + j is a potential completion of activity j. `running` holds each
    decision as `generation + 1 + activity`, with NO_ACTIVITY for idling. An entry below the present generation is out
    of date, so the loop can discard all decisions at once by raising the generation.
    """

    touches: Sparse  # (m, events) the queues that each event can change
    affects: Sparse  # (stations, events + 1) the stations that weigh those queues. The last column has all stations
    station_of: Array  # (events,) each event's station. Arrivals have an extra one, which is always STALE
    activity_rows: Array  # (l,) `_ACTIVITY_ROW`s, station by station; empty if decisions cannot be eager
    running: Scratch  # (stations + 1,) the decisions
    mu: Scratch  # (m,) the weights, which are kept up to date only for eager decisions


def make_stations(model: Model) -> Stations | None:
    """The model's stations, or None if it is not to be run by event skipping."""
    small = model.network.num_queues <= _CACHED_QUEUES and not model.network.extended
    if small or not EVENT_SKIPPING.applies_to(model):
        return None
    return _stations(model, EAGER_DECISIONS.applies_to(model))


@lru_cache(maxsize=8)  # a search asks for them with every candidate
def _stations(model: Model, eager: bool) -> Stations | None:
    network, weight_solver, m = model.network, model.weight_solver(), model.network.num_queues
    if weight_solver.methods:  # some activities are coupled in other ways than by sharing one server
        return None
    count, ends = len(weight_solver.parts), network.takes + network.feeds
    touches = sparse.hstack([sparse.eye_array(m), ends])
    affects = sparse.eye_array(count, format="csc")[:, weight_solver.part_of] @ ends.T @ touches
    rows = _activity_rows(weight_solver.members, model.law().needs, model.mean_B)
    return Stations(
        touches=Sparse.of(touches, np.float64),
        affects=Sparse.of(sparse.hstack([affects, sparse.csc_array(np.ones((count, 1)))]), np.float64),
        station_of=np.concatenate([np.full(m, count), weight_solver.part_of]).astype(Index),
        activity_rows=rows if eager else rows[:0],
        running=scratch(count + 1),
        mu=scratch(m, np.float64),
    )


def _activity_rows(members: Array, needs: Sparse, mean_B: Sparse) -> Array:
    """One row for each activity, or none at all if some activity needs two queues or changes more than two."""

    def entry(matrix: Sparse, k: int) -> tuple[Array, Array]:
        """The row and the value of the k-th entry in each activity's column, or zeros where it has fewer."""
        places = matrix.start[members] + k
        places = np.where(places < matrix.start[members + 1], places, len(matrix.row))
        return np.append(matrix.row, 0)[places], np.append(matrix.value, 0)[places]

    if np.diff(needs.start).max() > 1 or np.diff(mean_B.start).max() > 2:
        return np.zeros(0, _ACTIVITY_ROW)
    rows, (need, *values) = zip(entry(needs, 0), entry(mean_B, 0), entry(mean_B, 1), strict=True)
    return np.asarray(np.rec.fromarrays([members, *rows, need - 0.5, *values], _ACTIVITY_ROW)).view(_ACTIVITY_ROW)


@inline
def _is_eager(stations: Stations, rule: FieldRule) -> bool:
    """Whether to decide at once after each change. That is more work, but has no branches to mispredict."""
    return len(stations.activity_rows) > 0 and (rule.field.depends_on == NOTHING or len(stations.mu) <= _FEW_QUEUES)


@inline
def refresh_weights(stations: Stations, rule: FieldRule, x: Array, backlog: int) -> None:
    """Compute all weights in `stations.mu` anew, if decisions are eager."""
    for i in range(len(stations.mu) * _is_eager(stations, rule)):
        stations.mu[i] = rule.field.weight(x, i, backlog)


@inline
def update_decisions(
    stations: Stations,
    rule: FieldRule,
    x: Array,
    event: int,
    everywhere: bool,
    backlog: int,
    widest: float,
    generation: int,
) -> None:
    """After an event has changed x, decide again at the stations that it affects, or mark them as STALE.

    If it affects stations `everywhere`, the caller has already begun a new generation.
    """
    eager = _is_eager(stations, rule)
    if everywhere:
        event = len(stations.station_of)
        refresh_weights(stations, rule, x, backlog)
    elif eager:
        for entry in column(stations.touches, event):
            i = stations.touches.row[entry]
            stations.mu[i] = rule.field.weight(x, i, backlog)
    else:
        for entry in column(stations.affects, event):
            stations.running[stations.affects.row[entry]] = STALE
    if eager:
        _decide_eagerly(stations, rule, x, event, widest, generation)


@inline
def _decide_eagerly(stations: Stations, rule: FieldRule, x: Array, event: int, widest: float, generation: int) -> None:
    """Decide from `stations.mu` at the stations that the event affects.

    Where the two best gains are within `widest`, the bound on the tolerance for ties, the station is left STALE.
    """
    mu, parts, idling = stations.mu, rule.weight_solver.parts, 0.0 if rule.ties == IDLE else -1.0
    for entry in column(stations.affects, event):
        station, winner, best, second = stations.affects.row[entry], NO_ACTIVITY, 0.0, -np.inf
        for k in short_range(parts[station, FIRST], parts[station, LAST]):
            row = stations.activity_rows[k]
            gain = -(rule.penalties[row.activity] + mu[row.first] * row.of_first + mu[row.second] * row.of_second)
            limit = (x[row.source] - row.short) * 1e285  # a cap on the gain: hugely negative if packets are lacking
            gain = gain if gain < limit else limit
            loser = best if best < gain else gain
            winner, best = signed(row.activity) if gain > best else winner, gain if gain > best else best
            second = loser if loser > second else second
        clear = (best - second > widest) | (best <= idling)  # if ties go to idling, a gain of 0 is no close call
        stations.running[station] = generation + 1 + winner if clear else STALE


@subroutine
def decide(
    law: Law, rule: FieldRule, x: Array, u: Array, station: int, backlog: int, widest: float
) -> tuple[int, bool]:
    """Decide for one station, by a full decision for the whole network if a near tie makes that necessary.

    Returns its activity, NO_ACTIVITY or FAILED, and whether the full decision was needed.
    """
    activity = rule.decide_station(law, x, station, backlog, widest, u)
    if activity != UNDECIDED:
        return activity, False
    if not rule.decide(law, x, np.uint64(0), u):
        return FAILED, True
    activity = NO_ACTIVITY
    for k in short_range(rule.weight_solver.parts[station, FIRST], rule.weight_solver.parts[station, LAST]):
        activity = signed(rule.weight_solver.members[k]) if u[rule.weight_solver.members[k]] else activity
    return activity, True
