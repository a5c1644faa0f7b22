"""Modes: exogenous processes such as a channel or the hour, and the Markov-modulated values that depend on them."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.network.arguments import MAX_SERVERS, ROUNDING, Axis, Check, Invalid, T, amount, at, flag, frozen

KINDS = ("draw", "moves", "cycle")
MAX_MODES = 1_000
MAX_STATES = 100
MAX_PERIODS = 10_000


@dataclass(frozen=True, eq=False)
class Mode:
    """An exogenous process with k states, which no action affects: a channel, the weather or the hour.

    Attributes:
        name: The name by which rates, batches and shifts refer to it.
        kind: "draw" for a fresh state in each slot, "moves" for a Markov chain, "cycle" for a timetable.
        states: The names of the k states.
        chances: (k,) the long-run share of time in each state.
        moves: (k, k) a chain's transition probabilities per slot, or its rates under exclusive events, with a zero
            diagonal. It is empty for the other kinds.
        lengths: (k,) how long each state of a cycle lasts, in slots, or in units of time under exclusive events. It is
            empty for the other kinds.
        observed: Whether the agent sees the state.
        in_periods: Whether it is a cycle that was given as a number of equal periods. Its states are then named "0",
            "1" and so on.
    """

    name: str
    kind: str
    states: tuple[str, ...]
    chances: Array
    moves: Array
    lengths: Array
    observed: bool
    in_periods: bool = False

    @property
    def numbers(self) -> Array:
        """The array that defines this kind of mode: `chances`, `moves` or `lengths`."""
        return {"draw": self.chances, "moves": self.moves, "cycle": self.lengths}[self.kind]

    @property
    def argument(self) -> dict[str, Any]:
        """The mode as an entry of the `modes` of a `Network` or a file."""
        rows = self.numbers.tolist()
        if self.in_periods:
            return {"periods": len(rows), "length": rows[0], "observed": self.observed}
        if self.kind == "moves":
            rows = [{to: rate for to, rate in zip(self.states, row, strict=True) if rate} for row in rows]
        return {self.kind: dict(zip(self.states, rows, strict=True)), "observed": self.observed}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mode):
            return False
        return (self.name, self.states, self.argument) == (other.name, other.states, other.argument)

    def __hash__(self) -> int:
        return hash((self.name, self.states))


class Modulated(NamedTuple, Generic[T]):
    """A value that may depend on a mode. `values` has one entry per state, or a single entry if `mode` is -1."""

    mode: int
    values: tuple[T, ...]

    def argument(self, modes: Sequence[Mode]) -> Any:
        """Return the value as it is written in a `Network` or a file: by itself, or for each state of its mode."""
        values = [dict(value) if isinstance(value, Mapping) else value for value in self.values]
        if self.mode < 0:
            return values[0]
        mode = modes[self.mode]
        return {mode.name: values if mode.in_periods else dict(zip(mode.states, values, strict=True))}

    def mean(self: "Modulated[float] | Modulated[int]", modes: Sequence[Mode]) -> float:
        """Return the long-run mean of a number over the states of its mode."""
        return self.values[0] if self.mode < 0 else float(modes[self.mode].chances @ self.values)


class Dependence:
    """Reads values that may be written `{mode: {state: value}}`, or `{mode: [a value for each state]}`."""

    def __init__(self, modes: Sequence[Mode]) -> None:
        self.modes, self.numbers = modes, {mode.name: k for k, mode in enumerate(modes)}

    def rate(self, label: str, value: object) -> Modulated[float]:
        return self.read(label, value, amount)

    def servers(self, label: str, value: object) -> Modulated[int]:
        """Check a number of servers, which may be 0 only in a state of a mode."""
        return self.read(label, value, partial(checks.whole, least=0 if depends(value) else 1, most=MAX_SERVERS))

    def read(self, label: str, value: Any, check: Check[T]) -> Modulated[T]:
        """Check a plain value, or the value in each state of its mode, with `check`."""
        if not depends(value):
            return Modulated(-1, (check(label, value),))
        if len(value) > 1:
            raise ValueError(f"{label} depends on {show(list(value))}. Use one mode, whose states may be pairs.")
        ((name, by_state),) = ((str(name), by_state) for name, by_state in value.items())
        with at(name):
            if name not in self.numbers:
                raise ValueError(f"In {label}: {checks.unknown('mode', name, self.numbers)} Declare it under `modes`.")
            mode, values = self.modes[self.numbers[name]], []
            keys, given = _listed(label, mode, by_state) if is_list(by_state) else _named(label, mode, by_state)
            for key, state, entry in zip(keys, mode.states, given, strict=True):
                with at(key):
                    values.append(check(f"{label} in {'period' if mode.in_periods else 'state'} {state!r}", entry))
        return Modulated(self.numbers[name], tuple(values))


def _listed(label: str, mode: Mode, values: Any) -> tuple[Sequence[str | int], list[object]]:
    """Return the positions and the entries of a list that must have one entry for each state of the mode."""
    if len(values) != len(mode.states):
        what = "periods" if mode.in_periods else "states"
        raise ValueError(
            f"{label} has {len(values):,} values, but {mode.name!r} has {len(mode.states):,} {what}. Give one for each."
        )
    return range(len(values)), values.tolist() if hasattr(values, "tolist") else list(values)


def _named(label: str, mode: Mode, values: object) -> tuple[Sequence[str | int], list[object]]:
    """Return the keys and the entries of `{state: value}`, in the order of the mode's states."""
    given, states = _by_name(label, values), dict.fromkeys(mode.states)
    if extra := [state for state in given if state not in states]:
        raise Invalid(f"In {label}: {checks.unknown('state', extra[0], states)}", extra[0])
    if gaps := [state for state in states if state not in given]:
        raise ValueError(f"{label} leaves out the state {gaps[0]!r} of {mode.name!r}. Give a value for every state.")
    return mode.states, [given[state] for state in states]


def is_list(value: object) -> bool:
    """Whether the value is a list, a tuple or an array of any library, as opposed to a mapping, a text or a number."""
    return isinstance(value, Sized) and not isinstance(value, Mapping | str | bytes) and getattr(value, "ndim", 1) > 0


def depends(value: object) -> bool:
    """Whether the value has the form `{mode: {state: ...}}` or `{mode: [...]}`."""
    return isinstance(value, Mapping) and any(isinstance(inner, Mapping) or is_list(inner) for inner in value.values())


def read_each(
    axis: Axis, keyword: str, value: object, default: object, read: Check[Modulated[T]]
) -> list[Modulated[T]]:
    """Check an argument whose entries may each depend on a mode, with `read`. One entry may stand for all."""
    if isinstance(value, Mapping) and depends(value) and not any(map(depends, value.values())):
        value = [value] * len(axis.names)
    return axis.each(keyword, value, default, read)


def read_modes(value: object, exclusive: bool) -> tuple[Mode, ...]:
    """Check the argument `modes`, which is `{name: {kind: ..., "observed": bool}}` or another network's modes."""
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


def _by_name(label: str, value: object) -> dict[str, object]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{label} must be a mapping by name, got {show(value)}.")
    entries = {str(name): entry for name, entry in value.items()}
    if len(entries) < len(value):
        raise ValueError(f"{label} has a name twice: {show(list(value))}. Give each once.")
    return entries


def _read_mode(name: str, value: object, exclusive: bool) -> Mode:
    label = f"mode {name!r}"
    entry = _by_name(f"The {label}", value)
    for key in entry:
        checks.one_of(f"key of the {label}", key, (*KINDS, "periods", "length", "observed"))
    if len(kinds := [kind for kind in (*KINDS, "periods") if kind in entry]) != 1:
        found = " and ".join(kinds) or "no law"
        raise ValueError(f"The {label} has {found}. Give one of draw, moves, cycle and periods.")
    if ("periods" in entry) != ("length" in entry):
        raise ValueError(f"The {label} needs `periods` and `length` together, as in {{periods: 24, length: 60}}.")
    (kind,) = kinds
    moves, lengths = np.zeros((0, 0)), np.zeros(0)
    observed = flag(f"`observed` of the {label}", entry.get("observed", True))
    if kind == "periods":
        with at("periods"):
            count = checks.whole(f"The number of periods of the {label}", entry["periods"], 1, MAX_PERIODS)
        with at("length"):
            lengths = np.full(count, _length(f"The length of a period of the {label}", entry["length"], exclusive))
        periods, shares = tuple(map(str, range(count))), frozen(lengths / lengths.sum())
        return Mode(name, "cycle", periods, shares, frozen(moves), frozen(lengths), observed, in_periods=True)
    with at(kind):
        states = _by_name(f"`{kind}` of the {label}", entry[kind])
        if not 1 <= len(states) <= MAX_STATES:
            hint = ", or `periods` and `length` for a long cycle" if kind == "cycle" and states else ""
            raise ValueError(f"The {label} has {len(states):,} states. Give from 1 to {MAX_STATES}{hint}.")
        if kind == "draw":
            chances = _draw(label, states, exclusive)
        elif kind == "moves":
            moves = _moves(label, states, exclusive)
            chances = _stationary(label, list(states), moves)
        else:
            lengths = _lengths(label, states, exclusive)
            chances = lengths / lengths.sum()
    return Mode(name, kind, tuple(states), frozen(chances), frozen(moves), frozen(lengths), observed)


def _draw(label: str, states: dict[str, object], exclusive: bool) -> Array:
    if exclusive:
        raise ValueError(
            f"The {label} is drawn in each slot, but under exclusive events time has no slots of its own. "
            "Give it `moves` with rates, or use independent events."
        )
    chances = np.array([amount(f"The chance of {state!r} in the {label}", p) for state, p in states.items()])
    if abs(chances.sum() - 1) > ROUNDING:
        raise ValueError(f"The chances of the {label} sum to {chances.sum():.10g}; make them sum to 1.")
    return chances


def _lengths(label: str, states: dict[str, object], exclusive: bool) -> Array:
    lengths = []
    for state, length in states.items():
        with at(state):
            lengths.append(_length(f"The length of {state!r} in the {label}", length, exclusive))
    return np.array(lengths)


def _length(label: str, length: object, exclusive: bool) -> float:
    return float(checks.positive(label, length) if exclusive else checks.whole(f"{label}, in slots,", length, 1))


def _moves(label: str, states: dict[str, object], exclusive: bool) -> Array:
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
    """Return the stationary distribution of a Markov chain, or raise ValueError if it has several.

    The method is the elimination of Grassmann, Taksar and Heyman, which never subtracts and so keeps rare states exact.
    """
    reach = (moves > 0) | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):  # each squaring doubles the length of the paths that are covered
        reach = reach.astype(np.float32) @ reach > 0
    recurrent = np.flatnonzero((reach <= reach.T).all(axis=1))
    if len(apart := recurrent[~reach[recurrent[0], recurrent]]):
        raise ValueError(
            f"The {label} has no single stationary law, as {states[recurrent[0]]!r} and {states[apart[0]]!r} never "
            "lead to each other. Add a move between them."
        )
    rates, weights = moves[np.ix_(recurrent, recurrent)] / (moves.max() or 1), np.ones(len(recurrent))
    with np.errstate(all="ignore"):
        for k in range(len(recurrent) - 1, 0, -1):
            rates[:k, k] /= rates[k, :k].sum()
            rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
        for k in range(1, len(recurrent)):
            weights[k] = weights[:k] @ rates[:k, k]
            weights[: k + 1] /= weights[: k + 1].sum()
    if not np.isfinite(weights).all():
        raise ValueError(f"The moves of the {label} differ too much in size to compute with. Bring them closer.")
    return np.bincount(recurrent, weights, len(moves))
