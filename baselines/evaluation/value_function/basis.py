"""The basis functions of an approximate value function, and their expected change in one slot.

A signal is a linear function of the state, such as a queue length or a workload. A feature is a function of one signal
(see `features.py`), and a term of the basis is the product of two features. One outcome of a slot moves few signals, so
it changes few features, which makes the drifts cheap. In the shapes below, F is the number of features.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.evaluation.value_function.features import LINEAR, Feature, choose_features, feature_value
from baselines.evaluation.value_function.increments import make_increments
from baselines.evaluation.value_function.progress import make_readings, read_states, reading
from baselines.evaluation.value_function.vectorised import VectorisedDrifts
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import Index, Scratch, Sparse, column, inline, kernel, pack, scratch
from crw_gym.law.distributions import slot_rng
from crw_gym.law.outcomes import Outcomes, enumerable, list_outcomes, make_outcomes
from crw_gym.law.state import CONTROL, Law

_MAX_OUTCOMES = 1_000


class _Table(NamedTuple):
    """The features, sorted by signal. Feature 0 is the constant 1."""

    readings: Sparse  # see `make_readings`
    signals: Sparse  # column i has the signals that the reading of entry i of the state adds to
    first: Array  # (signals + 1,) where each signal's features begin
    shape: Array  # (F,) which function of its signal each feature is: LINEAR, SQUARE and so on
    knots: Array  # (F, 2) its parameters `low` and `high`


@inline
def _feature(features: _Table, k: int, y: float) -> float:
    """Returns feature k where its signal has the value y."""
    return feature_value(features.shape[k], features.knots[k, 0], features.knots[k, 1], y)


@inline
def _describe(features: _Table, x: Array, levels: Array, out: Array) -> None:
    """Writes the signals of the state x to `levels`, (signals,), and its features to `out`, (F,)."""
    for s in range(len(levels)):
        levels[s] = 0.0
    for i in range(len(x)):
        value = reading(features.readings, i, x[i])
        for k in column(features.signals, i):
            levels[features.signals.row[k]] += features.signals.value[k] * value
    out[0] = 1.0
    for s in range(len(levels)):
        for k in range(features.first[s], features.first[s + 1]):
            out[k] = _feature(features, k, levels[s])


@kernel
def _describe_all(features: _Table, states: Array, levels: Array, out: Array) -> None:
    """Writes the features of (N, state size) states to `out`, (N, F). `levels` is scratch space, (signals,)."""
    for n in range(len(states)):
        _describe(features, states[n], levels, out[n])


class _Work(NamedTuple):
    """The look-up table and the scratch space of `_add_moments`."""

    term_of: Array  # (F, F) the term of two features
    levels: Scratch  # (signals,) the signals' values at the origin
    moves: Scratch  # (signals,) their change under one outcome; zero between outcomes
    moved: Scratch  # the signals that an outcome touches, with repeats
    changed: Scratch  # (F,) the features that it changes
    change: Scratch  # (F,) and by how much


class _Moments(NamedTuple):
    """The first and second moments of the features' changes in one slot, for N states.

    Changes are measured from an origin, which is one outcome of the slot that lies close to all the others.
    """

    at_origin: Array  # (N, F) the features
    first: Array  # (N, F) their mean change
    second: Array  # (groups, terms + 1) the mean product of two changes, summed over a group of consecutive states
    charges: Array  # (N,) the expected cost of the slot's waiting, completions and losses


@inline
def _changes(features: _Table, work: _Work, origin: Array, at_origin: Array, outcome: Array) -> int:
    """Lists in `work.changed` and `work.change` the features that differ between two states, and returns how many.

    `origin` and `outcome` are the (state size,) states, and `at_origin` has the (F,) features of the first.
    """
    signals, touched, count = features.signals, 0, 0
    for i in range(len(origin)):
        if outcome[i] != origin[i]:
            step = reading(features.readings, i, outcome[i]) - reading(features.readings, i, origin[i])
            for k in column(signals, i):
                work.moves[signals.row[k]] += signals.value[k] * step
                work.moved[touched] = signals.row[k]
                touched += 1
    for t in range(touched):
        s = work.moved[t]
        if work.moves[s]:
            for k in range(features.first[s], features.first[s + 1]):
                work.changed[count] = k
                work.change[count] = _feature(features, k, work.levels[s] + work.moves[s]) - at_origin[k]
                count += work.change[count] != 0
            work.moves[s] = 0.0
    return count


@kernel
def _add_moments(
    law: Law, outcomes: Outcomes, features: _Table, work: _Work, states: Array, controls: Array, key: int, out: _Moments
) -> None:
    """Fills `out` for (N, state size) states under their (N, l) controls, by listing the outcomes of each slot.

    `key` seeds the random numbers that are used where the outcomes are too many to list.
    """
    share = len(states) // len(out.second)
    for n in range(len(states)):
        listed = list_outcomes(law, states[n], controls[n], slot_rng(key, n), outcomes)
        origin = outcomes.states[0 if law.exclusive or listed == 1 else 1]
        at_origin, first, second = out.at_origin[n], out.first[n], out.second[n // share]
        _describe(features, origin, work.levels, at_origin)
        for row in range(listed):
            weight = outcomes.weights[row]
            out.charges[n] += weight * outcomes.charges[row]
            for a in range(_changes(features, work, origin, at_origin, outcomes.states[row]) if weight else 0):
                part, terms = weight * work.change[a], work.term_of[work.changed[a]]
                first[work.changed[a]] += part
                for b in range(a + 1):
                    second[terms[work.changed[b]]] += part * work.change[b]


class Basis:
    """A basis of at most `size` terms, the most useful first, scaled to N sampled `states` and `controls`.

    Attributes:
        size: The number of terms.
        stops: The numbers of leading terms that make a natural smaller basis, as they end with a whole rank.
    """

    def __init__(self, model: Model, states: Array, controls: Array, size: int) -> None:
        readings, most = make_readings(model), 2 * math.isqrt(size) + model.network.num_queues
        signals, features = choose_features(model, read_states(readings, states), controls, most)
        signal, shape, rank, low, high = map(np.array, zip(Feature(-1, LINEAR, 0), *features, strict=True))
        first = np.searchsorted(signal, np.arange(signals.shape[0] + 1))
        self._features = _Table(
            readings, Sparse.of(signals, np.float64), first, shape, np.column_stack([low, high]) * 1.0
        )
        self._centre = np.zeros(len(signal))
        self._centre[1:] = self._centred(states).mean(axis=0)[1:]
        # Term k is the product of the features a[k] and b[k]. Those with the constant, feature 0, come first.
        a, b = (index[1:] for index in np.triu_indices(len(signal)))
        ranks = np.where(a == 0, 0, np.where(signal[a] == signal[b], np.minimum(rank[a], rank[b]), rank[a] + rank[b]))
        order = np.argsort(ranks, kind="stable")[:size]
        self._a, self._b, self.size = a[order], b[order], len(order)
        self.stops = [*(np.flatnonzero(np.diff(ranks[order])) + 1).tolist(), self.size]
        self._term_of = np.full((len(signal), len(signal)), self.size, Index)  # the others go to a spare column
        self._model = model
        self._term_of[self._a, self._b] = self._term_of[self._b, self._a] = np.arange(self.size)

    def _centred(self, states: Array) -> Array:
        """Returns the (N, F) features of N states, less their means over the samples. The constant stays 1."""
        out = np.empty((len(states), len(self._centre)))
        levels = np.zeros(len(self._features.first) - 1)
        _describe_all(pack(self._features), np.ascontiguousarray(states, np.int64), levels, out)
        return out - self._centre

    def terms(self, states: Array) -> Array:
        """Returns the (size, N) terms of N states."""
        features = np.ascontiguousarray(self._centred(states).T)
        return features[self._a] * features[self._b]

    def drifts(self, states: Array, controls: Array, groups: int, key: int) -> tuple[Array, Array]:
        """Returns the terms' expected changes in one slot, and the (N,) expected charges, for N states and controls.

        The changes have shape (size, groups), and are summed over equal groups of consecutive states. Where a slot has
        too many outcomes to list, both results are unbiased estimates, on random numbers seeded by `key`.
        """
        n, count, model = len(states), len(self._centre), self._model
        law, signals = enumerable(model.law()), len(self._features.first) - 1
        outcomes = make_outcomes(law, model.state_size, min(32 + len(law.alias_tables.value), _MAX_OUTCOMES))
        levels, moves = scratch(signals, np.float64), scratch(signals, np.float64)
        moved = scratch(len(self._features.signals.row))
        work = _Work(self._term_of, levels, moves, moved, scratch(count, Index), scratch(count, np.float64))
        out = _Moments(np.empty((n, count)), np.zeros((n, count)), np.zeros((groups, self.size + 1)), np.zeros(n))
        x, u = np.ascontiguousarray(states, np.int64), np.ascontiguousarray(controls, CONTROL)
        _add_moments(pack(law), pack(outcomes), pack(self._features), pack(work), x, u, key, pack(out))
        origins = out.at_origin - self._centre
        # A product ab changes by Δa Δb + a Δb + b Δa.
        total = out.second[:, :-1].T + self._mixed(origins, out.first, groups)
        if not law.exclusive:  # add the change from each state to its origin
            here = self._centred(states)
            total += self._mixed(origins - here, (origins + here) / 2, groups)
        return total, out.charges

    def fastest_drifts(self) -> Callable[[Array, Array, int, int], tuple[Array, Array]]:
        """Returns `drifts`, or a faster function with the same mean if the network's slot is a sum of increments."""
        if (increments := make_increments(self._model)) is None:
            return self.drifts
        _, signals, first, shape, knots = self._features
        signal = np.searchsorted(first, np.arange(len(shape)), "right") - 1
        features = signals.matrix(len(first) - 1), signal, shape, knots, self._centre
        return VectorisedDrifts(increments, *features, self._term_of)

    def _mixed(self, f: Array, g: Array, groups: int) -> Array:
        """Returns (size, groups) sums of f_a g_b + f_b g_a over each group, for each term's features a and b."""
        a, b = self._a, self._b
        if groups == len(f):
            f, g = np.ascontiguousarray(f.T), np.ascontiguousarray(g.T)
            return f[a] * g[b] + f[b] * g[a]
        sums = f.reshape(groups, -1, f.shape[1]).mT @ g.reshape(groups, -1, g.shape[1])
        return (sums[:, a, b] + sums[:, b, a]).T
