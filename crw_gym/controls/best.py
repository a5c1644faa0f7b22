"""The admissible control with the highest total gain, exactly, at any size."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.controls.matching import match, rule_out, run_matching
from crw_gym.controls.parts import (
    CONTENDED,
    FIRST,
    FIRST_INPUT,
    FIRST_ROW,
    KIND,
    LAST,
    LAST_INPUT,
    LAST_ROW,
    POOL,
    STATION,
    Chooser,
    Methods,
)
from crw_gym.controls.pools import Pools, staff
from crw_gym.controls.search import search
from crw_gym.controls.table import fits, switch_on
from crw_gym.jit import Index, column, inline, short_range, signed
from crw_gym.law.admissibility import blocked, covers
from crw_gym.law.distributions import uniform
from crw_gym.law.state import Extensions, Law

TIES = ("idle", "serve", "random")
IDLE, SERVE, RANDOM = range(3)
TOLERANCE = 1e-12  # gains within this share of the largest weight are tied


@inline
def choose(chooser: Chooser, law: Law, x: Array, ties: int, scale: float, rng: np.uint64, u: Array) -> None:
    """Write to u the best control. Gains within `TOLERANCE * scale` of each other are tied."""
    tolerance = _urge(chooser, law.extensions, scale if scale > 0 else 1.0)
    for part in short_range(0, len(chooser.parts)):
        if chooser.parts[part, KIND] == STATION:
            pick_one(chooser, part, _best_of_station(chooser, law, part, x), ties, tolerance, rng, u)
        else:
            _solve_part(chooser, chooser.methods, chooser.pools, law, part, x, ties, tolerance, rng, u)


@inline
def _urge(chooser: Chooser, extensions: Extensions | None, scale: float) -> float:
    """Make a busy server of a resource that cannot idle outweigh all other gains. Returns the tolerance for ties."""
    tolerance = TOLERANCE * scale
    if extensions is not None:
        bonus, first = scale, len(extensions.capacity)
        for j in range(len(chooser.gain) if len(extensions.non_idling.row) else 0):
            bonus += 2 * abs(chooser.gain[j]) * extensions.timers.servers[first + j]
        for j in extensions.non_idling.row:
            chooser.gain[j] += bonus
            tolerance = max(tolerance, 0.1 * TOLERANCE * bonus)
    return tolerance


@inline
def _best_of_station(chooser: Chooser, law: Law, part: int, x: Array) -> float:
    best = 0.0
    for k in short_range(chooser.parts[part, FIRST], chooser.parts[part, LAST]):
        j = chooser.members[k]
        chooser.gain[j] -= 1e308 * (not covers(x, law.needs, j))
        best = chooser.gain[j] if chooser.gain[j] > best else best
    return best


@inline
def pick_one(chooser: Chooser, part: int, best: float, ties: int, tolerance: float, rng: np.uint64, u: Array) -> None:
    """The commonest part, a station whose activities exclude each other, with no branch to mispredict."""
    gain, members, first, last = chooser.gain, chooser.members, chooser.parts[part, FIRST], chooser.parts[part, LAST]
    skip = 0 if (ties == SERVE) | (best > tolerance) else -1  # of the activities that tie for best; -1 idles
    if ties == RANDOM:
        count = -skip
        for k in short_range(first, last):
            count += gain[members[k]] >= best - tolerance
        skip += int(uniform(rng, len(gain) + part) * count)
    for k in short_range(first, last):
        tied = gain[members[k]] >= best - tolerance
        u[members[k]] = tied & (skip == 0)
        skip -= tied


@inline
def _solve_part(
    chooser: Chooser,
    methods: Methods | None,
    pools: Pools | None,
    law: Law,
    part: int,
    x: Array,
    ties: int,
    tolerance: float,
    rng: np.uint64,
    u: Array,
) -> None:
    if methods is None and pools is None:
        return
    gain, activities = chooser.gain, chooser.members[chooser.parts[part, FIRST] : chooser.parts[part, LAST]]
    for j in activities:
        u[j] = 0
        gain[j] = -np.inf if blocked(law, x, j) else gain[j]
        if chooser.parts[part, FIRST_ROW] == chooser.parts[part, LAST_ROW]:  # without a table, ties are nudged apart
            gain[j] += tolerance * (-1 if ties == IDLE else 1 if ties == SERVE else 2 * uniform(rng, j) - 1)
    if pools is not None:  # noqa: SIM102 (only a test on its own is compiled away)
        if chooser.parts[part, KIND] == POOL:
            staff(pools, law, activities, x, gain, tolerance, u)
            return
    if methods is not None:
        first_row, last_row = signed(chooser.parts[part, FIRST_ROW]), signed(chooser.parts[part, LAST_ROW])
        first_input, last_input = signed(chooser.parts[part, FIRST_INPUT]), signed(chooser.parts[part, LAST_INPUT])
        if first_input < last_input:
            match(methods.matching, first_input, last_input, x, gain)
        if first_row < last_row:
            contended = chooser.parts[part, CONTENDED] != 0
            for j in activities[: len(activities) * contended]:
                for k in column(law.claims, j):
                    law.left[law.claims.row[k]] = x[law.claims.row[k]]
            rule_out(methods.matching, first_input, last_input, gain, tolerance)
            count = _scan(methods, gain, law, first_row, last_row, contended, tolerance)
            switch_on(methods.table, _break_tie(methods, count, ties, rng, len(gain) + part), u)
        elif first_input < last_input:
            run_matching(methods.matching, first_input, last_input, u)
        else:
            search(methods.search, activities, x, gain, u)


@inline
def _scan(methods: Methods, gains: Array, law: Law, first: int, last: int, contended: bool, tolerance: float) -> int:
    """Put a table's best admissible controls in `methods.near`, in order, and return how many there are."""
    table, total, near = methods.table, methods.total, methods.near
    useless = -np.inf if law.relays else -tolerance  # a relay may lose something for the sake of another
    best = total[first] = 0.0
    near[0], count = first, 1
    k = first + 1
    while k < last:
        gain = gains[Index(table.activity[k])]
        if gain < useless:
            k = table.end[k]
            continue
        total[k] = total[Index(table.parent[k])] + gain
        if total[k] >= best - tolerance and (not contended or fits(law, table, k)):
            best = max(best, total[k])
            near[count] = k
            count += 1
        k += 1
    kept = 0
    for n in range(count):
        near[kept] = near[n]
        kept += total[near[n]] >= best - tolerance
    return kept


@inline
def _break_tie(methods: Methods, count: int, ties: int, rng: np.uint64, stream: int) -> int:
    near, table = methods.near, methods.table
    if ties == IDLE or count == 1:
        return near[0]
    if ties == RANDOM:
        return near[int(uniform(rng, stream) * count)]
    choice, most = 0, -1
    for n in range(count):
        node, running = near[n], 0
        while table.activity[node] >= 0:
            node, running = table.parent[node], running + 1
        if running > most:
            choice, most = near[n], running
    return choice
