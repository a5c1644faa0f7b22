"""Modes: the parts of the world that no action affects, and the values that depend on them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.network.arguments import ROUNDING, Invalid, amount, at, flag, frozen

KINDS = ("draw", "moves", "cycle")
MAX_MODES = 1_000
MAX_STATES = 100


@dataclass(frozen=True, eq=False)
class Mode:
    """A channel, the weather or the hour, with k states.

    Attributes:
        kind: "draw" for a fresh state in each slot, "moves" for a Markov chain, "cycle" for a timetable.
        chances: (k,) the long-run share of each state.
        moves: (k, k) a chain's chances per slot, or its rates under exclusive events, with a zero diagonal.
        lengths: (k,) a cycle's stays in slots, or in units of time under exclusive events.
    """

    name: str
    kind: str
    states: tuple[str, ...]
    chances: Array
    moves: Array  # empty for the other kinds, as is `lengths`
    lengths: Array
    observed: bool

    @property
    def numbers(self) -> Array:
        """Whichever of `chances`, `moves` and `lengths` defines it."""
        return {"draw": self.chances, "moves": self.moves, "cycle": self.lengths}[self.kind]

    @property
    def argument(self) -> dict[str, Any]:
        """Its entry in the `modes` of a `Network` or a file."""
        rows = self.numbers.tolist()
        if self.kind == "moves":
            rows = [{to: rate for to, rate in zip(self.states, row, strict=True) if rate} for row in rows]
        return {self.kind: dict(zip(self.states, rows, strict=True)), "observed": self.observed}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mode) and (self.name, self.states, self.argument) == (
            other.name,
            other.states,
            other.argument,
        )

    def __hash__(self) -> int:
        return hash((self.name, self.states))


class Modulated(NamedTuple):
    """One value for each state of the mode with this index, or just one value where the index is -1."""

    mode: int
    values: tuple[Any, ...]

    def argument(self, modes: Sequence[Mode]) -> Any:
        """As it is written in a `Network` or a file."""
        values = [dict(value) if isinstance(value, Mapping) else value for value in self.values]
        if self.mode < 0:
            return values[0]
        return {modes[self.mode].name: dict(zip(modes[self.mode].states, values, strict=True))}

    def mean(self, modes: Sequence[Mode]) -> float:
        """The long-run mean of numbers."""
        return self.values[0] if self.mode < 0 else float(modes[self.mode].chances @ self.values)


class Dependence:
    """Reads values that may be written `{mode: {state: value}}`."""

    def __init__(self, modes: Sequence[Mode]) -> None:
        self.modes, self.numbers = modes, {mode.name: k for k, mode in enumerate(modes)}

    def read(self, label: str, value: Any, check: Callable[[str, Any], Any]) -> Modulated:
        if not depends(value):
            return Modulated(-1, (check(label, value),))
        if len(value) > 1:
            raise ValueError(f"{label} depends on {show(list(value))}. Use one mode, whose states may be pairs.")
        ((name, by_state),) = ((str(name), by_state) for name, by_state in value.items())
        with at(name):
            if name not in self.numbers:
                raise ValueError(f"In {label}: {checks.unknown('mode', name, self.numbers)} Declare it under `modes`.")
            states, given = self.modes[self.numbers[name]].states, _by_name(label, by_state)
            for state in (state for state in given if state not in states):
                raise Invalid(f"In {label}: {checks.unknown('state', state, states)}", state)
            for state in (state for state in states if state not in given):
                raise ValueError(f"{label} leaves out the state {state!r} of {name!r}. Give a value for every state.")
            values = []
            for state in states:
                with at(state):
                    values.append(check(f"{label} in state {state!r}", given[state]))
        return Modulated(self.numbers[name], tuple(values))


def depends(value: Any) -> bool:
    """Whether the value has the form `{mode: {state: ...}}`."""
    return isinstance(value, Mapping) and any(isinstance(inner, Mapping) for inner in value.values())


def read_modes(value: Any, exclusive: bool) -> tuple[Mode, ...]:
    """From `{name: {kind: ..., "observed": bool}}`, or from the modes of another network."""
    if isinstance(value, Sequence) and all(isinstance(mode, Mode) for mode in value):
        value = {mode.name: mode.argument for mode in value}
    with at("modes"):
        entries = _by_name("modes", {} if value is None else value)
        if len(entries) > MAX_MODES:
            raise ValueError(f"There are {len(entries):,} modes, and the limit is {MAX_MODES:,}. Use fewer.")
        modes = []
        for name, entry in entries.items():
            with at(name):
                modes.append(_read_mode(name, entry, exclusive))
    return tuple(modes)


def _by_name(label: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{label} must be a mapping by name, got {show(value)}.")
    entries = {str(name): entry for name, entry in value.items()}
    if len(entries) < len(value):
        raise ValueError(f"{label} has a name twice: {show(list(value))}. Give each once.")
    return entries


def _read_mode(name: str, value: Any, exclusive: bool) -> Mode:
    label = f"mode {name!r}"
    entry = _by_name(f"The {label}", value)
    for key in entry:
        checks.one_of(f"key of the {label}", key, (*KINDS, "observed"))
    if len(kinds := [kind for kind in KINDS if kind in entry]) != 1:
        raise ValueError(f"The {label} has {' and '.join(kinds) or 'no law'}. Give one of draw, moves and cycle.")
    (kind,) = kinds
    moves, lengths = np.zeros((0, 0)), np.zeros(0)
    with at(kind):
        states = _by_name(f"`{kind}` of the {label}", entry[kind])
        if not 1 <= len(states) <= MAX_STATES:
            raise ValueError(f"The {label} has {len(states):,} states. Give from 1 to {MAX_STATES}.")
        if kind == "draw":
            chances = _draw(label, states, exclusive)
        elif kind == "moves":
            moves = _moves(label, states, exclusive)
            chances = _stationary(label, list(states), moves)
        else:
            lengths = _lengths(label, states, exclusive)
            chances = lengths / lengths.sum()
    observed = flag(f"`observed` of the {label}", entry.get("observed", True))
    return Mode(name, kind, tuple(states), frozen(chances), frozen(moves), frozen(lengths), observed)


def _draw(label: str, states: dict[str, Any], exclusive: bool) -> Array:
    if exclusive:
        raise ValueError(
            f"The {label} is drawn in each slot, but under exclusive events time has no slots of its own. "
            "Give it `moves` with rates, or use independent events."
        )
    chances = np.array([amount(f"The chance of {state!r} in the {label}", p) for state, p in states.items()])
    if abs(chances.sum() - 1) > ROUNDING:
        raise ValueError(f"The chances of the {label} sum to {chances.sum():.10g}; make them sum to 1.")
    return chances


def _lengths(label: str, states: dict[str, Any], exclusive: bool) -> Array:
    lengths = []
    for state, length in states.items():
        with at(state):
            where = f"The length of {state!r} in the {label}"
            lengths.append(
                checks.positive(where, length) if exclusive else checks.whole(f"{where}, in slots,", length, 1)
            )
    return np.array(lengths, float)


def _moves(label: str, states: dict[str, Any], exclusive: bool) -> Array:
    numbers = {state: k for k, state in enumerate(states)}
    moves = np.zeros((len(states), len(states)))
    for state, k in numbers.items():
        with at(state):
            where = f"moves from {state!r} in the {label}"
            row = _by_name(f"The {where}", states[state])
            for to, rate in row.items():
                if to not in numbers:
                    raise Invalid(f"{checks.unknown('state', to, numbers)} Each state needs its own moves.", to)
                moves[k, numbers[to]] = amount(f"The move from {state!r} to {to!r} in the {label}", rate)
            total = moves[k].sum()
            if exclusive and moves[k, k]:
                raise ValueError(f"The {where} are rates under exclusive events, and staying has none. Leave it out.")
            if not exclusive and (total > 1 + ROUNDING or (state in row and total < 1 - ROUNDING)):
                raise ValueError(
                    f"The chances of the {where} sum to {total:.10g}. Make them sum to 1, "
                    "or to less with the chance of staying left out."
                )
    np.fill_diagonal(moves, 0)
    return moves


def _stationary(label: str, states: list[str], moves: Array) -> Array:
    """By the elimination of Grassmann, Taksar and Heyman, which never subtracts and so keeps rare states exact."""
    reach = (moves > 0) | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach.astype(np.float32) @ reach > 0
    lasting = np.flatnonzero((reach <= reach.T).all(axis=1))
    for other in lasting[~reach[lasting[0], lasting]]:
        raise ValueError(
            f"The {label} has no single stationary law, as {states[lasting[0]]!r} and {states[other]!r} never "
            "lead to each other. Add a move between them."
        )
    rates, weights = moves[np.ix_(lasting, lasting)] / (moves.max() or 1), np.ones(len(lasting))
    with np.errstate(all="ignore"):
        for k in range(len(lasting) - 1, 0, -1):
            rates[:k, k] /= rates[k, :k].sum()
            rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
        for k in range(1, len(lasting)):
            weights[k] = weights[:k] @ rates[:k, k]
            weights[: k + 1] /= weights[: k + 1].sum()
    if not np.isfinite(weights).all():
        raise ValueError(f"The moves of the {label} differ too much in size to compute with. Bring them closer.")
    return np.bincount(lasting, weights, len(moves))
