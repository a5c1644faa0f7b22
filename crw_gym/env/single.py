"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy import int64

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.base import NetworkEnv
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.law.distributions import draw_key
from crw_gym.render.viewer import METADATA, Viewer


class CRWEnv(NetworkEnv, gym.Env[Array, Any]):
    """A Controlled Random Walk queueing network.

    ## Description

    In each slot the agent picks a control u, the set of activities to run. Running activities may complete
    and move packets between queues, and new packets arrive: Q(t+1) = [Q(t) + B(t+1)u]⁺ + A(t+1). The luck
    of a slot depends on the seed alone, never on the actions.

    ## Action space

    - `actions="index"`: `Discrete`, a row of `controls`. Action 0 is idle.
    - `actions="resource"`: `MultiDiscrete`, per resource 0 to idle or k to run its k-th activity. A pool has
      one count of servers per activity.
    - `actions="scores"`: `Box(-1, 1, (l,))`; the admissible control with the highest total score runs.

    Activities that find too few packets stay idle. Masks are in `info["action_mask"]` and `action_masks()`.

    ## Observation space

    As `float32`, the queue lengths and then each observed mode: the index of its state, plus for a cycle the share
    of that state that has passed.

    ## Rewards

    Minus the cost of the new state, which is `costs · Q(t+1)` by default, less any charges for activities
    and lost packets.

    ## Starting state

    The network's `initial` lengths, by default empty, or `reset(options={"initial_state": x})`.

    ## Episode end

    It never terminates. `gym.make` truncates it after 10,000 slots.

    ## Arguments

    - `network`: a `Network`, the path of a network file, or a `dict` of what such a file holds.
    - `load` scales all arrivals to that load. `arrival_rates`, `arrivals` and `costs` replace the network's.
    - `cost_function`: "linear", "quadratic" (Σ c_i x_i²), or a function of the queue lengths.
    - `law`: "buffered", "reflected" or "constrained".
    - `actions`: an encoding above, or "auto" for the first that fits.
    - `render_mode`: "ansi", "rgb_array" or "human".
    """

    metadata = METADATA
    _has_new_generator = False

    def __init__(self, network: Any = None, *, render_mode: str | None = None, **keywords: Any) -> None:
        self.model = Model(network, **keywords)
        self.model.warn_if_unstable()
        self._viewer = Viewer(self.model.network, render_mode)
        self.engine = Engine(self.model, 1, keep_controls=render_mode is not None)
        self._indexed = self.model.encoding == "index"
        self.render_mode = render_mode
        self.observation_space = self.model.observation_space()
        self.action_space = self.model.action_space()

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that each episode's random numbers come from. Assigning one changes the future at once."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = checks.generator("np_random", generator), -1
        # The next step draws from it, unless a reset does so first. The fast branch of `step` does not look for that.
        self._has_new_generator, self._indexed = True, False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        x = self.engine.initial_state(options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, most=2**128))
        self.engine.restart(0, draw_key(self.np_random), x)
        self._note_generator_in_use()
        obs, masks = self.engine.observe()
        if self.render_mode == "human":
            self.render()
        return obs[0], {"action_mask": masks[0]} if masks.size else {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        engine = self.engine
        if self._indexed and (type(action) is int64 or (type(action) is int and 0 <= action < 2**62)):
            engine.first_action[0] = action
        else:
            engine.load(action, batched=False)
            if self._has_new_generator:
                engine.reseed(draw_key(self.np_random))
                self._note_generator_in_use()
        obs, mask = engine.step()
        if self.render_mode == "human":
            self.render()
        return obs, engine.first_reward[0], False, False, {"action_mask": mask} if engine.mask_size else {}

    def _note_generator_in_use(self) -> None:
        self._has_new_generator, self._indexed = False, self.model.encoding == "index"

    def action_masks(self) -> Array:
        """The mask as booleans, for MaskablePPO. Under `scores`, which needs none, it is empty."""
        return self.engine.observe()[1][0].view(np.bool_)

    def render(self) -> Any:
        return self._viewer.render(*self.engine.scene(0))

    def close(self) -> None:
        self._viewer.close()
