"""The kernel that finds the admissible control with the highest total gain, exactly and at any size.

An activity's gain is its weight in the MaxWeight objective: a control u scores `gain @ u`.
"""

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
from crw_gym.controls.pools import Pools, allocate
from crw_gym.controls.search import search
from crw_gym.controls.table import fits, switch_on
from crw_gym.jit import Index, column, inline, short_range, signed
from crw_gym.law.admissibility import blocked, covers
from crw_gym.law.distributions import uniform
from crw_gym.law.staffing import restore_held, set_aside_held
from crw_gym.law.state import Extensions, Law

TIES = ("idle", "serve", "random")
IDLE, SERVE, RANDOM = range(3)
TOLERANCE = 1e-12  # gains within this share of the largest weight are tied


@inline
def best_control(
    solver: MaxWeightSolver, law: Law, x: Array, ties: int, scale: float, rng: np.uint64, u: Array
) -> None:
    """Write to u the admissible control that maximises `solver.gain @ u`.

    Args:
        solver: The parts of the control set. The caller fills in `solver.gain`, of shape (l,), which is overwritten.
        law: The network's arrays, which say what each activity needs in order to run.
        x: The int64 state vector, which begins with the m queue lengths.
        ties: IDLE, SERVE or RANDOM: whether a tie goes to idling, to serving or to chance.
        scale: The size of the largest weight. Gains within `TOLERANCE * scale` of each other are tied.
        rng: The key of the random numbers that break ties.
        u: (l,) int32, which receives the number of servers on each activity.
    """
    tolerance = _favour_non_idling(solver, law.extensions, scale if scale > 0 else 1.0)
    set_aside_held(law, law.extensions, x, u)
    for part in short_range(0, len(solver.parts)):
        if solver.parts[part, KIND] == STATION:
            pick_one(solver, part, _best_of_station(solver, law, part, x), ties, tolerance, rng, u)
        else:
            _solve_part(solver, solver.methods, solver.pools, law, part, x, ties, tolerance, rng, u)
    restore_held(law, law.extensions, x, u)


@inline
def _favour_non_idling(solver: MaxWeightSolver, extensions: Extensions | None, scale: float) -> float:
    """Add to the activities of non-idling resources a bonus that outweighs all other gains together.

    Returns the tolerance for ties, which grows with the bonus because the rounding errors do.
    """
    tolerance = TOLERANCE * scale
    if extensions is not None:
        bonus, first = scale, len(extensions.capacity)
        for j in range(len(solver.gain) if len(extensions.non_idling.row) else 0):
            bonus += 2 * abs(solver.gain[j]) * extensions.timers.servers[first + j]
        for j in extensions.non_idling.row:
            solver.gain[j] += bonus
            tolerance = max(tolerance, 0.1 * TOLERANCE * bonus)
    return tolerance


@inline
def _best_of_station(solver: MaxWeightSolver, law: Law, part: int, x: Array) -> float:
    """Return the highest gain at a station, or 0 for idling. An activity that cannot start loses 1e308 of gain."""
    best = 0.0
    for k in short_range(solver.parts[part, FIRST], solver.parts[part, LAST]):
        j = solver.members[k]
        solver.gain[j] -= 1e308 * (not covers(x, law.needs, j))
        best = solver.gain[j] if solver.gain[j] > best else best
    return best


@inline
def pick_one(
    solver: MaxWeightSolver, part: int, best: float, ties: int, tolerance: float, rng: np.uint64, u: Array
) -> None:
    """Write to u the choice of a station, which runs at most one activity, given its highest gain `best`.

    Stations are the commonest kind of part, so the loops use arithmetic in place of branches that could be
    mispredicted.
    """
    gain, members = solver.gain, solver.members
    first, last = solver.parts[part, FIRST], solver.parts[part, LAST]
    # `skip` is how many of the activities that tie for best to pass over. At -1 none runs, and the station idles.
    skip = 0 if (ties == SERVE) | (best > tolerance) else -1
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
    solver: MaxWeightSolver,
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
    """Write to u the best control of a part that is not a station, by the method that `parts.py` chose for it.

    `methods` and `pools` are the solver's own. As separate arguments, they let Numba drop the code for one that is
    None.
    """
    if methods is None and pools is None:
        return
    gain, activities = solver.gain, solver.members[solver.parts[part, FIRST] : solver.parts[part, LAST]]
    first_row, last_row = signed(solver.parts[part, FIRST_ROW]), signed(solver.parts[part, LAST_ROW])
    for j in activities:
        u[j] = 0
        gain[j] = -np.inf if blocked(law, x, j) else gain[j]
        # Without a table, ties are broken by a small change to the gains.
        if first_row == last_row:
            gain[j] += tolerance * (-1 if ties == IDLE else 1 if ties == SERVE else 2 * uniform(rng, j) - 1)
    if pools is not None:  # noqa: SIM102 (only a test on its own is compiled away)
        if solver.parts[part, KIND] == POOL:
            allocate(pools, law, activities, x, gain, tolerance, u)
            return
    if methods is not None:
        first_input, last_input = signed(solver.parts[part, FIRST_INPUT]), signed(solver.parts[part, LAST_INPUT])
        if first_input < last_input:
            match(methods.matching, first_input, last_input, x, gain)
        if first_row < last_row:
            contended = solver.parts[part, CONTENDED] != 0
            for j in activities[: len(activities) * contended]:  # `fits` reads the claimed packets from `law.left`
                for k in column(law.claims, j):
                    law.left[law.claims.row[k]] = x[law.claims.row[k]]
            optimum = rule_out(methods.matching, first_input, last_input, gain, tolerance)
            lower = 0.0
            for j in activities[: len(activities) * (optimum > 0)]:
                methods.lower[j] = lower
                lower += max(gain[j], 0.0)
            count = _scan(methods, gain, law, first_row, last_row, contended, tolerance, optimum, ties == IDLE)
            switch_on(methods.table, _break_tie(methods, count, ties, rng, len(gain) + part), u)
        elif first_input < last_input:
            run_matching(methods.matching, first_input, last_input, u)
        else:
            search(methods.search, activities, x, gain, u)


@inline
def _scan(
    methods: Methods,
    gains: Array,
    law: Law,
    first: int,
    last: int,
    contended: bool,
    tolerance: float,
    optimum: float,
    one: bool,
) -> int:
    """Put the best admissible controls among a table's rows `first` to `last` in `methods.near`, in order.

    Returns how many there are. `contended` says whether the part's activities may compete for the same packets.
    `optimum` is the best gain if a matching has found it, and otherwise 0. If it is known, the scan passes over the
    controls that cannot be extended to reach it, and stops at the first that does if only `one` is wanted.
    """
    table, total, near = methods.table, methods.total, methods.near
    useless = -np.inf if law.relays else -tolerance  # a losing activity may relay a packet to a gainful one
    best = total[first] = 0.0
    near[0], count = first, 1
    k = first + 1
    while k < last:
        gain = gains[Index(table.activity[k])]
        if gain < useless:
            k = table.end[k]
            continue
        total[k] = total[Index(table.parent[k])] + gain
        if optimum > 0 and total[k] + methods.lower[Index(table.activity[k])] < 0.999 * optimum - 2 * tolerance:
            k = table.end[k]
            continue
        if total[k] >= best - tolerance and (not contended or fits(law, table, k)):
            best = max(best, total[k])
            near[count] = k
            count += 1
            if one and optimum > 0 and total[k] >= optimum - tolerance:
                best = max(best, optimum)
                break
        k += 1
    kept = 0
    for n in range(count):
        near[kept] = near[n]
        kept += total[near[n]] >= best - tolerance
    return kept


@inline
def _break_tie(methods: Methods, count: int, ties: int, rng: np.uint64, stream: int) -> int:
    """Return the table's row of one of the `count` tied controls: the first, a random one, or the busiest."""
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
