"""What the wrappers around an environment mean for an evaluation.

Wrappers that only watch, or only change the reward, can be left out, as the cost is the true one. Those that only
transform the observation, in a way that we know, can be moved into the agent. If that leaves none, replications run
side by side. Wrappers are known by name, so that no optional library is imported.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from baselines.environments import EnvLike, has_own_wrappers, model_of, without_usual_limit
from baselines.evaluation.agent import Agent, actor
from baselines.evaluation.normalised import Transform, check_plays_plainly, is_sb3, separate
from crw_gym.env.model import Model

_LIBRARIES = ("baselines", "gymnasium", "stable_baselines3")
_BYSTANDERS = {
    *("ClipReward", "NormalizeReward", "ShapedReward", "TransformReward", "VectorShapedReward"),
    *("Monitor", "RecordEpisodeStatistics", "VecCheckNan", "VecMonitor"),
}
_OF_GYM_MAKE = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "CRWEnv"}

Lens = Callable[[], Transform]  # makes the transform for one episode, as it may remember earlier observations


class Setting(NamedTuple):
    """An agent, and where it plays."""

    agent: Agent
    model: Model
    env: gym.Env[Any, Any] | None  # the environment to step, if it has wrappers that cannot be left out


@contextlib.contextmanager
def setting_for(agent: Agent, env: EnvLike, hurried: bool = False) -> Iterator[Setting]:
    """Meanwhile running statistics are frozen, and the time limit of `gym.make` is lifted.

    A single environment's wrappers are all stepped, unless the run is `hurried` and the agent is SB3's or ours.
    """
    sees_plainly = isinstance(getattr(agent, "env_model", None), Model)  # as our own policies do
    lenses: list[Lens] = []
    player = agent
    if hasattr(env, "env_method"):
        player, env = _leave_sb3(agent, env, lenses)
        hurried = True
    model = model_of(env)
    if not isinstance(env, Model) and not hasattr(env, "unwrapped"):
        model.warn_if_overloaded()
    layers = _layers(env)
    with contextlib.ExitStack() as restore:
        for layer in layers:
            if hasattr(type(layer), "update_running_mean"):
                restore.callback(setattr, layer, "update_running_mean", layer.update_running_mean)
                layer.update_running_mean = False
        if not lenses and all(_name(layer) in _BYSTANDERS for layer in layers):
            check_plays_plainly(agent, model.network.num_queues)
        stepped = isinstance(env, gym.Env) and not (hurried and (sees_plainly or is_sb3(agent)))
        while layers and not stepped and (lens := _lens(layers[0])) is not NotImplemented:
            lenses += [lens] if lens else []
            layers.pop(0)
        if layers and not isinstance(layers[0], gym.Env):
            raise ValueError(f"evaluate cannot apply the vector wrappers of {env}. Wrap a single environment instead.")
        if lenses and not sees_plainly:
            agent = _Through(player, lenses[::-1])
        if layers:
            restore.enter_context(without_usual_limit(layers[0]))
        yield Setting(agent, model, layers[0] if layers else None)


class _Through:
    """An agent behind lenses, the innermost first."""

    def __init__(self, agent: Agent, lenses: list[Lens]) -> None:
        self._agent, self._lenses = agent, lenses

    def predict(self, obs: Any, state: Any, action_masks: Any) -> tuple[Any, Any]:
        size = len(next(iter(obs.values())) if isinstance(obs, dict) else obs)
        act, transforms = state or (actor(self._agent, size), [lens() for lens in self._lenses])
        for transform in transforms:
            obs = transform(obs)
        return act(obs, action_masks), (act, transforms)


def _name(wrapper: object) -> str:
    """Empty for a user's class, whatever it is called."""
    kind = type(wrapper)
    return kind.__name__ if kind.__module__.partition(".")[0] in _LIBRARIES else ""


def _layers(env: Any) -> list[Any]:
    """The wrappers beyond those of `gym.make`, the outermost first."""
    return [env, *_layers(env.env)] if has_own_wrappers(env) else []


def _lens(wrapper: Any) -> Lens | None:
    """What stands in for a Gymnasium wrapper: a lens, nothing, or NotImplemented."""
    if _name(wrapper) in ("LogObservation", "VectorLogObservation"):
        return lambda: wrapper.inputs
    if _name(wrapper) == "NormalizeObservation":
        return lambda: wrapper.observation if isinstance(wrapper, gym.ObservationWrapper) else wrapper.observations
    return None if _name(wrapper) in _BYSTANDERS else NotImplemented


def _leave_sb3(agent: Any, envs: Any, lenses: list[Lens]) -> tuple[Agent, EnvLike]:
    """Add lenses for a `VecEnv`'s wrappers. Gives the agent to put behind them, and one of the environments."""
    predict, own = separate(agent) if is_sb3(agent) else (None, None)
    while "venv" in vars(envs):
        if _name(envs) == "VecNormalize":
            if transform := own or (envs.norm_obs and envs.normalize_obs):  # a model's own statistics come first
                lenses.append(lambda transform=transform: transform)  # type: ignore[misc]
                agent = SimpleNamespace(predict=predict) if own else agent
        elif _name(envs) == "VecFrameStack" and len(envs.venv.observation_space.shape or ()) == 1:
            lenses.append(lambda width=envs.observation_space.shape[0]: _stacker(width))  # type: ignore[misc]
        elif _name(envs) not in _BYSTANDERS:
            raise ValueError(
                f"evaluate cannot apply {type(envs).__name__}. Of the wrappers of a VecEnv it knows VecNormalize, "
                "VecFrameStack, VecMonitor and VecCheckNan. Wrap a single environment instead."
            )
        envs = envs.venv
    model = model_of(envs)
    if "model" in vars(envs):  # the native one
        return agent, model
    if any(other.network != model.network for other in envs.get_attr("model")):
        raise ValueError("The environments of this VecEnv have different networks or loads. Pass one of them.")
    if isinstance(vars(envs).get("envs"), list):
        return agent, envs.envs[0]
    # It lives in another process. Not every wrapper can be pickled, so a copy is fetched only if one matters.
    names = re.findall(r"<(\w+)", envs.env_method("__str__", indices=0)[0].partition("<CRWEnv")[0])
    plain = set(names) <= _BYSTANDERS | _OF_GYM_MAKE
    return agent, model if plain else envs.env_method("__enter__", indices=0)[0]


def _stacker(width: int) -> Transform:
    """As `VecFrameStack`: the latest observations side by side, the oldest first, after zeros at the start."""
    stack = None

    def transform(obs: Any) -> Any:
        nonlocal stack
        earlier = np.zeros((len(obs), width), obs.dtype) if stack is None else stack
        stack = np.hstack([earlier, obs])[:, -width:]
        return stack

    return transform
