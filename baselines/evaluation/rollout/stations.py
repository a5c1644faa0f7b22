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
# An activity needs more than `short` packets in the queue `source`. Its gain is `constant` plus the weights of the
# queues `first` and `second` times `of_first` and `of_second`.
_ACTIVITY_ROW = np.dtype(
    [(name, Index) for name in ("source", "first", "second")]
    + [(name, np.float64) for name in ("short", "constant", "of_first", "of_second")],
    align=True,
)


class Stations(NamedTuple):
    """Which queues and stations each event affects, and what each station runs.

    Event i is an arrival at queue i, and event m + j is a potential completion of activity j. `running` holds each
    decision as `generation + 1 + activity`, with NO_ACTIVITY for idling. An entry below the present generation is out
    of date, so the loop can discard all decisions at once by raising the generation.
    """

    touches: Sparse  # (m, events + 1) the queues that each event can change. The last column has all queues
    reweighs: Sparse  # (l, events + 1) the activities that weigh those queues
    affects: Sparse  # (stations, events + 1) the stations of those activities
    members: Sparse  # (l, stations) each station's activities
    station_of: Array  # (events,) each event's station. Arrivals have an extra one, which is always STALE
    running: Scratch  # (stations + 1,) the decisions
    activity_rows: Scratch  # (l,) `_ACTIVITY_ROW`s, or empty if decisions cannot be eager
    mu: Scratch  # (m,) the weights, which are kept up to date only for eager decisions
    gain: Scratch  # (l,) the activities' gains, likewise. One that lacks packets has a hugely negative gain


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
    count, size, ends = len(weight_solver.parts), network.num_activities, network.takes + network.feeds
    changes = sparse.hstack([sparse.eye_array(m), ends])
    touches, reweighs = (sparse.hstack([part, np.ones((part.shape[0], 1))]) for part in (changes, ends.T @ changes))
    membership = sparse.eye_array(count, format="csc")[:, weight_solver.part_of]
    fits_row = np.diff(model.law().needs.start).max() <= 1 and (ends != 0).sum(axis=0).max() <= 2
    return Stations(
        touches=Sparse.of(touches, np.float64),
        reweighs=Sparse.of(reweighs, np.float64),
        affects=Sparse.of(membership @ reweighs, np.float64),
        members=Sparse.of(membership.T, np.float64),
        station_of=np.concatenate([np.full(m, count), weight_solver.part_of]).astype(Index),
        running=scratch(count + 1),
        activity_rows=scratch(size if eager and fits_row else 0, _ACTIVITY_ROW),
        mu=scratch(m, np.float64),
        gain=scratch(size, np.float64),
    )


@inline
def prepare_activities(stations: Stations, law: Law, rule: FieldRule) -> None:
    """Fill in `stations.activity_rows`. The drifts are the policy's, whose rates may differ from those of the law."""
    needs, mean_B = law.needs, rule.mean_B
    for j in short_range(0, len(stations.activity_rows)):
        row = stations.activity_rows[j]
        row.short, row.constant, row.of_first, row.of_second = -0.5, -rule.penalties[j], 0.0, 0.0
        for k in column(needs, j):
            row.source, row.short = needs.row[k], needs.value[k] - 0.5
        for k in column(mean_B, j):
            if k == mean_B.start[j]:
                row.first, row.of_first = mean_B.row[k], -mean_B.value[k]
            else:
                row.second, row.of_second = mean_B.row[k], -mean_B.value[k]


@inline
def _is_eager(stations: Stations, rule: FieldRule) -> bool:
    """Whether to decide at once after each change. That is more work, but has no branches to mispredict."""
    return len(stations.activity_rows) > 0 and (rule.field.depends_on == NOTHING or len(stations.mu) <= _FEW_QUEUES)


@inline
def refresh_weights(stations: Stations, rule: FieldRule, x: Array, backlog: int) -> None:
    """Compute all weights and gains anew, if decisions are eager."""
    if _is_eager(stations, rule):
        _reweigh(stations, rule, x, len(stations.station_of), backlog)


@inline
def _reweigh(stations: Stations, rule: FieldRule, x: Array, event: int, backlog: int) -> None:
    """Compute the weights of the queues that the event touches, and the gains of the activities that weigh them."""
    mu = stations.mu
    for entry in column(stations.touches, event):
        i = stations.touches.row[entry]
        mu[i] = rule.field.weight(x, i, backlog)
    for entry in column(stations.reweighs, event):
        j = stations.reweighs.row[entry]
        row = stations.activity_rows[j]
        gain = row.constant + mu[row.first] * row.of_first + mu[row.second] * row.of_second
        limit = (x[row.source] - row.short) * 1e285  # a cap on the gain: hugely negative if packets are lacking
        stations.gain[j] = gain if gain < limit else limit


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
    if _is_eager(stations, rule):
        event = len(stations.station_of) if everywhere else event
        _reweigh(stations, rule, x, event, backlog)
        _decide_eagerly(stations, rule, event, widest, generation)
    elif not everywhere:
        for entry in column(stations.affects, event):
            stations.running[stations.affects.row[entry]] = STALE


@inline
def _decide_eagerly(stations: Stations, rule: FieldRule, event: int, widest: float, generation: int) -> None:
    """Decide from `stations.gain` at the stations that the event affects.

    Where the two best gains are within `widest`, the bound on the tolerance for ties, the station is left STALE.
    """
    gains, idling = stations.gain, 0.0 if rule.ties == IDLE else -1.0
    for entry in column(stations.affects, event):
        station, winner, best, second = stations.affects.row[entry], NO_ACTIVITY, 0.0, -np.inf
        for k in column(stations.members, station):
            j = stations.members.row[k]
            loser = best if best < gains[j] else gains[j]
            winner, best = signed(j) if gains[j] > best else winner, gains[j] if gains[j] > best else best
            second = loser if loser > second else second
        clear = (best - second > widest) | (best <= idling)  # if ties go to idling, a gain of 0 is no close call
        stations.running[station] = generation + 1 + winner if clear else STALE


@subroutine
def decide(
    law: Law, rule: FieldRule, x: Array, u: Array, station: int, backlog: int, widest: float, rng: np.uint64
) -> tuple[int, bool]:
    """Decide for one station, by a full decision for the whole network if a near tie makes that necessary.

    `rng` breaks random ties. Returns the activity, NO_ACTIVITY or FAILED, and whether the full decision was needed.
    """
    activity = rule.decide_station(law, x, station, backlog, widest, rng, u)
    if activity != UNDECIDED:
        return activity, False
    if not rule.decide(law, x, rng, u):
        return FAILED, True
    activity = NO_ACTIVITY
    for k in short_range(rule.weight_solver.parts[station, FIRST], rule.weight_solver.parts[station, LAST]):
        activity = signed(rule.weight_solver.members[k]) if u[rule.weight_solver.members[k]] else activity
    return activity, True
