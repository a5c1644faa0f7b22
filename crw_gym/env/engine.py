"""The states of a batch of environments, one per row, which are stepped by one compiled call.

`CRWEnv`, `CRWVectorEnv` and the vector environment for Stable-Baselines3 all run on an `Engine`. It knows nothing of
time limits or automatic resets. The kernels that it calls are in `steps.py`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import empty  # imported by name, as looking up `np.empty` would take a twentieth of a step
from numpy.typing import ArrayLike

from crw_gym.checks import Array, show
from crw_gym.env import steps
from crw_gym.env.model import Model
from crw_gym.env.steps import KEY, SLOT, Batch, Rows, clock_size, make_step_cache
from crw_gym.jit import bind, pack
from crw_gym.law.state import CONTROL

_FLOAT32, _INT8 = np.dtype(np.float32), np.dtype(np.int8)  # NumPy takes these faster than the types
_STEPS_BEFORE_REPLAY = 64  # of all rows together


class Engine:
    """`size` independent copies of one model. `keep_controls` records the controls that ran, for rendering.

    To take a step, `load` the actions, call `step`, and read `rewards`.
    """

    def __init__(self, model: Model, size: int, keep_controls: bool = False) -> None:
        self.size, self.keep_controls = size, keep_controls
        self.use_model(model)

    def use_model(self, model: Model) -> None:
        """Simulate this model from now on. All rows must `restart` before the next step."""
        self.model, network, size = model, model.network, self.size
        self.rows = Rows(
            x=np.zeros((size, model.state_size), np.int64),
            u=np.zeros((size, network.num_activities), CONTROL),
            clock=np.zeros((size, clock_size(model)), np.int64),
            paused=np.zeros(size, np.bool_),
        )
        self._prepare()

    def _prepare(self) -> None:
        """Allocate the buffers and bind the kernels. These hold addresses, so a copy or a pickle must do it again."""
        model = self.model
        self.space = model.action_space()
        self.action_shape: tuple[int, ...] = self.space.shape or ()
        self.num_queues, self.mask_size = model.network.num_queues, model.mask_size
        self._kinds = "biuf" if model.encoding == "scores" else "biu"
        dtype = np.float64 if model.encoding == "scores" else np.int64
        buffer = np.zeros((self.size, math.prod(self.action_shape)), dtype)
        self.actions = buffer.reshape(self.size, *self.action_shape)
        self.rewards = np.zeros(self.size)
        self.first_action, self.first_reward = buffer[0].data, self.rewards.data  # quicker to index than arrays
        law = model.law()
        cache = make_step_cache(model, law, self.size, enabled=not self.keep_controls)
        self._batch = pack(Batch(law.alias_tables, cache, model.cost_weights(), self.rows, buffer, self.rewards))
        self._law, self._encoding, self._queues = pack(law), pack(model.actions()), (0,) * self.num_queues
        outputs = np.zeros(0, np.float32), np.zeros(0, np.int8)
        self._step = bind(steps.step, self._batch, self._law, self._encoding, 0, *outputs)
        self._replay: Callable[..., int] | None = self._replay_later if len(cache.masks) else None
        self._steps_until_replay = _STEPS_BEFORE_REPLAY
        self._custom_cost = callable(model.cost_function)
        self._obs_size, self._masks_size = self.size * model.observation_size, self.size * self.mask_size

    def _replay_later(self, *arguments: object) -> int:
        """Stand in for `replay` while the step cache is nearly empty, so that a short run never compiles it."""
        self._steps_until_replay -= self.size
        if self._steps_until_replay <= 0:
            self._replay = bind(steps.replay, *arguments)
        return 0

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("model", "size", "keep_controls", "rows")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, rows=Rows(*(np.array(array) for array in state["rows"])))
        self._prepare()

    def record_controls(self) -> None:
        """From now on keep `rows.u` up to date, at some cost in speed."""
        self.keep_controls = True
        self._prepare()

    def restart(self, rows: int | slice | Array, keys: ArrayLike, x: Array | int | None = None) -> None:
        """Begin new episodes in these rows, with these random keys, at the lengths x or the network's `initial`."""
        self.rows.clock[rows] = 0
        self.rows.clock[rows, KEY] = keys
        self.rows.x[rows] = self.model.first_states(self.rows.clock[rows, KEY], x)

    def reseed(self, keys: int | list[int]) -> None:
        """Keep the states, and take the random numbers of all later slots from these keys, one per row."""
        self.rows.clock[:, KEY] = keys

    def scene(self, row: int) -> tuple[Array, Array, int, Array]:
        """What a viewer shows of a row: its queue lengths, last control, slot and modes."""
        x = self.rows.x[row]
        return x[: self.num_queues], self.rows.u[row], int(self.rows.clock[row, SLOT]), self.model.modes_of(x)

    def observe(self) -> tuple[Array, Array]:
        """New arrays with the (size, observation size) observations and the (size, mask size) masks.

        Call this after `restart` and before the next `step`, as it also updates each row's key into the step cache.
        """
        obs, masks = self.step(paused=np.ones(self.size, np.bool_))
        return obs.reshape(self.size, -1), masks.reshape(self.size, -1)

    def load(self, actions: object, batched: bool = True) -> None:
        """Check and store the actions for the next step: one per row, or a single one if not `batched`."""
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

    def step(self, paused: Array | None = None) -> tuple[Array, Array]:
        """Play `self.actions` and fill `self.rewards`. Returns the observations and the masks, as new flat arrays.

        Rows for which the (size,) booleans `paused` are true are only observed, and keep their last reward. Rows are
        stepped from the step cache as far as it knows their transitions, and the rest by the law.
        """
        obs, masks, done = empty(self._obs_size, _FLOAT32), empty(self._masks_size, _INT8), 0
        if paused is not None:
            self.rows.paused[:] = paused
        elif replay := self._replay:
            done = replay(self._batch, self._queues, obs, masks)
        if done < self.size and (bad := self._step(self._batch, self._law, self._encoding, done, obs, masks)) >= 0:
            self.rows.paused[:] = False
            where = f" in row {bad}" if self.size > 1 else ""
            raise ValueError(f"The action {show(self.actions[bad])}{where} is outside the action space {self.space}.")
        if self._custom_cost:
            moved = slice(None) if paused is None else ~paused
            self.rewards[moved] -= self.model.costs_of(self.rows.x[moved])
        return obs, masks
