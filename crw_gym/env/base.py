"""The attributes that the single and the vector environment have in common."""

import sys
from collections.abc import Callable
from typing import Any, Self, TypeVar

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from crw_gym.checks import Array, show
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model
from crw_gym.env.spec import PortableSpec
from crw_gym.network.description import Network
from crw_gym.render.viewer import Viewer

T = TypeVar("T")


class _FixedKeyword:
    """An attribute with the name of a keyword. Assigning to it could have no effect, so that is refused.

    A user's subclass may still keep an attribute of its own under that name.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: "NetworkEnv | None", owner: type) -> object:
        if env is None:
            return self
        if self._name in vars(env):
            return vars(env)[self._name]
        if self._name == "load":
            return env.model.load
        raise AttributeError(f"{owner.__name__} has no attribute {self._name!r}. See its `network`.")

    def __set__(self, env: "NetworkEnv", value: object) -> None:
        if type(env).__module__.startswith("crw_gym."):
            at_reset = f"Use reset(options={{'load': {show(value)}}}), or make" if self._name == "load" else "Make"
            raise AttributeError(
                f"Assigning {self._name} = {show(value)} would not change an environment that is already made. "
                f"{at_reset} a new one with gym.make(..., {self._name}={show(value)})."
            )
        vars(env)[self._name] = value


class NetworkEnv:
    """The base of `CRWEnv` and `CRWVectorEnv`."""

    model: Model
    engine: Engine
    _viewer: Viewer

    load = _FixedKeyword()
    arrival_rates = _FixedKeyword()
    arrivals = _FixedKeyword()
    costs = _FixedKeyword()
    cost_function = _FixedKeyword()
    law = _FixedKeyword()
    actions = _FixedKeyword()

    @property
    def network(self) -> Network:
        """The `Network` that is simulated, with keywords such as `load` and `costs` applied."""
        return self.model.network

    @property
    def controls(self) -> Array:
        """All controls that the resources allow, as a read-only array of shape (controls, activities).

        The rows are sorted by the integer whose digit j is u_j. Under `actions="index"`, action k runs row k.

        Raises:
            ValueError: If there are more than 65,536 controls.
        """
        return self.model.controls

    @property
    def spec(self) -> Any:
        """Gymnasium's specification of this environment, in a form that can be written as JSON."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        vars(self)["spec"] = PortableSpec.of(spec) if type(spec) is EnvSpec else spec
        # `gym.make` assigns the specification. Afterwards its time limit cannot be told from one that the user adds,
        # and evaluation lifts only the former. So this is the one moment to see whether it is going to add one.
        limit = sys._getframe(1).f_locals.get("max_episode_steps")
        registered = gym.registry.get(spec.id) if spec else None
        self._made_without_limit = limit == -1 or bool(registered and not limit and not registered.max_episode_steps)

    @property
    def _has_default_time_limit(self) -> bool:
        """Whether `gym.make` has put a `TimeLimit` around this environment."""
        return self.spec is not None and not vars(self).get("_made_without_limit")

    def _use_model(self, model: Model) -> None:
        """Simulate this model from the reset that follows."""
        if model is not self.model:
            self._viewer.close()
            self.model, self._viewer = model, Viewer(model.network, self._viewer.mode)
            self.engine.use_model(model)

    def _apply(self, function: Callable[[Self], T]) -> T:
        """Call the function on this environment, which is how evaluation reaches one in a worker process."""
        return function(self)
