"""What the load depends on, as plain arrays, and the size of each flow."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array, Matrix

_MAX_CHANGES = 100_000  # of state, in the common period of several cycles
_SWEEPS = 60


class Table(NamedTuple):
    """The joint states of some modes, or a sample of them."""

    chances: Array  # (states,)
    rates: Array  # (states, activities)
    sampled: bool


class Speeds(NamedTuple):
    """The completions of each activity per slot and server, given the observed modes."""

    mean: Array  # (l,), all above 0
    factors: Sequence[Mapping[int, Array]]  # per activity, {mode: a number per state}; the rate is their product
    chances: Sequence[Array]  # per mode
    cycles: Mapping[int, Array]  # the lengths, for the modes that are cycles

    def modes(self, activities: Array) -> list[int]:
        return sorted({mode for j in activities for mode in self.factors[j]})

    def table(self, activities: Array, most: int) -> Table:
        """The rates of these activities in every joint state, or in a stratified sample of `most` states."""
        laws, exact = self._independent_laws(self.modes(activities))
        sizes = [len(chances) for chances, _ in laws]
        if listed := math.prod(sizes) <= most:
            chances, picks = np.ones(1), list[Array]()
            for law, _ in laws:
                picks = [np.repeat(pick, len(law)) for pick in picks] + [np.tile(np.arange(len(law)), len(chances))]
                chances = np.outer(chances, law).ravel()
        else:
            random, chances = np.random.default_rng(0), np.full(most, 1 / most)
            picks = [np.searchsorted(np.cumsum(law)[:-1], (random.permutation(most) + 0.5) / most) for law, _ in laws]
        states = {mode: at[pick] for (_, modes), pick in zip(laws, picks, strict=True) for mode, at in modes.items()}
        rates = np.tile(self.mean[activities], (len(chances), 1))
        for k, j in enumerate(activities):
            if self.factors[j]:
                seen = np.prod([factor[states[mode]] for mode, factor in self.factors[j].items()], axis=0)
                if listed:
                    rates[:, k] = seen
                elif seen.any():  # a sample is set right to the known mean
                    rates[:, k] *= seen / seen.mean()
        return Table(chances, rates, not (listed and exact))

    def _independent_laws(self, modes: list[int]) -> tuple[list[tuple[Array, dict[int, Array]]], bool]:
        """Chances, each with the states that they stand for. Cycles keep time together, and so make one law."""
        laws, cycles = [], {mode: self.cycles[mode] for mode in modes if mode in self.cycles}
        if together := _timetable(cycles) if len(cycles) > 1 else None:
            laws.append(together)
        for mode in (mode for mode in modes if not (together and mode in cycles)):
            possible = np.flatnonzero(self.chances[mode])
            laws.append((self.chances[mode][possible], {mode: possible}))
        return laws, bool(together) or len(cycles) < 2


def _timetable(cycles: Mapping[int, Array]) -> tuple[Array, dict[int, Array]] | None:
    """The joint law of several cycles over their common period, or None if that is too long."""
    exact = [[Fraction(length).limit_denominator(10**9) for length in lengths] for lengths in cycles.values()]
    tick = math.lcm(*(length.denominator for lengths in exact for length in lengths))
    ticks = [[int(length * tick) for length in lengths] for lengths in exact]
    period = math.lcm(*map(sum, ticks))
    if not 0 < period < 2**62 or sum(period // sum(lengths) * len(lengths) for lengths in ticks) > _MAX_CHANGES:
        return None
    ends = [np.cumsum(np.tile(lengths, period // sum(lengths))) for lengths in ticks]
    changes = np.unique(np.concatenate(ends))
    states = [np.searchsorted(end, changes) % len(lengths) for end, lengths in zip(ends, ticks, strict=True)]
    joint, which = np.unique(states, axis=1, return_inverse=True)
    return np.bincount(which.ravel(), np.diff(changes, prepend=0)) / period, dict(zip(cycles, joint, strict=True))


class Flows(NamedTuple):
    """A network as a fluid. An activity in no resource is a way to lose packets, which takes no time."""

    effects: Matrix  # (m, l) the mean change by one completion
    arrivals: Array  # (m,) per slot
    C: Matrix
    servers: Array
    dispatchers: Array  # (r,) bool: resources that run all the time, whatever ρ is
    speeds: Speeds
    most: Array  # (l,) a bound on each flow, or infinity

    def sizes(self, load: float) -> tuple[Array, Array, float]:
        """Rough sizes of the flow through each queue and each activity at about this load, and of the load.

        The solver's tolerances are absolute, so the program is written in these units. Start with an infinite load.
        """
        members, entries = self.C.tocoo(), self.effects.tocoo()
        i, j, amount, taken = entries.row, entries.col, abs(entries.data), entries.data < 0
        m, size = self.effects.shape
        full = -_largest(members.col, -self.servers[members.row], size, -np.inf) * self.speeds.mean
        forced = self.C.T @ self.dispatchers > 0
        limit = np.minimum(full * np.where(forced, 1, load), self.most)
        flow = np.where(forced, full, 0)
        for _ in range(_SWEEPS):  # downstream from the arrivals, and upstream where they do not reach
            level = np.maximum(self.arrivals, _largest(i, amount * flow[j] * ~taken, m))
            more = np.minimum(_largest(j, level[i] / amount * taken, size), limit)
            if not (more > 4 * flow).any():
                level = np.maximum(level, _largest(i, amount * flow[j], m))
                more = np.minimum(_largest(j, level[i] / amount, size), limit) * (flow == 0)
                if not more.any():
                    break
            flow = np.where(more > 4 * flow, more, flow)
        flow = np.where(flow > 0, flow, np.minimum(max(flow.max(initial=0), self.arrivals.max()), limit))
        for _ in range(_SWEEPS):  # no more can pass through a queue than comes in, or than goes out
            inflow = self.arrivals + np.bincount(i, amount * flow[j] * ~taken, m)
            through = np.minimum(inflow, np.bincount(i, amount * flow[j] * taken, m))
            level = np.maximum(np.where(through > 0, through, np.inf), self.arrivals)
            less = -_largest(j, -level[i] / amount, size, -np.inf)
            if not (smaller := (less < flow / 4) & (less > 1e-200)).any():
                break
            flow = np.where(smaller, less, flow)
        level = np.maximum(self.arrivals, _largest(i, amount * flow[j], m))
        guess = load if load < np.inf else (flow / full)[~forced].max(initial=0) or 1.0
        return np.where(level > 0, level, 1), flow, guess


def _largest(groups: Array, values: Array, size: int, start: float = 0.0) -> Array:
    result = np.full(size, start)
    np.maximum.at(result, groups, values)
    return result
