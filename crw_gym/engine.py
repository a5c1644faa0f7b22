"""Rows of simulation state, stepped by one compiled call. All three kinds of environment run on this."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from crw_gym import checks
from crw_gym.actions import Actions
from crw_gym.checks import Array, show
from crw_gym.jit import bind, inline, kernel
from crw_gym.law import Law, advance
from crw_gym.luck import count_outcomes, outcome, slot_luck
from crw_gym.model import Model, queue_cost

KEY, SLOT, ARRIVALS, PATTERN = range(4)
_MEMO_BYTES = 2**22
_UNSEEN = -(2**31)


class Rows(NamedTuple):
    x: Array  # (n, m) int64: the queue lengths
    u: Array  # (n, l) int8: the controls that ran last, kept only without a memo
    clock: Array  # (n, 4) int64: KEY, SLOT, ARRIVALS so far, and the PATTERN of x
    resting: Array  # (n,) bool: rows that the next step only observes


class Memo(NamedTuple):
    """What the law has answered so far.

    Masks and steps depend on a queue only up to the most packets that one slot can take from it. A state cut
    to those depths is a pattern. On small networks a step is then a lookup by pattern, action and outcome.
    """

    digits: Array  # (m, 2): each queue's depth, and its place value in a pattern
    change: Array  # (patterns, actions, outcomes, m + 1) int32: the change of x, and the arrivals
    masks: Array  # (patterns, actions) int8; a row is still zero if it has not been met


class Engine:
    """`size` independent copies of one model. `keep_controls` records what ran, for rendering."""

    def __init__(self, model: Model, size: int, keep_controls: bool = False) -> None:
        network = model.network
        self.model, self.size, self.keep_controls = model, size, keep_controls
        self.rows = Rows(
            x=np.zeros((size, network.num_queues), np.int64),
            u=np.zeros((size, network.num_activities), np.int8),
            clock=np.zeros((size, 4), np.int64),
            resting=np.zeros(size, np.bool_),
        )
        self._prepare()

    def _prepare(self) -> None:
        model = self.model
        self.space = model.action_space()
        self.action_shape: tuple[int, ...] = self.space.shape or ()
        self.num_queues, self.mask_size = model.network.num_queues, model.mask_size
        self._kinds = "iuf" if model.encoding == "scores" else "iu"
        dtype = np.float64 if model.encoding == "scores" else np.int64
        self._buffer = np.zeros((self.size, math.prod(self.action_shape)), dtype)
        self.actions = self._buffer.reshape(self.size, *self.action_shape)
        self.rewards = np.zeros(self.size)
        law = model.law()
        memo = _make_memo(model, law, enabled=not self.keep_controls)
        self._general = (
            law,
            model.actions(),
            memo,
            model.cost_weights(),
            self.rows,
            self._buffer,
            self.rewards,
        )
        self._custom_cost = callable(model.cost_function)
        outputs = np.zeros(0, np.float32), np.zeros(0, np.int8)
        self._step = bind(_step, self._general, *outputs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("model", "size", "keep_controls", "rows")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, rows=Rows(*(np.array(array) for array in state["rows"])))
        self._prepare()

    def record_controls(self) -> None:
        """From now on keep `rows.u` up to date, at some cost in speed."""
        self.keep_controls = True
        self._prepare()

    def initial_state(self, options: Mapping[str, Any] | None, batched: bool = False) -> Array | int:
        """The state that the options of `reset` ask for."""
        for name in options or ():
            checks.one_of("reset option", name, ["initial_state"])
        if not options or options["initial_state"] is None:
            return 0
        x = checks.states("initial_state", options["initial_state"], self.num_queues)
        if x.ndim == 2 and not (batched and len(x) == self.size):
            raise ValueError(f"initial_state needs shape ({self.num_queues},), got shape {x.shape}.")
        return x

    def restart(self, rows: Any, keys: Any, x: Array | int = 0) -> None:
        """Begin new episodes in these rows."""
        self.rows.x[rows], self.rows.clock[rows] = x, 0
        self.rows.clock[rows, KEY] = keys

    def observe(self) -> tuple[Array, Array]:
        """New arrays with the (n, m) observations and (n, mask_size) masks. Must follow `restart`."""
        self.rows.resting[:] = True
        obs, masks = self._call()
        return obs.reshape(self.size, -1), masks.reshape(self.size, -1)

    def load(self, actions: Any, batched: bool = True) -> None:
        """Take the actions for the next step, or the one action if not `batched`."""
        try:
            array = np.asarray(actions)
        except ValueError:
            array = np.array(None)
        shape = self.actions.shape if batched else self.action_shape
        if array.shape != shape or array.dtype.kind not in self._kinds:
            raise ValueError(
                f"The action {show(actions)} is outside the action space {self.space}: "
                f"give {'numbers' if 'f' in self._kinds else 'integers'} of shape {shape}."
            )
        self.actions[...] = array

    def step(self) -> tuple[Array, Array]:
        """Play `self.actions`, and fill `self.rewards`. Returns new flat observations and masks."""
        if not self._custom_cost:
            return self._call()
        stepped = np.flatnonzero(~self.rows.resting)
        outputs = self._call()
        self.rewards[stepped] = [-self.model.custom_cost(self.rows.x[row]) for row in stepped]
        return outputs

    def _call(self) -> tuple[Array, Array]:
        obs = np.empty(self.size * self.num_queues, np.float32)
        masks = np.empty(self.size * self.mask_size, np.int8)
        if (bad := self._step(self._general, obs, masks)) >= 0:
            where = f" in row {bad}" if self.size > 1 else ""
            raise ValueError(f"The action {show(self.actions[bad])}{where} is outside the action space {self.space}.")
        return obs, masks


def depths(model: Model) -> Array:
    """(m,): the most packets that one slot can take from each queue."""
    network = model.network
    largest = [max(network.batches.get(j, [1]), default=1) or 1 for j in range(network.num_activities)]
    return (network._takes.multiply(np.array(largest)).tocsr() @ model.controls.T).max(axis=1).astype(np.int64)


def _make_memo(model: Model, law: Law, enabled: bool) -> Memo:
    m = model.network.num_queues
    digits, shape = np.zeros((m, 2), np.int64), (0, 0, 0, m + 1)
    if enabled and model.encoding == "index" and m <= 16:
        depth = depths(model)
        wanted = (math.prod((depth + 1).tolist()), model.mask_size, count_outcomes(law.dice), m + 1)
        if 4 * math.prod(wanted) <= _MEMO_BYTES:
            digits, shape = np.column_stack([depth, np.cumprod([1, *depth[:-1] + 1])]), wanted
    return Memo(digits, np.full(shape, _UNSEEN, np.int32), np.zeros(shape[:2], np.int8))


@kernel
def _step(general: tuple[Law, Actions, Memo, Array, Rows, Array, Array], obs: Array, masks: Array) -> int:
    """Step all rows that are not resting. Returns -1, or else a row with a bad action and changes nothing."""
    law, encoding, memo, weights, rows, actions, rewards = general
    n, m = rows.x.shape
    width = len(masks) // n
    for row in range(n):
        if not rows.resting[row] and not encoding.contains(actions[row]):
            return row
    for row in range(n):
        x, clock, resting = rows.x[row], rows.clock[row], rows.resting[row]
        if not resting:
            _advance_row(law, encoding, memo, x, rows.u[row], clock, actions[row])
        cost, pattern = 0.0, 0
        for i in range(m):
            obs[np.uint64(row * m + i)] = x[i]
            cost += queue_cost(weights, i, x[i])
            pattern += min(x[i], memo.digits[i, 0]) * memo.digits[i, 1]
        rewards[row] = 0.0 if resting else 0.0 - cost
        rows.resting[row], clock[PATTERN] = False, pattern
        mask = masks[row * width : (row + 1) * width]
        if len(memo.masks) and memo.masks[pattern, 0]:
            for k in range(width):
                mask[k] = memo.masks[pattern, k]
        else:
            encoding.mask(law, x, mask)
            for k in range(memo.masks.shape[1]):
                memo.masks[pattern, k] = mask[k]
    return -1


@inline
def _advance_row(law: Law, encoding: Actions, memo: Memo, x: Array, u: Array, clock: Array, action: Array) -> None:
    m = len(x)
    luck = slot_luck(clock[KEY], clock[SLOT])
    clock[SLOT] += 1
    remembers = len(memo.change) > 0
    change = memo.change[clock[PATTERN], int(action[0]), outcome(law.dice, luck) if remembers else 0]
    if remembers and change[m] != _UNSEEN:
        for i in range(m):
            x[i] += change[i]
        clock[ARRIVALS] += change[m]
        return
    for i in range(m * remembers):
        change[i] = -x[i]  # may wrap around, and then wraps back below
    encoding.decode(law, x, action, u)
    arrivals = advance(law, x, u, luck)
    clock[ARRIVALS] += arrivals
    if remembers:
        for i in range(m):
            change[i] += x[i]
        change[m] = arrivals
