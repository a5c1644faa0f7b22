"""The input of the load's linear program: a network's fluid model, as plain arrays."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array, Matrix

_MAX_CHANGES = 100_000  # the most changes of state in the common period of several cycles
_SWEEPS = 60  # the most passes over the network when the sizes of its flows are estimated


class JointStates(NamedTuple):
    """The joint states of some modes, or a sample of them."""

    chances: Array  # (states,) the probability of each joint state
    rates: Array  # (states, activities) the completions per slot and server
    sampled: bool
    states: Mapping[int, Array]  # for each of the modes, its (states,) own state in each joint one


class CompletionRates(NamedTuple):
    """The completions of each activity per slot and server, given the observed modes."""

    mean: Array  # (l,), all above 0
    factors: Sequence[Mapping[int, Array]]  # per activity, {mode: a number per state}; the rate is their product
    chances: Sequence[Array]  # per mode, its stationary distribution
    cycles: Mapping[int, Array]  # the lengths, for the modes that are cycles

    def modes(self, activities: Array) -> list[int]:
        """List the observed modes on which the rates of these activities depend."""
        return sorted({mode for j in activities for mode in self.factors[j]})

    def joint_states(self, activities: Array, most: int) -> JointStates:
        """Return these activities' rates in every joint state of their modes, or in a stratified sample of `most`."""
        marginals, exact = self._independent_distributions(self.modes(activities))
        sizes = [len(chances) for chances, _ in marginals]
        if listed := math.prod(sizes) <= most:
            chances, picks = np.ones(1), list[Array]()
            for p, _ in marginals:
                picks = [np.repeat(pick, len(p)) for pick in picks] + [np.tile(np.arange(len(p)), len(chances))]
                chances = np.outer(chances, p).ravel()
        else:
            random, chances = np.random.default_rng(0), np.full(most, 1 / most)
            picks = [np.searchsorted(p.cumsum()[:-1], (random.permutation(most) + 0.5) / most) for p, _ in marginals]
        states = {k: at[pick] for (_, modes), pick in zip(marginals, picks, strict=True) for k, at in modes.items()}
        rates = np.tile(self.mean[activities], (len(chances), 1))
        for k, j in enumerate(activities):
            if self.factors[j]:
                seen = np.prod([factor[states[mode]] for mode, factor in self.factors[j].items()], axis=0)
                if listed:
                    rates[:, k] = seen
                elif seen.any():  # rescale the sample so that it has the known mean
                    rates[:, k] *= seen / seen.mean()
        return JointStates(chances, rates, not (listed and exact), states)

    def _independent_distributions(self, modes: list[int]) -> tuple[list[tuple[Array, dict[int, Array]]], bool]:
        """Factor the joint distribution of these modes into independent ones, and say whether that is exact.

        Each factor is its probabilities and `{mode: its state in each outcome}`. Cycles run on the same clock and so
        form one factor, unless their common period is too long.
        """
        independent, cycles = [], {mode: self.cycles[mode] for mode in modes if mode in self.cycles}
        if together := _joint_cycle(cycles) if len(cycles) > 1 else None:
            independent.append(together)
        for mode in (mode for mode in modes if not (together and mode in cycles)):
            possible = np.flatnonzero(self.chances[mode])
            independent.append((self.chances[mode][possible], {mode: possible}))
        return independent, bool(together) or len(cycles) < 2


def _joint_cycle(cycles: Mapping[int, Array]) -> tuple[Array, dict[int, Array]] | None:
    """Return the joint distribution of several cycles over their common period, or None if that is too long."""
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
    """A network's fluid model. An activity that is in no resource is a way to lose packets, and takes no time."""

    effects: Matrix  # (m, l) the mean change by one completion
    arrivals: Array  # (m,) per slot
    C: Matrix  # (r, l) the constituency matrix
    servers: Array  # (r,)
    dispatchers: Array  # (r,) bool: resources that run all the time, whatever ρ is
    rates: CompletionRates
    most: Array  # (l,) a bound on each flow, or infinity
    shifts: Mapping[int, tuple[int, Array]]  # for a row of C whose servers vary: its mode, and the servers by state

    def servers_in(self, table: JointStates, resources: Array) -> Array:
        """Return the (states, resources) servers of these rows of C, in each joint state of the modes.

        A row with nobody on duty gets one server, which does nothing, since the rates of its activities are then 0.
        """
        servers = np.tile(self.servers[resources], (len(table.chances), 1))
        for k, r in enumerate(resources.tolist()):
            if r in self.shifts:
                mode, on_duty = self.shifts[r]
                servers[:, k] = np.maximum(on_duty[table.states[mode]], 1)
        return servers

    def sizes(self, load: float) -> tuple[Array, Array, float]:
        """Estimate the flow through each queue (m,), the flow of each activity (l,) and the load, in order of
        magnitude.

        The solver's tolerances are absolute, so the program is written in these units. `load` is a guess at the load,
        or infinity if there is none yet.
        """
        members, entries = self.C.tocoo(), self.effects.tocoo()
        i, j, amount, taken = entries.row, entries.col, abs(entries.data), entries.data < 0
        m, size = self.effects.shape
        full = -_largest(members.col, -self.servers[members.row], size, -np.inf) * self.rates.mean
        forced = self.C.T @ self.dispatchers > 0
        limit = np.minimum(full * np.where(forced, 1, load), self.most)
        flow = np.where(forced, full, 0)
        for _ in range(_SWEEPS):  # downstream from the arrivals, and upstream where they do not reach
            level = np.maximum(self.arrivals, _largest(i, amount * flow[j] * ~taken, m))
            larger = np.minimum(_largest(j, level[i] / amount * taken, size), limit)
            if not (larger > 4 * flow).any():
                level = np.maximum(level, _largest(i, amount * flow[j], m))
                larger = np.minimum(_largest(j, level[i] / amount, size), limit) * (flow == 0)
                if not larger.any():
                    break
            flow = np.where(larger > 4 * flow, larger, flow)
        flow = np.where(flow > 0, flow, np.minimum(max(flow.max(initial=0), self.arrivals.max()), limit))
        for _ in range(_SWEEPS):  # no more can pass through a queue than comes in, or than goes out
            inflow = self.arrivals + np.bincount(i, amount * flow[j] * ~taken, m)
            through = np.minimum(inflow, np.bincount(i, amount * flow[j] * taken, m))
            level = np.maximum(np.where(through > 0, through, np.inf), self.arrivals)
            lower = -_largest(j, -level[i] / amount, size, -np.inf)
            if not (smaller := (lower < flow / 4) & (lower > 1e-200)).any():
                break
            flow = np.where(smaller, lower, flow)
        level = np.maximum(self.arrivals, _largest(i, amount * flow[j], m))
        guess = load if load < np.inf else (flow / full)[~forced].max(initial=0) or 1.0
        return np.where(level > 0, level, 1), flow, guess


def _largest(groups: Array, values: Array, size: int, start: float = 0.0) -> Array:
    """Return the largest of the values in each of `size` groups, and at least `start`."""
    result = np.full(size, start)
    np.maximum.at(result, groups, values)
    return result
