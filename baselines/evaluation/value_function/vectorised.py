"""The drifts of a basis with vector instructions, for a slot that is a sum of increments.

The method is that of `Basis.drifts`: changes are measured from one outcome of the slot, the origin, and each source in
turn runs through its other outcomes. But a source always moves the same features, so many states can take the same
steps side by side, each in its own lane. The last axis of the arrays here is that of the lanes, and every innermost
loop runs along it. Each lane sums one group of states. F is the number of features, and K that of the sources.
"""

from typing import NamedTuple

import numpy as np

from baselines.evaluation.value_function.features import LINEAR, SATURATING, feature_value
from baselines.evaluation.value_function.increments import Increments, sample_slot
from crw_gym.checks import Array, Matrix
from crw_gym.jit import Index, Sparse, column, inline, kernel, pack, short_range
from crw_gym.law.distributions import slot_rng
from crw_gym.law.state import CONTROL

LANES = 64


class _Terms(NamedTuple):
    """The features and their products. Feature 0 is the constant 1."""

    signals: Sparse  # column s has the weights of signal s on the state
    signal: Array  # (F,) the signal of each feature
    shape: Array  # (F,)
    knots: Array  # (F, 2)
    centre: Array  # (F,) what is subtracted from each feature
    shifts: Sparse  # (F, K) the change of each feature's signal for one count of each source
    term_of: Array  # (F, F) the term of two features, or the number of terms if their product is none
    factors: Array  # (terms, 2) the features of each term


class _Lanes(NamedTuple):
    """The scratch space."""

    state: Array  # (state size, lanes)
    origin: Array  # (state size, lanes)
    others: Array  # (2, other outcomes, lanes) see `sample_slot`
    levels: Array  # (signals, lanes)
    at_state: Array  # (F, lanes) the features
    at_origin: Array  # (F, lanes)
    first: Array  # (F, lanes) their mean change from the origin
    change: Array  # (F, lanes) their change under one outcome
    weighted: Array  # (lanes,) one of those changes, times its probability
    sums: Array  # (terms, lanes) the drifts so far


class VectorisedDrifts:
    """A function like `Basis.drifts`. The arguments are the sources, and then the basis as in `_Terms`."""

    def __init__(
        self,
        increments: Increments,
        signals: Matrix,
        signal: Array,
        shape: Array,
        knots: Array,
        centre: Array,
        term_of: Array,
    ) -> None:
        (count, size), self._size = signals.shape, int(term_of[0, 0])
        shifts = Sparse.of((signals @ increments.directions.matrix(size)).tocsr()[signal[1:]], np.float64)
        shifts = shifts._replace(row=shifts.row + Index(1))
        pairs = np.argwhere(np.triu(term_of < self._size))
        factors = pairs[np.argsort(term_of[*pairs.T])].astype(Index)
        terms = _Terms(
            Sparse.of(signals.T, np.float64), signal.astype(Index), shape, knots, centre, shifts, term_of, factors
        )
        shapes = [[size], [size], [2, increments.others[-1]], [count], *[[len(signal)]] * 4, [], [self._size]]
        lanes = _Lanes(*(np.zeros((*rows, LANES)) for rows in shapes))
        self._records = pack(increments), pack(terms), pack(lanes)

    def __call__(self, states: Array, controls: Array, groups: int, key: int) -> tuple[Array, Array]:
        x = np.ascontiguousarray(states, np.int64).reshape(groups, -1, states.shape[1])
        u = np.ascontiguousarray(controls, CONTROL).reshape(groups, -1, controls.shape[1])
        drifts = np.empty((self._size, groups))
        _sum_drifts(*self._records, x, u, key, drifts)
        return drifts, np.zeros(len(states))  # these networks charge for no event


@kernel
def _sum_drifts(
    increments: Increments, terms: _Terms, lanes: _Lanes, states: Array, controls: Array, key: int, out: Array
) -> None:
    """Writes the (terms, groups) sums of the drifts of (groups, T, state size) states under their controls."""
    for start in range(0, len(states), LANES):
        used = min(LANES, len(states) - start)
        _clear(lanes.sums)
        for t in range(states.shape[1]):
            _clear(lanes.others[0])
            _clear(lanes.others[1])
            for lane in short_range(0, used):
                x, rng = states[start + lane, t], slot_rng(key, (start + lane) * states.shape[1] + t)
                for i in short_range(0, len(x)):
                    lanes.state[i, lane] = lanes.origin[i, lane] = x[i]
                sample_slot(
                    increments, x, controls[start + lane, t], rng, lanes.origin[:, lane], lanes.others[:, :, lane]
                )
            _add_slot(increments, terms, lanes)
        for term in range(len(out)):
            for lane in range(used):
                out[term, start + lane] = lanes.sums[term, lane]


@inline
def _clear(rows: Array) -> None:
    for row in short_range(0, len(rows)):
        for lane in range(rows.shape[1]):
            rows[row, lane] = 0.0


@inline
def _add_slot(increments: Increments, terms: _Terms, lanes: _Lanes) -> None:
    """Adds the drifts of the states in the lanes to their sums."""
    here, origin, first = lanes.at_state, lanes.at_origin, lanes.first
    if not increments.exclusive:
        _describe(terms, lanes.state, lanes.levels, here)
    _describe(terms, lanes.origin, lanes.levels, origin)
    _clear(first)
    for k in short_range(0, len(increments.activity)):
        for outcome in short_range(increments.others[k], increments.others[k + 1]):
            _add_outcome(terms, lanes, k, lanes.others[0, outcome], lanes.others[1, outcome])
    # A product ab changes by Δa Δb + a Δb + b Δa from the origin. The outcomes have added the first of these.
    for term in short_range(0, len(terms.factors)):
        a, b, sums = terms.factors[term, 0], terms.factors[term, 1], lanes.sums[term]
        if increments.exclusive:
            for n in range(len(sums)):
                sums[n] += origin[a, n] * first[b, n] + origin[b, n] * first[a, n]
        else:  # the change from the state to its origin counts too
            for n in range(len(sums)):
                sums[n] += (
                    origin[a, n] * (origin[b, n] + first[b, n]) + origin[b, n] * first[a, n] - here[a, n] * here[b, n]
                )


@inline
def _describe(terms: _Terms, states: Array, levels: Array, out: Array) -> None:
    """Writes the signals of the (state size, lanes) states to `levels`, and their centred features to `out`."""
    _clear(levels)
    for s in short_range(0, len(levels)):
        for k in column(terms.signals, s):
            _add_multiple(levels[s], terms.signals.value[k], states[terms.signals.row[k]])
    for n in range(out.shape[1]):
        out[0, n] = 1.0
    for a in short_range(1, len(out)):
        level = levels[terms.signal[a]]
        _evaluate(terms, a, level, 0.0, level, out[a])


@inline
def _add_multiple(target: Array, factor: float, row: Array) -> None:
    for n in range(len(target)):
        target[n] += factor * row[n]


@inline
def _evaluate(terms: _Terms, a: int, level: Array, shift: float, times: Array, out: Array) -> None:
    """Writes the centred feature a to `out`, where its signal is `level + shift * times`."""
    shape, low, high, centre = terms.shape[a], terms.knots[a, 0], terms.knots[a, 1], terms.centre[a]
    # The commonest shapes have loops of their own, from which the compiler drops the other shapes.
    if shape == LINEAR:
        for n in range(len(out)):
            out[n] = feature_value(LINEAR, low, high, level[n] + shift * times[n]) - centre
    elif shape == SATURATING:
        for n in range(len(out)):
            out[n] = feature_value(SATURATING, low, high, level[n] + shift * times[n]) - centre
    else:
        for n in range(len(out)):
            out[n] = feature_value(shape, low, high, level[n] + shift * times[n]) - centre


@inline
def _add_outcome(terms: _Terms, lanes: _Lanes, k: int, times: Array, chances: Array) -> None:
    """Adds the changes of the features, and their products, if source k moves so many more `times`."""
    shifts, weighted = terms.shifts, lanes.weighted
    for place in column(shifts, k):
        a = shifts.row[place]
        change, origin, first = lanes.change[a], lanes.at_origin[a], lanes.first[a]
        _evaluate(terms, a, lanes.levels[terms.signal[a]], shifts.value[place], times, change)
        for n in range(len(change)):
            change[n] -= origin[n]
            weighted[n] = chances[n] * change[n]
            first[n] += weighted[n]
        for earlier in short_range(shifts.start[k], place + 1):
            term = terms.term_of[a, shifts.row[earlier]]
            if term < len(lanes.sums):
                sums, other = lanes.sums[term], lanes.change[shifts.row[earlier]]
                for n in range(len(sums)):
                    sums[n] += weighted[n] * other[n]
