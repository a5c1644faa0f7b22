"""What each of a network's separate stations runs, kept up to date as its queues change."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines.policy.field_policy import DOUBT, NONE, FieldRule
from baselines.policy.paper_fields import NOTHING
from crw_gym.checks import Array
from crw_gym.controls.best import IDLE
from crw_gym.controls.parts import FIRST, LAST
from crw_gym.env.model import Model
from crw_gym.jit import Index, Scratch, Sparse, column, inline, scratch, short_range, signed, subroutine
from crw_gym.law.state import Law

STALE, FAILED = -1, -3
_REMEMBERED_QUEUES = 4  # up to here, remembering the chain beats deciding locally
_FEW_QUEUES = 64  # up to here, it pays to decide at once even where a change moves every weight
_LINK = np.dtype(
    [(name, Index) for name in ("activity", "source", "first", "second")]
    + [(name, np.float64) for name in ("short", "of_first", "of_second")]
)


class Stations(NamedTuple):
    """Events are numbered from the first arrival on. A last column of `affects` stands for a change of everything."""

    touches: Sparse  # per event: the queues that it can change
    affects: Sparse  # per event: the stations whose gains those enter
    part_of: Array  # per event: its station; for an arrival a spare one, which is always STALE
    links: Array  # per member of a station: its need and its two entries of B̄; empty if some activity has more
    running: Scratch  # per station: `era` + 1 + its activity or NONE. Anything below the present era is out of date
    mu: Scratch  # (m,)


@lru_cache(maxsize=8)
def make_stations(model: Model) -> Stations | None:
    """None unless the network is one of separate stations under exclusive events, which change only their queues."""
    network, weight_solver, m = model.network, model.weight_solver(), model.network.num_queues
    coupled = (
        network.modes
        or network.abandonment.any()
        or not network.idle.all()
        or weight_solver.methods
        or weight_solver.pools
    )
    if network.events != "exclusive" or coupled or (m <= _REMEMBERED_QUEUES and not network.extended):
        return None
    count, ends = len(weight_solver.parts), network.takes + network.feeds
    touches = sparse.hstack([sparse.eye_array(m), ends])
    affects = sparse.eye_array(count, format="csc")[:, weight_solver.part_of] @ ends.T @ touches
    return Stations(
        touches=Sparse.of(touches, np.float64),
        affects=Sparse.of(sparse.hstack([affects, sparse.csc_array(np.ones((count, 1)))]), np.float64),
        part_of=np.concatenate([np.full(m, count), weight_solver.part_of]).astype(Index),
        links=_links(weight_solver.members, model.law().needs, model.mean_B),
        running=scratch(count + 1),
        mu=scratch(m, np.float64),
    )


def _links(members: Array, needs: Sparse, mean_B: Sparse) -> Array:
    def entry(matrix: Sparse, k: int) -> tuple[Array, Array]:
        places = np.where(
            matrix.start[members] + k < matrix.start[members + 1], matrix.start[members] + k, len(matrix.row)
        )
        return np.append(matrix.row, 0)[places], np.append(matrix.value, 0)[places]

    if np.diff(needs.start).max() > 1 or np.diff(mean_B.start).max() > 2:
        return np.zeros(0, _LINK)
    rows, (need, *values) = zip(entry(needs, 0), entry(mean_B, 0), entry(mean_B, 1), strict=True)
    return np.asarray(np.rec.fromarrays([members, *rows, need - 0.5, *values], _LINK)).view(_LINK)


@inline
def is_eager(stations: Stations, rule: FieldRule) -> bool:
    """Whether to decide at each change, which has no branch to mispredict, or only when a station's event comes."""
    return len(stations.links) > 0 and (rule.field.reach == NOTHING or len(stations.mu) <= _FEW_QUEUES)


@inline
def glance(stations: Stations, rule: FieldRule, x: Array, change: int, widest: float, era: int) -> None:
    """From `stations.mu`, decide where that column of `affects` says. A close call is left STALE."""
    mu, parts, idling = stations.mu, rule.weight_solver.parts, 0.0 if rule.ties == IDLE else -1.0
    for entry in column(stations.affects, change):
        part, winner, best, second = stations.affects.row[entry], NONE, 0.0, -np.inf
        for k in short_range(parts[part, FIRST], parts[part, LAST]):
            link = stations.links[k]
            gain = -(rule.penalties[link.activity] + mu[link.first] * link.of_first + mu[link.second] * link.of_second)
            limit = (x[link.source] - link.short) * 1e285  # far below zero without the packets
            gain = gain if gain < limit else limit
            loser = best if best < gain else gain
            winner, best = signed(link.activity) if gain > best else winner, gain if gain > best else best
            second = loser if loser > second else second
        clear = (best - second > widest) | (best <= idling)
        stations.running[part] = era + 1 + winner if clear else STALE


@subroutine
def decide(law: Law, rule: FieldRule, x: Array, u: Array, part: int, backlog: int, widest: float) -> tuple[int, bool]:
    """The station's activity, NONE or FAILED; and whether that depended on queues elsewhere."""
    choice = rule.decide_station(law, x, part, backlog, widest, u)
    if choice != DOUBT:
        return choice, False
    if not rule.decide(law, x, np.uint64(0), u):
        return FAILED, True
    choice = NONE
    for k in short_range(rule.weight_solver.parts[part, FIRST], rule.weight_solver.parts[part, LAST]):
        choice = signed(rule.weight_solver.members[k]) if u[rule.weight_solver.members[k]] else choice
    return choice, True
