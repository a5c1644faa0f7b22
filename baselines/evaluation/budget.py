"""What `steady_state` can afford: its budget of slots, the length and the samples of a round, and the size of a fit."""

import math
import time

import numpy as np

from baselines.evaluation.trace import BLOCKS, period
from baselines.evaluation.value_function import MAX_STATE_SIZE, make_increments
from crw_gym import Network
from crw_gym.env.model import Model

_MAX_BUDGET = {"fused": 8 * 10**8, "batched": 10**7, "wrapped": 4 * 10**6}  # slots of all replications
_MAX_ENTRIES = 2**27  # the most numbers in one round's sampled states and controls


class Budget:
    """The slots that each replication may still run, within a deadline of `time.monotonic` that may be infinite."""

    def __init__(self, slots: int, deadline: float) -> None:
        self.spent, self._slots, self._last_length = 0, slots, 0
        self.shortest = 0  # the least length of a further round
        self._began = time.monotonic()  # when the last round began
        self.deadline = deadline

    def _left(self) -> float:
        """Returns the slots per replication that are left, going by the last round's speed if there is a deadline."""
        now = time.monotonic()
        if now >= self.deadline:
            return 0
        if self.spent == self._last_length:  # the first round had to load the kernels, so its speed says nothing
            return self._slots - self.spent
        speed = self._last_length / max(now - self._began, 1e-6)
        return min(self._slots - self.spent, 0.6 * speed * (self.deadline - now))  # leave time for a fit

    @property
    def over(self) -> bool:
        """Whether there is no room for another round."""
        return self._left() < self.shortest

    def grant(self, wanted: int) -> tuple[int, int]:
        """Starts a round, and returns the length that it should have and the most that it may have.

        If too little would be left for a further round, this one takes all that remains.
        """
        left = int(max(self._left(), self.shortest, 1))
        self._began = time.monotonic()
        further = self.shortest if self.shortest < self._last_length else wanted
        return wanted if left >= wanted + further else left, left

    def spend(self, slots: int, shortest: int) -> None:
        self.spent, self._last_length, self.shortest = self.spent + slots, slots, shortest


def _work(network: Network) -> int:
    """Returns the relative time that a slot takes to simulate. One with a single event is cheaper, and tells less."""
    return (network.num_queues + network.num_activities) * (1 if network.events == "exclusive" else 12)


def affordable_terms(network: Network, slots: int) -> int:
    """Returns the number of value-function terms to fit to a round of that many slots in all.

    The time of a fit grows as the square of that number, and is thus kept in proportion to that of the simulation.
    Under independent events queues are often nearly empty, so each pair needs the products of its saturating features.
    """
    pairs = min(2 * network.num_queues**2, 800) if network.events == "independent" else 0
    return max(100 + math.isqrt(slots * _work(network)) // 40, pairs)


def affordable_slots(network: Network, kind: str) -> int:
    """Returns the slots that take a compiled policy about a minute of one core, up to the most for this kind of run."""
    size = network.num_queues + network.num_activities + int(network.is_held.sum())
    if network.events == "independent":
        slots = 2 * 10**9 // (3 * size)
    elif (network.servers > 1).any():  # a pool is decided anew after nearly every event
        slots = 3 * 10**9 // size
    else:
        slots = 5 * 10**10 // size
    return min(slots, _MAX_BUDGET[kind])


def default_budget(network: Network, kind: str) -> int:
    """Returns the total slots that `steady_state` may spend on a "fused", "batched" or "wrapped" run."""
    slots = affordable_slots(network, kind)
    return int(np.clip(400 * period(network), slots, 10 * slots))  # room for ten cycles in each replication


def shortest_extension(network: Network, length: int, every: int) -> int:
    """Returns the fewest slots by which to extend an estimate of that length, which sampled one slot in `every`.

    Fewer would not repay the time of a further fit, or would lack the samples or the whole cycles that a trace needs.
    """
    return max(length // 8, 2 * BLOCKS * every, 4 * period(network))


def _slots_per_entry(model: Model) -> float:
    """Returns the slots that can be simulated in the time of one drift, for each entry of a state and a control."""
    network, extensions = model.network, model.law().extensions
    if network.events == "independent":
        return 0.1
    if model.num_held:  # held servers need a decision in nearly every slot
        return 0.4
    return 4 if extensions and (extensions.timers.progress >= 0).any() else 1.4


def length_and_stride(model: Model, kind: str, n: int, wanted: int, most: int) -> tuple[int, int]:
    """Returns a round's length, near `wanted` and within `most`, and the slots between its samples, or 0 for none.

    The stride makes the drifts of the n replications' samples take about as long to compute as the simulation. The
    length holds whole cycles of the modes, and the stride has no factor in common with any period, so that each phase
    is sampled alike.
    """
    network, size = model.network, model.state_size + model.network.num_activities
    spacing = (4 + size * _slots_per_entry(model)) / (1 if kind == "fused" else 16)
    spacing = np.clip(n * wanted * size / 600_000, spacing / 4, spacing)  # closer in a short round, for its rare states
    # Where the drift is about as quick as the slot, the noise that it leaves is mostly that of single slots.
    dense = network.events == "independent" and make_increments(model) is not None
    spacing = 1 if dense else spacing
    samples = min(_MAX_ENTRIES // size, 2**21 if kind == "fused" and not dense else 2**23)
    every, cycle = max(int(spacing), n * wanted // samples + 1), period(network)
    while math.gcd(every, cycle * math.lcm(*network.stages.tolist(), *network.arrival_stages.tolist())) > 1:
        every += 1
    if model.state_size > MAX_STATE_SIZE or BLOCKS * every > wanted:
        every = 0
    if cycle > 2 * wanted or 4 * cycle > most:  # too short for whole cycles, so it can only be a warm-up
        return wanted, 0
    whole = 4 * cycle if cycle > 1 else 1
    step = every or 1
    # A long cycle may be overshot by less than a stride, as a common multiple would take too long.
    unit = whole * step if whole * step <= min(max(wanted, 3_000 * step), most) else whole
    length = unit * min(max(round(wanted / unit), 1), most // unit)
    return length + -length % step, every
