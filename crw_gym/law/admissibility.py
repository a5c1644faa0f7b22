"""Which controls are admissible in a state, and what becomes of a control that is not.

A control u is admissible in state x if each running server has the packets and the room that it needs (`law.needs`),
the activities together claim no more than there is (`law.claims @ u <= x`), and no non-idling resource leaves a server
idle that could work. It also keeps every held server at work (see `staffing.py`). The limit Cu <= servers is up to the
caller.

`admit` is the entry point. x is a (state size,) int64 state, u an (l,) control, and `amounts` a sparse matrix with one
column per activity.
"""

from crw_gym.checks import Array
from crw_gym.jit import Sparse, column, inline, short_range
from crw_gym.law.staffing import restore_held, set_aside_held
from crw_gym.law.state import Extensions, Law


@inline
def covers(x: Array, amounts: Sparse, j: int) -> bool:
    """Whether x is at least column j of `amounts`, in every row."""
    enough = True
    for k in column(amounts, j):
        enough &= x[amounts.row[k]] >= amounts.value[k]
    return enough


@inline
def allowance(x: Array, amounts: Sparse, j: int, wanted: int) -> int:
    """The largest n, up to `wanted`, for which x is at least n times column j of `amounts`."""
    for k in column(amounts, j):
        have, amount = x[amounts.row[k]], amounts.value[k]
        if amount > 0 and have < amount * wanted:
            wanted = have // amount if have > 0 else 0
    return wanted


@inline
def add(x: Array, amounts: Sparse, j: int, times: int) -> None:
    """Add `times` times column j of `amounts` to x, in place."""
    for k in column(amounts, j):
        x[amounts.row[k]] += times * amounts.value[k]


@inline
def blocked(law: Law, x: Array, j: int) -> bool:
    """Whether activity j lacks packets or room even on its own, so that no admissible control runs it.

    Under a law that relays packets within a slot, another activity could supply them, so this is never true.
    """
    return not law.relays and not covers(x, law.needs, j)


@inline
def open_claims(law: Law, x: Array) -> None:
    """Begin a round of calls of `claim`: set `law.left` to all the packets and all the room in x."""
    for i in short_range(0, len(law.left)):
        law.left[i] = x[i]


@inline
def claim(law: Law, extensions: Extensions | None, x: Array, j: int, running: int, wanted: int) -> int:
    """Start up to `wanted` more servers of activity j, beyond those `running`, and return how many can start.

    Their packets and room are subtracted from `law.left`, so that later calls cannot claim them again.
    """
    if extensions is None:
        wanted = 0 if blocked(law, x, j) or not covers(law.left, law.claims, j) else 1
    else:
        if not law.relays:
            wanted = allowance(x, law.needs, j, running + wanted) - running
        wanted = allowance(law.left, law.claims, j, wanted)
    add(law.left, law.claims, j, -wanted)
    return wanted


@inline
def admit(law: Law, x: Array, u: Array) -> None:
    """Make the control u admissible in state x, in place. An admissible control stays as it is.

    Held servers run in any case. The others claim packets in index order, and those that find too few stay idle.
    Non-idling resources claim first, and their spare servers take the first of their activities that can start.
    """
    set_aside_held(law, law.extensions, x, u)
    _admit(law, law.extensions, x, u)
    restore_held(law, law.extensions, x, u)


@inline
def _admit(law: Law, extensions: Extensions | None, x: Array, u: Array) -> None:
    """The body of `admit`. With `extensions` as an argument, Numba leaves out the branches that None rules out."""
    must_claim = True
    if law.relays:  # a later activity may feed an earlier one, so first try u as a whole
        open_claims(law, x)
        for j in short_range(0, len(u)):
            add(law.left, law.claims, j, -u[j])
        must_claim = False
        for i in short_range(0, len(law.left)):
            must_claim |= law.left[i] < 0
    if must_claim and len(law.claims.row):
        open_claims(law, x)
    if extensions is not None:
        _admit_non_idling(law, extensions, x, u, must_claim)
    for j in short_range(0, len(u) if must_claim else 0):
        if extensions is not None:  # noqa: SIM102 (Numba removes a test for None only if it stands alone)
            if law.started[j] < 0:  # `_admit_non_idling` has settled this activity
                continue
        if u[j]:
            u[j] = claim(law, extensions, x, j, 0, u[j])


@inline
def _admit_non_idling(law: Law, extensions: Extensions, x: Array, u: Array, must_claim: bool) -> None:
    """Settle the activities of the non-idling resources, and mark them with -1 in `law.started`.

    The servers that u asks for claim first, unless `must_claim` is false because u has been claimed as a whole. Then
    each resource puts its spare servers to work.
    """
    non_idling = extensions.non_idling
    for j in short_range(0, len(u)):
        law.started[j] = 0
    for j in non_idling.row:
        law.started[j] = -1
        if must_claim and u[j]:
            u[j] = claim(law, extensions, x, j, 0, u[j])
    for r in short_range(0, len(non_idling.start) - 1):
        spare = non_idling.value[non_idling.start[r]]
        for k in column(non_idling, r):
            spare -= u[non_idling.row[k]]
        for k in column(non_idling, r):
            if spare > 0:
                j = non_idling.row[k]
                extra = claim(law, extensions, x, j, u[j], spare)
                u[j], spare = u[j] + extra, spare - extra
