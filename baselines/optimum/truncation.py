"""The network as a finite Markov decision process, with each queue cut off at a cap.

Arrivals to a full queue are lost. Service that would overfill a queue does not happen, as losing its packet
would be a way to get rid of it. The transitions come from the law itself, by loading its dice.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from baselines.policy.base import NotApplicable
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.jit import kernel
from crw_gym.law import Law, admit, advance
from crw_gym.law.dice import make_dice
from crw_gym.network.flat import distributions

MAX_STATES = 10_000_000
MAX_TRANSITIONS = 20_000_000  # kinds of state × controls × outcomes of a slot
_NEGLIGIBLE = 1e-12  # the chance below which an outcome is left out


class Chain(NamedTuple):
    """States are numbered as in a C-ordered array of shape caps + 1. Those that are equally near to every
    wall of that box are of one kind, and have the same moves, as offsets from their own number."""

    states: Array  # int32: those that can be reached from empty
    kind: Array  # per number, int32
    choices: Array  # per kind: where its choices begin
    control: Array  # per choice: its row in `controls`
    moves: Array  # per choice: where its moves begin
    offset: Array  # per move
    chance: Array  # per move
    cost: Array  # per number


def check_size(caps: Array) -> None:
    if (size := math.prod((caps + 1).tolist())) > MAX_STATES:
        shown = f"{size:,}" if size < 10**15 else f"about 10^{len(str(size >> 64)) + 18}"
        raise NotApplicable(
            f"Caps of {np.array2string(caps, separator=', ', threshold=12)} give {shown} states, and the limit is "
            f"{MAX_STATES:,}. Give smaller caps with max_queue, or compare with a learned field instead."
        )


def truncate(model: Model, caps: Array) -> Chain:
    check_size(caps)
    shape = tuple((caps + 1).tolist())
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    faces, chances = _outcomes(model)
    controls, law = model.controls, model.law()._replace(dice=make_dice([{0: 1.0}] * faces.shape[1]))
    levels = [
        np.unique(
            np.minimum(x, low) + np.maximum(x - max(cap - rise, low), 0),
            return_index=True,
            return_inverse=True,
        )
        for cap, low, rise in zip(caps, model.depths(), rises(model), strict=True)
        for x in [np.arange(cap + 1)]
    ]
    counts = [len(level[0]) for level in levels]
    _check_transitions(math.prod(counts) * len(controls) * len(chances))
    choices, control, offsets, odds = [0], [], [], []
    ahead = np.zeros((len(controls), len(chances), len(caps)), np.int64)
    for x in map(np.array, itertools.product(*(level[1] for level in levels))):
        admissible = np.zeros(len(controls), np.bool_)
        _ask_law(law, faces, x, controls.copy(), ahead, admissible)
        idle = ahead[0]  # control 0 shows the arrivals alone
        overfills = (ahead - (idle - x) > caps).any(axis=2, keepdims=True)
        steps = (np.minimum(np.where(overfills, idle, ahead), caps) - x) @ strides
        for k in np.flatnonzero(admissible):
            offset, which = np.unique(steps[k], return_inverse=True)
            control.append(k)
            offsets.append(offset)
            odds.append(np.bincount(which, chances))
        choices.append(len(control))
    kind = np.ravel_multi_index(np.ix_(*(level[2] for level in levels)), counts).astype(np.int32).ravel()
    moves = np.cumsum([0, *map(len, offsets)])
    chain = Chain(
        np.zeros(len(kind), np.int32), kind, np.array(choices), np.array(control), moves,
        np.concatenate(offsets), np.concatenate(odds), np.zeros(len(kind)),
    )  # fmt: skip
    states = np.sort(chain.states[: _reach(chain, np.zeros(len(kind), np.bool_))])
    for some in np.array_split(states, 1 + len(states) // 100_000):
        chain.cost[some] = model.costs_of(np.column_stack(np.unravel_index(some, shape)))
    return chain._replace(states=states)


def _check_transitions(count: int) -> None:
    if count > MAX_TRANSITIONS:
        raise NotApplicable(
            f"The network has at least {count:,} kinds of transition, and the limit is {MAX_TRANSITIONS:,}. "
            "Compare with a learned field instead."
        )


def _outcomes(model: Model) -> tuple[Array, Array]:
    """The (outcomes, dice) ways that the dice can fall, and the chance of each."""
    dice = [{face: chance for face, chance in die.items() if chance} for die in distributions(model.network)]
    values, chances = np.zeros((1, 0), np.int64), np.ones(1)
    for die in dice:
        _check_transitions(len(chances) * len(die) * len(dice))
        chances = np.outer(chances, list(die.values())).ravel()
        values = np.column_stack([np.repeat(values, len(die), axis=0), np.tile(list(die), len(values))])
        values, chances = values[chances > _NEGLIGIBLE], chances[chances > _NEGLIGIBLE]
    return values, chances / chances.sum()


def rises(model: Model) -> Array:
    """(m,): the most that a queue can grow in one slot."""
    network = model.network
    gives = np.ceil(network.feeds.toarray()) * network.largest_batches
    dice = distributions(network)[1 : 1 + network.num_queues]
    arrivals = np.array([max(count for count, chance in die.items() if chance > _NEGLIGIBLE) for die in dice])
    if network.events == "exclusive":
        return np.maximum(gives.max(axis=1), 1).astype(np.int64)
    return (gives @ model.controls.T).max(axis=1).astype(np.int64) + arrivals


@kernel
def _ask_law(law: Law, values: Array, x: Array, controls: Array, ahead: Array, admissible: Array) -> None:
    """The next state from x, for each control and each way that the dice can fall. Overwrites `controls`."""
    for k in range(len(controls)):
        u = controls[k]
        running = u.sum()
        admit(law, x, u)
        admissible[k] = u.sum() == running
        for fall in range(len(values)):
            for die in range(values.shape[1]):
                law.dice.value[die] = values[fall, die]
            for i in range(len(x)):
                ahead[k, fall, i] = x[i]
            advance(law, ahead[k, fall], u, np.uint64(0))


@kernel
def _reach(chain: Chain, seen: Array) -> int:
    """List in `chain.states` what can be reached from empty, and return how many."""
    seen[0], count, done = True, 1, 0
    while done < count:
        state = chain.states[done]
        kind = chain.kind[state]
        for move in range(chain.moves[chain.choices[kind]], chain.moves[chain.choices[kind + 1]]):
            if not seen[state + chain.offset[move]]:
                seen[state + chain.offset[move]] = True
                chain.states[count] = state + chain.offset[move]
                count += 1
        done += 1
    return count
