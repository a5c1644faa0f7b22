"""Shifts and non-preemptive service: which servers are present, and which are held by a packet in service.

The servers that are present are a row of x, which activities claim as they claim packets. A control is chosen for the
free servers alone, between the calls `set_aside_held` and `restore_held`. So the code that chooses a control needs to
know nothing of either feature. `Staffing` describes the arrays, x is the state and u the (l,) control.
"""

from crw_gym.checks import Array
from crw_gym.jit import Sparse, column, inline, short_range, signed
from crw_gym.law.state import Extensions, Law, Staffing


@inline
def held_servers(extensions: Extensions | None, x: Array, j: int) -> int:
    """The servers of activity j that are in the middle of a service which cannot be interrupted."""
    if extensions is None:
        return 0
    return x[extensions.staffing.held_at[j]] if extensions.staffing.held_at[j] >= 0 else 0


@inline
def count_present(staffing: Staffing, x: Array) -> None:
    """Update the entries of x that hold the servers that are present, from the modes and the held servers."""
    for k in short_range(0, len(staffing.shift_mode)):
        shift, held = x[staffing.shift_mode[k]] if staffing.shift_mode[k] >= 0 else 0, 0
        for entry in column(staffing.holders, k):
            held += x[staffing.holders.row[entry]]
        x[staffing.first_present + k] = max(staffing.on_duty.value[signed(staffing.on_duty.start[k]) + shift], held)


@inline
def hold(staffing: Staffing, x: Array, u: Array) -> None:
    """Start the services of u: each of its servers that cannot be interrupted is held from now on."""
    for n in short_range(0, len(staffing.activities)):
        x[staffing.first_held + n] = u[staffing.activities[n]]


@inline
def reserved_room(staffing: Staffing, x: Array, i: int) -> int:
    """The places in queue i that are kept free for the packets of held servers, and that no arrival may take."""
    places = 0
    for k in column(staffing.reserved, i):
        places += staffing.reserved.value[k] * x[staffing.reserved.row[k]]
    return places


@inline
def add_held(staffing: Staffing, x: Array, amounts: Sparse, sign: int) -> None:
    """Add to x, or subtract with `sign` -1, the column of `amounts` of each held server's activity."""
    for n in short_range(0, len(staffing.activities)):
        for k in column(amounts, staffing.activities[n]):
            x[amounts.row[k]] += sign * x[staffing.first_held + n] * amounts.value[k]


@inline
def add_held_needs(law: Law, extensions: Extensions | None, x: Array, sign: int) -> None:
    """Take out of x (`sign` -1), or put back, the packets, the room and the servers that the held servers use."""
    if extensions is not None:
        add_held(extensions.staffing, x, law.needs, sign)


@inline
def set_aside_held(law: Law, extensions: Extensions | None, x: Array, u: Array) -> None:
    """Take the held servers out of u, and their packets, room and servers out of x, until `restore_held`."""
    add_held_needs(law, extensions, x, -1)
    if extensions is not None:
        staffing = extensions.staffing
        for n in short_range(0, len(staffing.activities)):
            u[staffing.activities[n]] = max(u[staffing.activities[n]] - x[staffing.first_held + n], 0)


@inline
def restore_held(law: Law, extensions: Extensions | None, x: Array, u: Array) -> None:
    """Give x back what `set_aside_held` took, and add the held servers to u, which is a control of the free ones."""
    add_held_needs(law, extensions, x, 1)
    if extensions is not None:
        staffing = extensions.staffing
        for n in short_range(0, len(staffing.activities)):
            u[staffing.activities[n]] += x[staffing.first_held + n]


@inline
def read_held(law: Law, extensions: Extensions, shown: Array, first: int, x: Array) -> bool:
    """Copy the held servers from the observation `shown`, where they begin at `first`, and say if they are possible.

    The rest of x must be filled in already.
    """
    staffing, valid = extensions.staffing, True
    for n in short_range(0, len(staffing.activities)):
        servers = shown[first + n]
        valid &= 0 <= servers <= extensions.timers.servers[law.num_queues + staffing.activities[n]]
        x[staffing.first_held + n] = signed(servers) if valid else 0
        valid &= x[staffing.first_held + n] == servers
    count_present(staffing, x)
    for k in short_range(0, len(staffing.shift_mode)):
        valid &= x[staffing.first_present + k] <= staffing.most[k]
    add_held(staffing, x, law.needs, -1)
    for row in short_range(0, len(law.left) if len(staffing.activities) else 0):
        valid &= x[row] >= 0
    add_held(staffing, x, law.needs, 1)
    return valid
