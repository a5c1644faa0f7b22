"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy import int64

from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.spec import KeepsPortableSpec
from crw_gym.law.dice import draw_key
from crw_gym.network.description import Network
from crw_gym.render.viewer import METADATA, Viewer


class CRWEnv(KeepsPortableSpec, gym.Env[Array, Any]):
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

    def __init__(self, network: Any = None, *, render_mode: str | None = None, **keywords: Any) -> None:
        self.model = Model(network, **keywords)
        self.model.warn_if_overloaded()
        self._viewer = Viewer(self.model.network, render_mode)
        self.engine = Engine(self.model, 1, keep_controls=render_mode is not None)
        self._indexed = self.model.encoding == "index"
        self.render_mode = render_mode
        self.observation_space = self.model.observation_space()
        self.action_space = self.model.action_space()

    @property
    def network(self) -> Network:
        """The network, with the keywords applied."""
        return self.model.network

    @property
    def controls(self) -> Array:
        """(n, l): the controls that the resources allow, sorted by the integer whose digit j is u_j. At most 65,536."""
        return self.model.controls

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        x = self.engine.initial_state(options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, most=2**128))
        self.engine.restart(0, draw_key(self.np_random), x)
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
        obs, mask = engine.step()
        if self.render_mode == "human":
            self.render()
        return obs, engine.first_reward[0], False, False, {"action_mask": mask} if engine.mask_size else {}

    def action_masks(self) -> Array:
        """The mask as booleans, for MaskablePPO. Under `scores`, which needs none, it is empty."""
        return self.engine.observe()[1][0].view(np.bool_)

    def render(self) -> Any:
        return self._viewer.render(*self.engine.scene(0))

    def close(self) -> None:
        self._viewer.close()
