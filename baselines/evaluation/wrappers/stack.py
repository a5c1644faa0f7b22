"""A user's stack of wrappers behind one interface, whichever of the three it has itself."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from baselines.environments.layers import (
    Layer,
    apply_to_each,
    choice_counts,
    is_closed,
    is_container,
    is_remote,
    is_vec_env,
    layers_of,
)
from baselines.evaluation.transforms import Action, Observation, Transform
from baselines.evaluation.wrappers.recording import Recorder, Slots, call_recorder, close_recorder, open_recorder
from crw_gym.checks import Array

T = TypeVar("T")


class Stack:
    """`size` environments under their wrappers, which reset themselves when a wrapper ends an episode.

    Make one with `borrowed`. Unless it is `single`, observations, masks and actions have one row per environment.
    """

    single = False

    def __init__(self, env: Layer, recorder: Recorder) -> None:
        self.env, self._recorder = env, recorder
        self.size: int = 1 if self.single else env.num_envs
        self.observation_space, self.action_space = spaces_of(env)
        self._container = base if is_container(base := layers_of(env)[-1]) else None
        self._mask_size = sum(choice_counts(self.action_space))

    def reset(self, seeds: Sequence[int]) -> Observation:
        """Start an episode in each environment."""
        raise NotImplementedError

    def step(self, actions: Action) -> tuple[Observation, Array]:
        """Returns the observations, and for each environment whether its observation is the first of an episode."""
        raise NotImplementedError

    def _masks(self) -> ArrayLike:
        raise NotImplementedError

    def masks(self) -> Array | None:
        """The outermost masks, as MaskablePPO finds them, or None if they do not fit the stack's actions."""
        if self._mask_size == 0:
            return None
        masks = np.asarray(self._masks(), np.bool_).reshape(-1 if self.single else (self.size, -1))
        return masks if masks.shape[-1] == self._mask_size else None

    def plain_observations(self) -> Array:
        """The observations underneath all wrappers."""
        rows = [row for rows in self.ask(Recorder.observe) for row in rows]
        return rows[0] if self.single else np.array(rows)

    def collect(self) -> list[Slots]:
        """For each environment, the slots that have run since the last call."""
        return [row for rows in self.ask(Recorder.collect) for row in rows]

    def use_statistics(self, transforms: Sequence[Transform]) -> None:
        self.ask(Recorder.use_statistics, transforms)

    def ask(self, method: Callable[..., T], *args: object) -> list[T]:
        """Call a method of the stack's recorder, and then of the recorder of each environment in its container."""
        inner: list[Any] = apply_to_each(self._container, call_recorder, method, *args) if self._container else []
        return [method(self._recorder, *args), *inner]


class _SingleStack(Stack):
    single = True
    _STARTS, _GOES_ON = np.ones(1, np.bool_), np.zeros(1, np.bool_)

    def reset(self, seeds: Sequence[int | None]) -> Observation:
        obs, _ = self.env.reset(seed=seeds[0])
        self._recorder.follow()
        return obs

    def step(self, actions: Action) -> tuple[Observation, Array]:
        obs, _, terminated, truncated, _ = self.env.step(actions)
        self._recorder.follow()
        return (self.reset([None]), self._STARTS) if terminated or truncated else (obs, self._GOES_ON)

    def _masks(self) -> ArrayLike:
        return self.env.get_wrapper_attr("action_masks")()


class _VecEnvStack(Stack):
    def reset(self, seeds: Sequence[int]) -> Observation:
        self.env.seed(seeds[0])
        self.env.set_options(None)
        innermost = [layer for layer in layers_of(self.env) if is_vec_env(layer)][-1]
        innermost._seeds = list(seeds)  # `seed` can only give consecutive ones
        return self.env.reset()

    def step(self, actions: Action) -> tuple[Observation, Array]:
        obs, _, dones, _ = self.env.step(np.asarray(actions))
        return obs, np.array(dones, np.bool_)

    def _masks(self) -> ArrayLike:
        # A `VecEnvWrapper` can offer its masks as a method, or by overriding `env_method`, where MaskablePPO looks.
        own = [layer for layer in layers_of(self.env) if is_vec_env(layer) and hasattr(type(layer), "action_masks")]
        return own[0].action_masks() if own else self.env.env_method("action_masks")


class _VectorStack(Stack):
    def __init__(self, env: Layer, recorder: Recorder) -> None:
        super().__init__(env, recorder)
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))

    def reset(self, seeds: Sequence[int]) -> Observation:
        self.env._evaluation_has_ended = np.zeros(self.size, np.bool_)
        return self.env.reset(seed=list(seeds))[0]

    def step(self, actions: Action) -> tuple[Observation, Array]:
        obs, _, terminated, truncated, _ = self.env.step(np.asarray(actions))
        starts = ended = np.logical_or(terminated, truncated)
        if self._mode == AutoresetMode.NEXT_STEP:
            # This is kept on the environment, so that it is saved and restored with the rest of a replication.
            starts, self.env._evaluation_has_ended = self.env._evaluation_has_ended, ended
        elif self._mode == AutoresetMode.DISABLED and ended.any():
            obs, _ = self.env.reset(options={"reset_mask": ended})
        return obs, starts

    def _masks(self) -> ArrayLike:
        own = [layer for layer in layers_of(self.env) if hasattr(layer, "action_masks")]
        return own[0].action_masks() if own else self.env.unwrapped.call("action_masks")


def spaces_of(env: Layer) -> tuple[gym.Space, gym.Space]:
    """The observation space and the action space of one environment, as the outermost wrapper shows them."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


@contextlib.contextmanager
def borrowed(env: Layer, keep_controls: bool = False) -> Iterator[Stack]:
    """The environment as a `Stack`. Afterwards it is as it was before, or a warning says what is not."""
    with contextlib.ExitStack() as cleanup:
        recorder = Recorder(env, keep_controls)
        cleanup.callback(recorder.close)
        if is_container(base := layers_of(env)[-1]):
            cleanup.callback(lambda: is_closed(base) or apply_to_each(base, close_recorder))
            apply_to_each(base, open_recorder, keep_controls, is_remote(base))
        kind = _SingleStack if isinstance(env, gym.Env) else _VecEnvStack if is_vec_env(env) else _VectorStack
        stack = kind(env, recorder)
        if lasting := sorted({name for own in stack.ask(Recorder.unrestorable) for name in own}):
            warnings.warn(
                f"Evaluation steps this environment and then puts it back as it was, but cannot do so for "
                f"{', '.join(lasting)}. If you go on training with it, evaluate on a second one instead.",
                stacklevel=2,
            )
        yield stack
