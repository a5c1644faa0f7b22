"""Rows of simulation state, stepped by one compiled call. All three kinds of environment run on this."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.env import steps
from crw_gym.env.model import Model
from crw_gym.env.steps import KEY, Rows, make_memo
from crw_gym.jit import bind, pack

_FLOAT32, _INT8 = np.dtype(np.float32), np.dtype(np.int8)  # NumPy takes these faster than the types


class Engine:
    """`size` independent copies of one model. `keep_controls` records what ran, for rendering."""

    def __init__(self, model: Model, size: int, keep_controls: bool = False) -> None:
        network = model.network
        self.model, self.size, self.keep_controls = model, size, keep_controls
        self.rows = Rows(
            x=np.zeros((size, network.num_queues), np.int64),
            u=np.zeros((size, network.num_activities), np.int8),
            clock=np.zeros((size, 5), np.int64),
            resting=np.zeros(size, np.bool_),
        )
        self._prepare()

    def _prepare(self) -> None:
        model = self.model
        self.space = model.action_space()
        self.action_shape: tuple[int, ...] = self.space.shape or ()
        self.num_queues, self.mask_size = model.network.num_queues, model.mask_size
        self._kinds = "biuf" if model.encoding == "scores" else "biu"
        dtype = np.float64 if model.encoding == "scores" else np.int64
        buffer = np.zeros((self.size, math.prod(self.action_shape)), dtype)
        self.actions = buffer.reshape(self.size, *self.action_shape)
        self.rewards = np.zeros(self.size)
        law = model.law()
        memo, weights = make_memo(model, law.dice, enabled=not self.keep_controls), model.cost_weights()
        outputs = np.zeros(0, np.float32), np.zeros(0, np.int8)
        self._for_step = (pack(law), pack(model.actions()), pack(memo), weights, pack(self.rows), buffer, self.rewards)
        queues = (0,) * self.num_queues
        self._for_replay = (queues, law.dice, memo, weights, self.rows.x, self.rows.clock, buffer, self.rewards)
        self._step = bind(steps.step, self._for_step, 0, *outputs)
        self._replay = bind(steps.replay, self._for_replay, *outputs) if len(memo.masks) else None
        self._custom_cost = callable(model.cost_function)
        self._obs_size, self._masks_size = self.size * self.num_queues, self.size * self.mask_size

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
        obs, masks = self.step(resting=np.ones(self.size, np.bool_))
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

    def step(self, resting: Array | None = None) -> tuple[Array, Array]:
        """Play `self.actions`, and fill `self.rewards`. Returns new flat observations and masks.

        Rows that are `resting` stay as they are, their last reward included.
        """
        obs, masks, done = np.empty(self._obs_size, _FLOAT32), np.empty(self._masks_size, _INT8), 0
        if resting is not None:
            self.rows.resting[:] = resting
        elif self._replay:
            done = self._replay(self._for_replay, obs, masks)
        if done < self.size and (bad := self._step(self._for_step, done, obs, masks)) >= 0:
            self.rows.resting[:] = False
            where = f" in row {bad}" if self.size > 1 else ""
            raise ValueError(f"The action {show(self.actions[bad])}{where} is outside the action space {self.space}.")
        if self._custom_cost:
            moved = slice(None) if resting is None else ~resting
            self.rewards[moved] = -self.model.costs_of(self.rows.x[moved])
        return obs, masks
