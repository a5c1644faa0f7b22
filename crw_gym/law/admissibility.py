"""Which controls are admissible, and what becomes of one that is not."""

from crw_gym.checks import Array
from crw_gym.jit import Sparse, column, inline, short_range
from crw_gym.law.state import Extensions, Law


@inline
def covers(x: Array, amounts: Sparse, j: int) -> bool:
    """Whether x holds the packets in column j."""
    enough = True
    for k in column(amounts, j):
        enough &= x[amounts.row[k]] >= amounts.value[k]
    return enough


@inline
def allowance(x: Array, amounts: Sparse, j: int, wanted: int) -> int:
    """How many times x holds column j, up to `wanted`."""
    for k in column(amounts, j):
        have, amount = x[amounts.row[k]], amounts.value[k]
        if amount > 0 and have < amount * wanted:
            wanted = have // amount if have > 0 else 0
    return wanted


@inline
def add(x: Array, amounts: Sparse, j: int, times: int) -> None:
    """x += times * column j."""
    for k in column(amounts, j):
        x[amounts.row[k]] += times * amounts.value[k]


@inline
def blocked(law: Law, x: Array, j: int) -> bool:
    """Whether no admissible control runs activity j."""
    return not law.relays and not covers(x, law.needs, j)


@inline
def open_claims(law: Law, x: Array) -> None:
    """Put all packets and all room up for claim."""
    for i in short_range(0, len(law.left)):
        law.left[i] = x[i]


@inline
def claim(law: Law, extensions: Extensions | None, x: Array, j: int, running: int, wanted: int) -> int:
    """Start up to `wanted` further servers of activity j on what is in `law.left`. Returns how many start."""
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
    """Make u admissible: its activities claim packets in index order, and those that find too few idle.

    Resources that cannot idle claim first, and their spare servers take the first activity that can start.
    """
    _admit(law, law.extensions, x, u)


@inline
def _admit(law: Law, extensions: Extensions | None, x: Array, u: Array) -> None:
    short = True
    if law.relays:  # a later activity may feed an earlier one, so first try u as a whole
        open_claims(law, x)
        for j in short_range(0, len(u)):
            add(law.left, law.claims, j, -u[j])
        short = False
        for i in short_range(0, len(law.left)):
            short |= law.left[i] < 0
    if short and len(law.claims.row):
        open_claims(law, x)
    if extensions is not None:
        _keep_busy(law, extensions, x, u, short)
    for j in short_range(0, len(u) if short else 0):
        if extensions is not None:  # noqa: SIM102 (only a test on its own is compiled away)
            if law.started[j] < 0:
                continue
        if u[j]:
            u[j] = claim(law, extensions, x, j, 0, u[j])


@inline
def _keep_busy(law: Law, extensions: Extensions, x: Array, u: Array, unclaimed: bool) -> None:
    """Settle the activities of resources that cannot idle, and mark them with -1 in `law.started`."""
    non_idling = extensions.non_idling
    for j in short_range(0, len(u)):
        law.started[j] = 0
    for j in non_idling.row:
        law.started[j] = -1
        if unclaimed and u[j]:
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
