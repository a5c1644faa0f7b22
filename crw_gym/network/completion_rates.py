"""How fast each activity can work in the fluid model, given the observed modes and the shifts."""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.network.structure import NetworkStructure
from crw_gym.network.timing import Timing
from crw_gym.network.tokens import Tokens


class ActivityRates(NamedTuple):
    """The completions per slot and server of all l activities, and the shifts that could not be folded into them."""

    mean: Array  # (l,)
    factors: list[dict[int, Array]]  # as in `CompletionRates`
    shifts: dict[int, tuple[int, Array]]  # as in `Flows`


def activity_rates(tokens: Tokens) -> ActivityRates:
    """Work out the rates of `tokens.network`.

    A pool whose activities need nothing else is the same to a fluid as one that is always fully staffed, and whose
    servers work at the share of the rate that is on duty. Any other pool keeps its shifts, and only the states in
    which nobody is on duty become a factor of its rates.
    """
    network, mean = tokens.network, tokens.mean_completions.copy()
    factors, shifts = [_factors(network, timing) for timing in tokens.timings], {}
    needs_more = (network.sparse_C.sum(axis=0) > 1) | (tokens.as_resources[0].sum(axis=0) > 0)
    for r, (mode, values) in network.shifts.items():
        members, on_duty = network.sparse_C[[r]].nonzero()[1].tolist(), np.array(values)
        share, alone = on_duty / on_duty.max(), not needs_more[members].any()
        if alone and not any(factors[j] for j in members):  # with constant rates, only the mean staffing matters
            mean[members] *= network.modes[mode].chances @ share
            continue
        if not alone and on_duty.max() > 1:
            shifts[r], share = (mode, on_duty), on_duty > 0
        for j in members:
            own = factors[j] or {mode: mean[j]}
            factors[j] = own | {mode: own.get(mode, 1.0) * share}
            mean[j] = np.prod([network.modes[k].chances @ factor for k, factor in factors[j].items()])
    return ActivityRates(mean, factors, shifts)


def _factors(network: NetworkStructure, timing: Timing) -> dict[int, Array]:
    """Return `{observed mode: a factor per state}`, whose product is an activity's completions per slot.

    A policy cannot react to a hidden mode, so that counts with its mean. Constants go into the first factor.
    """
    factors, scale = dict[int, Array](), 1 / network.event_rate
    for value in (timing.rate, timing.sizes):
        if len(set(value.values)) > 1 and network.modes[value.mode].observed:
            factors[value.mode] = factors.get(value.mode, 1) * np.array(value.values)
        else:
            scale *= value.mean(network.modes)
    return {mode: factor * (1 if k else scale) for k, (mode, factor) in enumerate(factors.items())}


def overtime(network: NetworkStructure) -> float:
    """An upper bound on the work that held servers do after their shifts, as a share of the work that is scheduled.

    Each server that goes off duty is taken to finish the slowest service of its resource.
    """
    most = 0.0
    for r, servers in network.shifts.items():
        members = network.sparse_C[[r]].nonzero()[1]
        timings = [network.service_timings[j] for j in members[network.is_held[members]]]
        mode, on_duty = network.modes[servers.mode], np.array(servers.values)
        if mode.kind == "cycle":
            leaving = np.maximum(on_duty - np.roll(on_duty, -1), 0).sum() / mode.lengths.sum()
        else:
            moves = mode.moves if mode.kind == "moves" else mode.chances
            leaving = mode.chances @ (moves * np.maximum(on_duty[:, None] - on_duty, 0)).sum(axis=1)
        slowest = max((max(t.mix) / max(min(t.rate.values), 1e-12) for t in timings), default=0)
        most = max(most, leaving * slowest / max(servers.mean(network.modes), 1e-12))
    return most


def is_bound_by_held_servers(network: NetworkStructure) -> bool:
    """Whether a held server can outlast its shift or a good state of a mode, which the fluid model leaves out."""
    timings = [network.service_timings[j] for j in np.flatnonzero(network.is_held)]
    return overtime(network) > 0 or any(_factors(network, timing) for timing in timings)
