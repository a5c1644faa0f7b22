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
    MaxWeightSolver,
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
def best_control(
    weight_solver: MaxWeightSolver, law: Law, x: Array, ties: int, scale: float, rng: np.uint64, u: Array
) -> None:
    """Write to u the best control. Gains within `TOLERANCE * scale` of each other are tied."""
    tolerance = _urge(weight_solver, law.extensions, scale if scale > 0 else 1.0)
    for part in short_range(0, len(weight_solver.parts)):
        if weight_solver.parts[part, KIND] == STATION:
            pick_one(weight_solver, part, _best_of_station(weight_solver, law, part, x), ties, tolerance, rng, u)
        else:
            _solve_part(
                weight_solver, weight_solver.methods, weight_solver.pools, law, part, x, ties, tolerance, rng, u
            )


@inline
def _urge(weight_solver: MaxWeightSolver, extensions: Extensions | None, scale: float) -> float:
    """Make a busy server of a resource that cannot idle outweigh all other gains. Returns the tolerance for ties."""
    tolerance = TOLERANCE * scale
    if extensions is not None:
        bonus, first = scale, len(extensions.capacity)
        for j in range(len(weight_solver.gain) if len(extensions.non_idling.row) else 0):
            bonus += 2 * abs(weight_solver.gain[j]) * extensions.timers.servers[first + j]
        for j in extensions.non_idling.row:
            weight_solver.gain[j] += bonus
            tolerance = max(tolerance, 0.1 * TOLERANCE * bonus)
    return tolerance


@inline
def _best_of_station(weight_solver: MaxWeightSolver, law: Law, part: int, x: Array) -> float:
    best = 0.0
    for k in short_range(weight_solver.parts[part, FIRST], weight_solver.parts[part, LAST]):
        j = weight_solver.members[k]
        weight_solver.gain[j] -= 1e308 * (not covers(x, law.needs, j))
        best = weight_solver.gain[j] if weight_solver.gain[j] > best else best
    return best


@inline
def pick_one(
    weight_solver: MaxWeightSolver, part: int, best: float, ties: int, tolerance: float, rng: np.uint64, u: Array
) -> None:
    """The commonest part, a station whose activities exclude each other, with no branch to mispredict."""
    gain, members, first, last = (
        weight_solver.gain,
        weight_solver.members,
        weight_solver.parts[part, FIRST],
        weight_solver.parts[part, LAST],
    )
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
    weight_solver: MaxWeightSolver,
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
    gain, activities = (
        weight_solver.gain,
        weight_solver.members[weight_solver.parts[part, FIRST] : weight_solver.parts[part, LAST]],
    )
    for j in activities:
        u[j] = 0
        gain[j] = -np.inf if blocked(law, x, j) else gain[j]
        if (
            weight_solver.parts[part, FIRST_ROW] == weight_solver.parts[part, LAST_ROW]
        ):  # without a table, ties are nudged apart
            gain[j] += tolerance * (-1 if ties == IDLE else 1 if ties == SERVE else 2 * uniform(rng, j) - 1)
    if pools is not None:  # noqa: SIM102 (only a test on its own is compiled away)
        if weight_solver.parts[part, KIND] == POOL:
            staff(pools, law, activities, x, gain, tolerance, u)
            return
    if methods is not None:
        first_row, last_row = signed(weight_solver.parts[part, FIRST_ROW]), signed(weight_solver.parts[part, LAST_ROW])
        first_input, last_input = (
            signed(weight_solver.parts[part, FIRST_INPUT]),
            signed(weight_solver.parts[part, LAST_INPUT]),
        )
        if first_input < last_input:
            match(methods.matching, first_input, last_input, x, gain)
        if first_row < last_row:
            contended = weight_solver.parts[part, CONTENDED] != 0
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
