"""The transition probabilities of one slot, for the solver, the exact drift and the control variates.

They are not derived a second time. The law itself is run once for each combination of outcomes of its random samples,
which an `Enumeration` forces. To use this, make the law `enumerable`, allocate with `make_outcomes`, and call
`list_exactly` or `list_outcomes` in a kernel. x is a (state size,) state and u an admissible (l,) control.
"""

from typing import NamedTuple

import numpy as np

from crw_gym.checks import Array
from crw_gym.jit import Scratch, inline, scratch, subroutine
from crw_gym.law.distributions import END_FORCED, FIRST_FORCED, NUM_SAMPLES, Enumeration
from crw_gym.law.slot import advance
from crw_gym.law.state import Law

TOO_MANY = -1
_ALL_SAMPLES = 2**62


class Outcomes(NamedTuple):
    """Rows that `list_outcomes` fills. Row 0 is always "nothing happens", and other rows may repeat a state."""

    states: Array  # (limit + 2, state size) the next states
    weights: Array  # (limit + 2,) their weights, which sum to 1
    charges: Array  # (limit + 2,) what each outcome adds to the slot's cost
    arrivals: Array  # (limit + 2,) the packets that arrive
    losses: Array  # (limit + 2,) the packets that are lost
    sampled: Scratch  # for each sample of the slot, its outcome when none is forced
    sizes: Scratch  # for each sample, the number of its possible outcomes
    enumeration: Enumeration  # the same object as the law's
    least: float  # outcomes with a smaller probability are left out


def enumerable(law: Law) -> Law:
    """A copy of the law whose samples can be forced. Listing outcomes needs one, and each thread needs its own."""
    tables = law.alias_tables
    samples = len(tables.value) + len(tables.start) + law.num_queues  # an upper bound on the samples in a slot
    if law.extensions is not None:
        # A server with progress samples twice, and a multinomial split samples once per outcome of its table.
        timers = law.extensions.timers
        samples += 2 * int(timers.servers[timers.progress >= 0].sum())
        samples += (2 + int(np.diff(tables.start[1:]).max())) * len(timers.lead)
    enumeration = Enumeration(scratch(3), scratch(samples), scratch(samples), scratch(samples, np.float64))
    return law._replace(alias_tables=tables._replace(enumeration=enumeration))


def make_outcomes(law: Law, state_size: int, limit: int, least: float = 0.0) -> Outcomes:
    """Allocate rows for `limit` outcomes of an `enumerable` law. Those less probable than `least` will be left out."""
    enumeration = law.alias_tables.enumeration
    assert enumeration is not None
    size, samples = limit + 2, len(enumeration.outcome)
    weights, charges = np.zeros(size), np.zeros(size)
    arrivals, losses = np.zeros(size, np.int64), np.zeros(size, np.int64)
    states = np.zeros((size, state_size), np.int64)
    sampled, sizes = scratch(samples), scratch(samples)
    return Outcomes(states, weights, charges, arrivals, losses, sampled, sizes, enumeration, float(least))


@inline
def list_exactly(law: Law, x: Array, u: Array, out: Outcomes) -> int:
    """List every outcome of a slot in state x under the control u, with its probability as its weight.

    Returns the number of rows of `out` that it filled, or TOO_MANY if they do not fit.

    This is a depth-first search of the tree of samples. Each run of the law follows one path, and shows which samples
    lie on it, so samples that do not matter under u are never branched on.
    """
    enumeration, count = out.enumeration, _start_rows(x, out)
    enumeration.status[FIRST_FORCED], enumeration.status[END_FORCED] = 0, _ALL_SAMPLES
    while True:
        _run_slot(law, x, u, np.uint64(0), out, count)
        samples, chance, ways = enumeration.status[NUM_SAMPLES], 1.0, 1.0
        k = 0  # the path's probability is multiplied up until it ends, or until it is too small to matter
        while k < samples and chance >= out.least:
            chance, ways, k = chance * enumeration.chance[k], ways * enumeration.sizes[k], k + 1
        if chance >= out.least:
            count = _keep_row(x, out, count, chance)
        # Independent samples have `ways` combinations, so one path can already show that they will not fit.
        full = count == len(out.weights) or (out.least == 0 and ways > len(out.weights) and not law.exclusive)
        outcome, sizes = enumeration.outcome, enumeration.sizes
        # Backtrack to the last sample that has an untried outcome. Later ones return to 0, also for the next call.
        while samples > 0 and (full or samples > k or outcome[samples - 1] + 1 == sizes[samples - 1]):
            samples -= 1
            outcome[samples] = 0
        if samples == 0:
            return TOO_MANY if full else count
        outcome[samples - 1] += 1


@inline
def list_outcomes(law: Law, x: Array, u: Array, rng: np.uint64, out: Outcomes) -> int:
    """Fill rows of `out` whose weighted sum, of any function, is an unbiased estimate of its mean after one slot.

    Returns the number of rows. If all outcomes fit in `out`, the sum is exact. Otherwise row 1 is the outcome that
    `rng` gives, and the later rows, as far as there is room, are all that differ from it in a single sample. Each of
    those has the probability of its changed sample as its weight, and row 1 has the remainder, which may be negative.
    The only noise that is left is then that of interactions between samples.
    """
    count = list_exactly(law, x, u, out)
    if count != TOO_MANY:
        return count
    enumeration, count = out.enumeration, _start_rows(x, out)
    enumeration.status[FIRST_FORCED] = enumeration.status[END_FORCED] = 0
    _run_slot(law, x, u, rng, out, count)
    samples, count, room = enumeration.status[NUM_SAMPLES], count + 1, len(out.weights) - 2
    reach, out.weights[1] = samples, 1.0
    for k in range(samples):
        out.sampled[k], out.sizes[k] = enumeration.outcome[k], enumeration.sizes[k]
    for k in range(samples):
        room -= out.sizes[k] - 1
        enumeration.status[FIRST_FORCED], enumeration.status[END_FORCED] = k, k + 1
        for outcome in range(out.sizes[k] if room >= 0 else 0):
            if outcome != out.sampled[k]:
                enumeration.outcome[k] = outcome
                _run_slot(law, x, u, rng, out, count)
                out.weights[1] -= enumeration.chance[k]
                count = _keep_row(x, out, count, enumeration.chance[k])
                reach = max(reach, enumeration.status[NUM_SAMPLES])
    for k in range(reach):  # `list_exactly` expects to find zeros
        enumeration.outcome[k] = 0
    return count


@inline
def _start_rows(x: Array, out: Outcomes) -> int:
    """Make row 0 the outcome in which nothing happens, with no weight yet. Returns the next free row."""
    for i in range(len(x)):
        out.states[0, i] = x[i]
    out.weights[0] = 0.0
    return 1


@subroutine
def _run_slot(law: Law, x: Array, u: Array, rng: np.uint64, out: Outcomes, row: int) -> None:
    """Run the law for one slot from x, with the outcomes that are forced at present, and write the result to `row`."""
    next_state = out.states[row]
    for i in range(len(x)):
        next_state[i] = x[i]
    out.enumeration.status[NUM_SAMPLES] = 0
    out.arrivals[row], out.losses[row], out.charges[row] = advance(law, next_state, u, rng)


@inline
def _keep_row(x: Array, out: Outcomes, row: int, weight: float) -> int:
    """Give the row its weight, or give that to row 0 if nothing happened. Returns the next free row."""
    same = (out.arrivals[row] == 0) & (out.losses[row] == 0) & (out.charges[row] == 0)
    for i in range(len(x)):
        same &= out.states[row, i] == x[i]
    if same:
        out.weights[0] += weight
        return row
    out.weights[row] = weight
    return row + 1
