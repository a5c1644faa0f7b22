"""The rare events that can be read from a network's description, each with the order of magnitude of its cost.

They are the rare states of modes, large batches of arrivals, long services and rare routes. Each is priced as a burst
of packets in the most expensive queue, which the spare capacity then works off. `rare_costs.py` uses them to widen the
confidence interval of a run that has seen few of them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.network.timing import Timing

_RARE_SHARE = 0.05  # a larger share of the time or of the packets is the network's ordinary behaviour
_RARE_RATE = 1e-3  # and so is an event that comes more often than this per slot
_MOST_QUEUES = 32  # a burst is priced in at most this many queues, the most expensive first


class Disturbance(NamedTuple):
    """One kind of rare event, with a name that can be shown to the user."""

    name: str
    rate: float  # occurrences per slot
    duration: float  # in slots
    price: float  # what one occurrence adds to the sum of the slots' costs


def disturbances(model: Model, mean_queues: Array) -> Iterator[Disturbance]:
    """Yields the network's rare events. `mean_queues` has the (m,) mean queue lengths, on top of which bursts come."""
    yield from _mode_states(model, mean_queues)
    yield from _batches_and_long_services(model, mean_queues)
    yield from _routes(model.network)


def holding_cost(model: Model, lengths: Array) -> float:
    """Returns the holding cost of (m,) queue lengths, or NaN if the user's cost function fails on them.

    A failure is no error, because the function need not be defined on states that the run never meets.
    """
    try:
        with np.errstate(all="ignore"):
            return float(model.costs_of(lengths[None])[0])
    except Exception:
        return math.nan


def _is_rare(share: float, rate: float) -> bool:
    return 0 < share < _RARE_SHARE and 0 < rate < _RARE_RATE


def _completion_rate(network: Network, j: int) -> float:
    """Returns a rough upper bound on the completions of activity j per slot."""
    return min(float(network.mean_completions[j] * network.most_servers[j]), network.inflow or math.inf)


def _mode_states(model: Model, mean_queues: Array) -> Iterator[Disturbance]:
    """Yields the rare states of modes. The burst is the extra arrivals and the missed services during one visit."""
    network = model.network
    for k, mode in enumerate(network.modes):
        if mode.kind == "cycle":  # a run holds whole cycles
            continue
        exits = mode.moves.sum(axis=1) / network.event_rate if mode.kind == "moves" else 1 - mode.chances
        for state in (s for s, share in enumerate(mode.chances) if _is_rare(share, share * exits[s])):
            arrivals = np.array([_rise(network, timing, k, state) for timing in network.arrival_timings])
            services = network.most_servers * [_rise(network, timing, k, state) for timing in network.service_timings]
            services += _extra_servers(network, k, state) * network.mean_completions
            surge = arrivals.clip(0).sum() + services[network.is_dispatched].clip(0).max(initial=0)
            stall = min(-services[~network.is_dispatched].clip(max=0).sum(), network.inflow or math.inf)
            duration = 1 / exits[state]
            charges = duration * network.event_rate * abs(network.activity_costs) @ abs(services)
            price = _burst_cost(model, mean_queues, duration * (surge + stall), duration) + charges
            name = f"the state {mode.states[state]!r} of {mode.name!r}"
            yield Disturbance(name, float(mode.chances[state] / duration), float(duration), float(price))


def _extra_servers(network: Network, mode: int, state: int) -> Array:
    """Returns (l,): by how many the servers on duty for each activity exceed their mean, in one state of a mode."""
    extra = np.zeros(len(network.servers))
    for r, servers in network.shifts.items():
        if servers.mode == mode:
            extra[r] = servers.values[state] - servers.mean(network.modes)
    return extra @ network.sparse_C


def _rise(network: Network, timing: Timing, mode: int, state: int) -> float:
    """Returns by how many packets per slot an arrival or service process exceeds its mean in one state of a mode."""
    if mode not in (timing.rate.mode, timing.batch.mode):
        return 0.0
    rate, size = (v.values[state] if v.mode == mode else v.mean(network.modes) for v in (timing.rate, timing.sizes))
    return (rate * size - timing.rate.mean(network.modes) * timing.mean_size(network.modes)) / network.event_rate


def _batches_and_long_services(model: Model, mean_queues: Array) -> Iterator[Disturbance]:
    """Yields the rare sizes of arrival batches, and the rare long services, during which packets pile up."""
    network = model.network
    for i, sizes in network.arrival_batch.items():
        for size, share in sizes.items():
            if _is_rare(share, rate := share * network.arrival_rates[i] / network.event_rate):
                name = f"large groups of arrivals at {network.queue_names[i]!r}"
                yield Disturbance(name, float(rate), 1, _burst_cost(model, mean_queues, size, 1))
    for j, multiples in network.mix.items():
        for multiple, share in multiples.items():
            if multiple > 1 and _is_rare(share, rate := share * _completion_rate(network, j)):
                duration = float(multiple * network.event_rate / network.service_rates[j])
                price = _burst_cost(model, mean_queues, duration * _completion_rate(network, j), duration)
                yield Disturbance(f"long services of {network.activity_names[j]!r}", rate, duration, price)


def _routes(network: Network) -> Iterator[Disturbance]:
    """Yields the rare routes. A packet on one costs its stay in the next queue, and the charge for leaving it."""
    for j, shares in network.routing.items():
        for i, share in shares.items():
            if i is not None and _is_rare(share, rate := share * _completion_rate(network, j)):
                takers = network.takes[[i]].toarray()[0] > 0
                stay = 1 / (network.mean_completions[takers].max(initial=0) or 1)
                charge = max(abs(network.activity_costs[takers]).max(initial=0), network.loss_cost[i])
                waiting = (network.costs[i] + network.waiting_cost[i]) * stay
                name = f"the route from {network.activity_names[j]!r} to {network.queue_names[i]!r}"
                yield Disturbance(name, rate, float(stay), float(waiting + charge * network.event_rate))


def _burst_cost(model: Model, mean_queues: Array, packets: float, duration: float) -> float:
    """Returns the holding and loss costs of a burst with a mean of `packets`, which builds up over `duration` slots."""
    network, usual = model.network, mean_queues.round().astype(np.int64)
    if not packets:
        return 0.0
    room = (network.capacity if network.inflow else np.minimum(network.capacity, network.initial.sum())) - usual
    # The packets per slot by which a backlog can be worked off, taken as at least about 5% of the inflow.
    spare = network.inflow * (1 / model.load - 1) if 0 < model.load < 0.95 else 0.05 * (network.inflow or 1)
    base, holding = holding_cost(model, usual), 0.0
    for i in np.argsort(-network.costs - network.waiting_cost, kind="stable")[:_MOST_QUEUES]:
        peak, added = usual.copy(), math.ceil(min(packets, max(room[i], 0), 2**30))
        peak[i] += added
        extra = abs(holding_cost(model, peak) - base) + network.waiting_cost[i] * added
        holding = max(holding, extra * (duration + added / spare))
    # The share of the burst that is lost: all if packets abandon, else the tail of an exponential size.
    overflow = np.where(network.abandonment > 0, 1, np.exp(-room.clip(0) / packets))
    return holding + packets * float((overflow * network.loss_cost).max()) * network.event_rate
