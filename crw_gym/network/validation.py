"""Refuses combinations of a network's arguments that have no meaning. Each argument has been checked alone before."""

import numpy as np

from crw_gym.checks import Array
from crw_gym.network.arguments import MAX_PACKETS, ROUNDING, Invalid
from crw_gym.network.structure import NetworkStructure
from crw_gym.network.timing import Timing

MAX_CYCLE = 10**9  # slots
MAX_STAGED_SERVERS = 1_000  # on an activity with stages or a mix, where each server has progress of its own


def check(network: NetworkStructure) -> None:
    """Raise `Invalid`, with the reason and the remedy, at the first combination that has no meaning."""
    _check_servers(network)
    if network.events == "exclusive":
        _check_rates(network)
    else:
        _check_service_chances(network)
        _check_arrival_chances(network)
    _check_cycles(network)
    _check_resources(network)
    for i, to in network.abandon_to.items():
        if i == to:
            message = f"Queue {network.queue_names[i]!r} abandons to itself, which changes nothing."
            raise Invalid(f"{message} Name another queue, or leave out `abandon_to`.", "abandon_to", i)
    if np.isfinite(network.capacity).any():
        _check_buffers(network)


def _first(mask: Array) -> int:
    """Return the index of the first True, or -1 if there is none."""
    return int(mask.argmax()) if mask.any() else -1


def _check_rates(network: NetworkStructure) -> None:
    """Check what exclusive events require: uniformisation needs a finite sum of all rates."""
    if network.arrivals == "poisson":
        raise Invalid(
            "arrivals='poisson' needs events='independent'. Exclusive events bring one packet at a "
            "time, which is already a Poisson process in continuous time: leave `arrivals` out.",
            "arrivals",
        )
    if (i := _first((network.abandonment > 0) & np.isinf(network.capacity))) >= 0:
        raise Invalid(
            f"Queue {network.queue_names[i]!r} has abandonment but no capacity. Under exclusive events the sum of all "
            "rates must be finite: give it a capacity that it seldom reaches.",
            "abandonment",
            i,
        )
    if not 0 < network.event_rate < np.inf:
        raise Invalid(f"The rates sum to {network.event_rate}; the sum must be finite and above 0.", "events")


def _check_service_chances(network: NetworkStructure) -> None:
    for j, timing in enumerate(network.service_timings):
        label = f"service_rates[{j}] ({network.activity_names[j]})"
        if (rate := max(timing.rate.values)) > 1:
            raise _not_a_probability(label, rate, "service_rates", j)
        _check_stages(timing, label, "service_rates", j)
        if network.most_servers[j] > 1 and timing.largest_batch > 1 and len(network.routing.get(j, ())) > 1:
            raise Invalid(
                f"A pool carries batches of {network.activity_names[j]!r} and routes them at random. Those of one slot "
                "could not be told apart: use exclusive events, or a queue between the batch and the routing.",
                "batches",
                j,
            )


def _check_arrival_chances(network: NetworkStructure) -> None:
    most = 1 if network.arrivals == "bernoulli" else MAX_PACKETS
    for i, timing in enumerate(network.arrival_timings):
        label = f"arrival_rates[{i}] ({network.queue_names[i]})"
        if (rate := max(timing.rate.values)) > most:
            remedy = "Lower it, or use arrivals='poisson'." if most == 1 else "Lower it."
            message = f"{label} is {rate}, but {network.arrivals} arrivals allow at most {most} per slot. {remedy}"
            raise Invalid(message, "arrival_rates", i)
        if network.arrivals == "poisson" and not timing.memoryless:
            keyword = "arrival_stages" if timing.stages > 1 else "arrival_mix"
            raise Invalid(
                f"{keyword}[{i}] ({network.queue_names[i]}) shapes the gaps between arrivals, but Poisson arrivals "
                "are counted per slot and have none. Use Bernoulli arrivals, or exclusive events.",
                keyword,
                i,
            )
        _check_stages(timing, label, "arrival_rates", i)
    if (k := _first(network.abandonment > 1)) >= 0:
        label = f"abandonment[{k}] ({network.queue_names[k]})"
        raise _not_a_probability(label, network.abandonment[k], "abandonment", k)


def _not_a_probability(label: str, rate: float, *place: str | int) -> Invalid:
    remedy = "Use at most 1, or events='exclusive' for rates."
    return Invalid(f"{label} is {rate}, but it is a probability per slot. {remedy}", *place)


def _check_stages(timing: Timing, label: str, *place: str | int) -> None:
    """Check that no stage would have to end with a probability above 1 per slot."""
    if not timing.memoryless and timing.peak > 1 + ROUNDING:
        raise Invalid(
            f"{label} is {max(timing.rate.values):g}, so its fastest stage would end with chance {timing.peak:.6g} in "
            f"a slot (rate × stages / least multiple). Use a rate of at most {min(timing.mix) / timing.stages:.6g}, "
            "or events='exclusive'.",
            *place,
        )


def _check_cycles(network: NetworkStructure) -> None:
    for mode in (mode for mode in network.modes if mode.kind == "cycle"):
        slots = mode.lengths * network.event_rate
        key = "length" if mode.in_periods else "cycle"
        if slots.min() < 1 - ROUNDING:
            state = mode.states[slots.argmin()]
            raise Invalid(
                f"The state {state!r} of the mode {mode.name!r} lasts {mode.lengths.min():g}, which is less than one "
                f"slot. Make it at least {1 / network.event_rate:.6g}, one over the sum of all rates.",
                *("modes", mode.name, key, *([] if mode.in_periods else [state])),
            )
        if slots.sum() > MAX_CYCLE:
            message = f"The cycle {mode.name!r} lasts {slots.sum():.6g} slots, and the limit is {MAX_CYCLE:,}."
            raise Invalid(f"{message} Shorten it.", "modes", mode.name, key)


def _check_servers(network: NetworkStructure) -> None:
    names = network.resource_names
    if (r := _first(network.servers == 0)) >= 0:
        raise Invalid(f"servers[{r}] ({names[r]}) must be at least 1 at some time, but is always 0.", "servers", r)
    for r, servers in network.shifts.items():
        if not (mode := network.modes[servers.mode]).observed:
            raise Invalid(
                f"The servers of {names[r]!r} depend on the hidden mode {mode.name!r}, but an agent must know how many "
                "servers it has. Make the mode observed, or let the service rates depend on it instead.",
                "servers",
                r,
            )
    for r in network.dispatchers:
        reason = f"Resource {names[r]!r} routes arrivals, as it cannot idle and takes from no queue."
        if r in network.shifts:
            raise Invalid(f"{reason} It has no shifts: let its rates depend on the mode instead.", "servers", r)
        if not network.preemptive[r]:
            raise Invalid(f"{reason} It has no service to interrupt: leave out `preemptive`.", "preemptive", r)


def _check_resources(network: NetworkStructure) -> None:
    rows, memberships = network.sparse_C.tocsr(), np.diff(network.sparse_C.indptr)
    for r in np.flatnonzero(~network.idle).tolist():
        name, members = network.resource_names[r], rows.indices[rows.indptr[r] : rows.indptr[r + 1]]
        if not len(members):
            raise Invalid(f"Resource {name!r} cannot idle, but has no activity to run. Give it one.", "idle", r)
        if len(shared := members[memberships[members] > 1]):
            raise Invalid(
                f"Resource {name!r} cannot idle, but its activity {network.activity_names[shared[0]]!r} also needs "
                "another resource, which may be busy. Let it idle, or list the activity here alone.",
                "idle",
                r,
            )
    for j in np.flatnonzero(network.most_servers > MAX_STAGED_SERVERS).tolist():
        if not (timing := network.service_timings[j]).memoryless:
            raise Invalid(
                f"Activity {network.activity_names[j]!r} has {network.most_servers[j]:,} servers. With stages or a mix "
                f"each keeps its own progress, and the limit is {MAX_STAGED_SERVERS:,}. Use fewer.",
                "stages" if timing.stages > 1 else "mix",
                j,
            )


def _check_buffers(network: NetworkStructure) -> None:
    names, capacity = network.queue_names, network.capacity
    if (i := _first(network.initial > capacity)) >= 0:
        excess = f"the initial length {network.initial[i]}, above its capacity of {capacity[i]:.0f}"
        raise Invalid(f"Queue {names[i]!r} has {excess}. Lower the one or raise the other.", "initial", i)
    for needs, what in ((network.takes.tocoo(), "packets from"), (network.room.tocoo(), "free places in")):
        if (k := _first(needs.data > capacity[needs.row])) >= 0:
            i, j = int(needs.row[k]), needs.col[k]
            raise Invalid(
                f"Activity {network.activity_names[j]!r} could never run: it needs {needs.data[k]} {what} queue "
                f"{names[i]!r}, whose capacity is {capacity[i]:.0f}. Raise the capacity to {needs.data[k]} or more.",
                "capacity",
                i,
            )
