"""`CRWVectorEnv`, the native Gymnasium vector environment. Each of its environments is one row of an `Engine`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.env import saved_state
from crw_gym.env.base import NetworkEnv
from crw_gym.env.engine import Engine
from crw_gym.env.model import KEYWORDS, CostFunction, Model, NetworkLike
from crw_gym.env.reset_options import read_options
from crw_gym.env.saved_state import EnvState
from crw_gym.env.steps import SLOT
from crw_gym.law.distributions import draw_key
from crw_gym.render.viewer import METADATA, Viewer

EPISODE_SLOTS = 10_000
MAX_ENTRIES = 10**8  # of one step's observations, controls and masks together

_NEVER = 2**62


class CRWVectorEnv(NetworkEnv, VectorEnv):
    """`num_envs` copies of `CRWEnv`, which are stepped by one compiled call.

    It gives the same results as `SyncVectorEnv`, step for step. `gym.make_vec` makes one by default.

    Args:
        num_envs: The number of copies.
        network: A `Network`, the id of a catalogue network, the path of a network file, or a `dict` of its content.
        load: Scales all arrivals so that the network has this load.
        arrival_rates: Replaces the network's arrival rates, shape (m,) for m queues.
        arrivals: Replaces the network's distribution of arrivals: "bernoulli" or "poisson".
        costs: Replaces the network's holding costs per packet and slot, shape (m,).
        cost_function: "linear", "quadratic", or a function of the (m,) queue lengths.
        law: "buffered", "reflected" or "constrained", which `CRWEnv` describes.
        actions: "index", "resource", "scores" or "auto", which `CRWEnv` describes.
        max_episode_steps: The slots after which an episode is truncated. None means 10,000, and -1 means never.
        autoreset_mode: When a truncated episode restarts, as a Gymnasium `AutoresetMode` or its value.
        render_mode: "ansi", "rgb_array", "human" or None.
        **unknown: Any other keyword is refused, with a suggestion of the one that may have been meant.

    Raises:
        TypeError: If a keyword is unknown.
        ValueError: If a value is invalid, or if the action encoding does not fit the network.

    Example:
        >>> import gymnasium as gym
        >>> import crw_gym
        >>> envs = gym.make_vec("CRW-Tandem-v0", num_envs=4)
        >>> obs, infos = envs.reset(seed=0)
        >>> obs, rewards, terminated, truncated, infos = envs.step([0, 1, 2, 3])
        >>> obs.shape, rewards.shape
        ((4, 2), (4,))
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    _has_new_generator = False

    def __init__(
        self,
        num_envs: int = 1,
        network: NetworkLike | None = None,
        *,
        load: float | None = None,
        arrival_rates: ArrayLike | None = None,
        arrivals: str | None = None,
        costs: ArrayLike | None = None,
        cost_function: CostFunction = "linear",
        law: str = "buffered",
        actions: str = "index",
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **unknown: object,
    ) -> None:
        self.model = model = Model(
            network, load=load, arrival_rates=arrival_rates, arrivals=arrivals, costs=costs,
            cost_function=cost_function, law=law, actions=actions, **unknown,
        )  # fmt: skip
        model.warn_if_unstable()
        per_row = model.state_size + model.network.num_activities + model.mask_size
        self.num_envs = checks.whole("num_envs", num_envs, 1, MAX_ENTRIES // per_row)
        limit = EPISODE_SLOTS if max_episode_steps is None else max_episode_steps
        self._limit = _NEVER if limit == -1 else checks.whole("max_episode_steps", limit, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.one_of("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.single_observation_space = model.observation_space()
        self.single_action_space = model.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._viewer = Viewer(model.network, render_mode)
        self.engine = Engine(model, self.num_envs, keep_controls=render_mode is not None)
        self._generators: list[np.random.Generator | None] = [None] * self.num_envs
        self._attributes: dict[str, tuple[object, ...]] = {}  # those of `set_attr`
        self._all = np.ones(self.num_envs, np.bool_)
        self._none = ~self._all
        self._ended = self._all.copy()  # rows that wait for a reset
        self._steps_until_boundary = 0  # steps that can skip the bookkeeping, as no episode ends or restarts in them

    @property
    def np_random(self) -> np.random.Generator:
        """The environment's generator. Assigning one gives every copy new random numbers from the next step on."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = checks.generator("np_random", generator), -1
        self._has_new_generator, self._steps_until_boundary = True, 0

    def _use_new_generator(self) -> None:
        """Give each row a generator that is drawn from the one that was assigned to `np_random`."""
        self._generators = [np.random.default_rng(draw_key(self.np_random)) for _ in range(self.num_envs)]
        self.engine.reseed([draw_key(self.np_random) for _ in range(self.num_envs)])
        self._has_new_generator = False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start new episodes, in all environments or in some.

        Args:
            seed: One seed per environment, or a number s for the seeds s, s + 1, and so on. Where it is None, that
                environment's generator goes on.
            options: May hold "initial_state", queue lengths of shape (m,) or (num_envs, m), and "reset_mask", a boolean
                array of shape (num_envs,) that says which environments to reset. A new "load" or "network", as in
                `CRWEnv.reset`, is for all environments.

        Returns:
            The (num_envs, observation size) observations, and infos with the "action_mask" of those that were reset.

        Raises:
            TypeError: If "reset_mask" is not a NumPy array of booleans.
            ValueError: If a seed or an option is invalid.
        """
        options = dict(options or {})
        chosen = self._check_reset_mask(options.pop("reset_mask", self._all))
        if not chosen.all() and (options.get("load") is not None or options.get("network") is not None):
            raise ValueError(
                "All rows have the same network, so a new load or network needs a reset without reset_mask."
            )
        seeds = self._check_seeds(seed)
        model, lengths = read_options(self.model, options, self.num_envs)
        self._use_model(model)
        x = np.broadcast_to(lengths, (self.num_envs, self.engine.num_queues))
        if self._has_new_generator:
            self._use_new_generator()
        for row in np.flatnonzero(chosen):
            if seeds[row] is not None or self._generators[row] is None:
                self._generators[row] = np.random.default_rng(seeds[row])
        super().reset(seed=seeds[0])
        self._restart(chosen, x[chosen])
        return self._first_observations(chosen)

    def get_state(self) -> EnvState:
        """Save the present state of all environments, as `CRWEnv.get_state` does for one.

        Returns:
            The state, which `set_state` restores any number of times.

        Raises:
            gymnasium.error.ResetNeeded: If an environment has never been reset.
        """
        if None in self._generators:
            raise ResetNeeded("There is no state yet. Call reset before get_state.")
        if self._has_new_generator:
            self._use_new_generator()
        return saved_state.save(self.engine, list(filter(None, self._generators)), self._ended)

    def set_state(
        self, state: EnvState, seed: int | Sequence[int | None] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Go on from a saved state, as `CRWEnv.set_state` does.

        Args:
            state: The state of as many environments as these. The state of a single one is put into every row, so that
                several actions or futures can be tried from it at once.
            seed: Seeds as for `reset`, which give other futures. Rows with the same seed get common random numbers.
                A row without one keeps the future of the saved state.

        Returns:
            The observations and the infos, as from `reset`.

        Raises:
            TypeError: If `state` is not from `get_state`.
            ValueError: If it is from another network or another number of environments, or if a seed is invalid. The
                environments are then unchanged.
        """
        saved_state.check(self.engine, state)
        seeds = self._check_seeds(seed)
        self._generators[:], self._ended[:] = saved_state.restore(self.engine, state, seeds)
        self._has_new_generator = False
        return self._first_observations(self._all)

    def _first_observations(self, chosen: Array) -> tuple[Array, dict[str, Any]]:
        self._steps_until_boundary = 0
        obs, masks = self.engine.observe()
        if self.render_mode == "human":
            self.render()
        return obs, _infos(masks, chosen)

    def step(self, actions: object) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Simulate one time slot in every environment.

        Args:
            actions: One action per environment, along the first axis.

        Returns:
            The (num_envs, observation size) observations; the rewards, `terminated` (always false) and `truncated`,
            each of shape (num_envs,); and infos with the (num_envs, mask size) "action_mask".

        Raises:
            ValueError: If an action is outside the action space, or if an environment needs a reset first.
        """
        engine = self.engine
        engine.load(actions)
        if self._steps_until_boundary <= 0:
            return self._step_at_boundary()
        obs, masks = engine.step()
        self._steps_until_boundary -= 1
        n = self.num_envs
        infos = {"action_mask": masks.reshape(n, -1), "_action_mask": self._all.copy()} if engine.mask_size else {}
        return obs.reshape(n, -1), engine.rewards.copy(), self._none.copy(), self._none.copy(), infos

    def _step_at_boundary(self) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """A step with all the bookkeeping, for when an episode may end or restart, or the window must be drawn."""
        engine, waiting = self.engine, self._ended.copy()
        if waiting.any() and (self.autoreset_mode != AutoresetMode.NEXT_STEP or None in self._generators):
            raise ValueError(f"Rows {show(np.flatnonzero(waiting))} need a reset before they can step.")
        if self._has_new_generator:
            self._use_new_generator()
        obs, masks = (array.reshape(self.num_envs, -1) for array in engine.step(waiting))
        rewards = np.where(waiting, 0.0, engine.rewards)
        truncated = ~waiting & (engine.rows.clock[:, SLOT] >= self._limit)
        self._ended |= truncated
        infos: dict[str, Any] = {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP and truncated.any():
            waiting = truncated
            infos["final_obs"] = np.full(self.num_envs, None, object)
            for row in np.flatnonzero(truncated):
                infos["final_obs"][row] = obs[row]
            infos |= {"_final_obs": truncated.copy(), "final_info": _infos(masks, truncated)}
            infos["_final_info"] = truncated.copy()
        if waiting.any():
            self._restart(waiting)
            obs, masks = engine.observe()
        if self.render_mode == "human":
            self.render()
        elif not self._ended.any():
            self._steps_until_boundary = self._limit - 1 - int(engine.rows.clock[:, SLOT].max())
        return obs, rewards, self._none.copy(), truncated, infos | _infos(masks, self._all)

    def _restart(self, chosen: Array, x: Array | None = None) -> None:
        generators: list[Any] = self._generators
        self.engine.restart(chosen, [draw_key(generators[row]) for row in np.flatnonzero(chosen)], x)
        self._ended[chosen] = False

    def _check_reset_mask(self, mask: object) -> Array:
        if not isinstance(mask, np.ndarray) or mask.dtype != np.bool_:
            raise TypeError(f"reset_mask must be a NumPy array of booleans, got {show(mask)}.")
        if mask.shape != self._all.shape or not mask.any():
            raise ValueError(f"reset_mask needs shape {self._all.shape} and a true entry, got {show(mask)}.")
        return mask

    def _check_seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = checks.whole("seed", seed, most=2**128)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise ValueError(f"A list of seeds needs one per environment, {self.num_envs}, got {show(seed)}.")
        return [None if one is None else checks.whole("seed", one, most=2**128) for one in seed]

    def action_masks(self) -> Array:
        """The masks of the actions that are admissible in the current states.

        Returns:
            Booleans of shape (num_envs, mask size). Each row is as in `CRWEnv.action_masks`.
        """
        return self.engine.observe()[1].view(np.bool_)

    def call(self, name: str, *args: object, **keywords: object) -> tuple[Any, ...]:
        """Call a method of each environment, or read an attribute of each, as `SyncVectorEnv.call` does.

        Args:
            name: "action_masks", "render", or an attribute such as "network" or "action_space".
            args: Positional arguments of the method.
            keywords: Keyword arguments of the method.

        Returns:
            One result for each environment.

        Raises:
            AttributeError: If there is no such attribute, or if it is another method, such as `step`.
        """
        if name in ("action_masks", "render"):
            return tuple(getattr(self, name)(*args, **keywords))
        if name in self._attributes:
            return tuple(value(*args, **keywords) if callable(value) else value for value in self._attributes[name])
        if name == "np_random":
            return tuple(self._generators)
        value = getattr(self, f"single_{name}" if name in ("observation_space", "action_space") else name)
        if callable(value):
            raise AttributeError(f"Only 'action_masks' and 'render' can be called for each row, not {name!r}.")
        return (value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each environment, as `SyncVectorEnv.get_attr` does.

        Args:
            name: The attribute's name, as for `call`.

        Returns:
            One value for each environment.

        Raises:
            AttributeError: If there is no such attribute.
        """
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Store an attribute of your own for each environment, which `get_attr` gives back.

        Args:
            name: The attribute's name.
            values: A list or tuple with one value for each environment, or else one value for all.

        Raises:
            AttributeError: If the name is a keyword of the environment, such as "load", which this cannot change.
            ValueError: If the number of values is not the number of environments.
        """
        self._check_attribute_is_free(name)
        values = tuple(values) if isinstance(values, list | tuple) else (values,) * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"set_attr needs one value per environment, {self.num_envs}, got {show(values)}.")
        self._attributes[name] = values

    def _check_attribute_is_free(self, name: str) -> None:
        if name in (*KEYWORDS, "np_random"):
            remedies = dict.fromkeys(["load", "network"], "Pass it in the options of reset.")
            remedy = (remedies | {"np_random": "Assign it to the whole."}).get(name, f"Make new ones with {name}=...")
            raise AttributeError(f"Setting {name!r} for each row would not change the environments. {remedy}")

    def render(self) -> tuple[Any, ...]:
        """Show the queues and the activities that ran last.

        Returns:
            One frame per environment, as `CRWEnv.render` gives it. The "human" window shows only the first.
        """
        shown = range(1 if self.render_mode == "human" else self.num_envs)
        return tuple(self._viewer.render(*self.engine.scene(row)) for row in shown)

    def close_extras(self, **kwargs: object) -> None:
        """Close the window, if rendering has opened one. Gymnasium's `close` calls this."""
        self._viewer.close()


def _infos(masks: Array, present: Array) -> dict[str, Any]:
    """Gymnasium's batched infos: zeros where a row has no entry, and a `_key` that tells which rows have."""
    return {"action_mask": masks * present[:, None], "_action_mask": present.copy()} if masks.size else {}
