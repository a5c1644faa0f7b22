"""The layers of a wrapped environment, in the three interfaces: Gymnasium's single and vector ones, and SB3's `VecEnv`.

The innermost layer is either one of our environments or a container, such as `DummyVecEnv` or `AsyncVectorEnv`. A
container holds single environments, each with layers of its own, in this process or in worker processes.
"""

import functools
import gc
import math
import pickle
import sys
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

from crw_gym import CRWEnv, CRWVectorEnv
from crw_gym.env.base import NetworkEnv

T = TypeVar("T")
Layer = Any  # an environment or a wrapper of any interface. These have no common base class, and SB3 is optional.

SB3_VEC_ENV = "stable_baselines3.common.vec_env"


def loaded_class(module: str, name: str) -> type | None:
    """A class of a module that may not be installed. If that has not been imported, no object can be of the class."""
    return getattr(sys.modules.get(module), name, None)


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for a `loaded_class`."""
    return isinstance(value, loaded_class(module, name) or ())


def is_vec_env(layer: Layer) -> bool:
    """Whether the layer has the interface of Stable-Baselines3."""
    return is_instance(layer, SB3_VEC_ENV, "VecEnv")


def is_container(layer: Layer) -> bool:
    """Whether this innermost layer holds single environments."""
    return isinstance(layer, SyncVectorEnv | AsyncVectorEnv) or is_vec_env(layer)


def layers_of(env: Layer) -> list[Layer]:
    """The environment and all that it wraps, from the outside in."""
    inner: Layer
    if isinstance(env, gym.Wrapper | VectorWrapper):
        inner = env.env
    elif is_vec_env(env):
        inner = vars(env).get("venv", vars(env).get("envs"))
    else:
        inner = getattr(env, "unwrapped", None)
    is_env = isinstance(inner, gym.Env | gym.vector.VectorEnv) or is_vec_env(inner)
    return [env, *layers_of(inner)] if is_env and inner is not env else [env]


def default_time_limit(layers: list[Layer]) -> gym.wrappers.TimeLimit | None:
    """The `TimeLimit` that `gym.make` put among these layers, if it did."""
    if isinstance(layers[-1], CRWEnv) and layers[-1]._has_default_time_limit:
        for layer in reversed(layers):
            if type(layer) is gym.wrappers.TimeLimit and (_only_checks(layer.env) or layer.env is layers[-1]):
                return layer
    return None


def _only_checks(layer: Layer) -> bool:
    return type(layer) in (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


def own_layers(env: Layer) -> list[Layer]:
    """The layers that the user added to what `gym.make`, `gym.make_vec` or `make_sb3_vec_env` gives.

    A container counts as such a layer, and so does a subclass of one of our environments.
    """
    layers = layers_of(env)
    ours = (CRWEnv, CRWVectorEnv, loaded_class("baselines.learning.sb3_env", "NativeVecEnv"))
    limit = default_time_limit(layers)
    return [layer for layer in layers if not (type(layer) in ours or _only_checks(layer) or layer is limit)]


def has_own_wrappers(env: object) -> bool:
    """Whether `env` is an environment with any `own_layers`, and not a bare one or the name of one."""
    return (isinstance(env, gym.Env | gym.vector.VectorEnv) or is_vec_env(env)) and bool(own_layers(env))


def choice_counts(space: gym.Space) -> list[int]:
    """The number of choices for each entry of a discrete action. Their sum is the size of its mask."""
    if isinstance(space, gym.spaces.Discrete):
        return [int(space.n)]
    if isinstance(space, gym.spaces.MultiBinary):
        return [2] * math.prod(space.shape)
    return space.nvec.ravel().tolist() if isinstance(space, gym.spaces.MultiDiscrete) else []


def is_remote(container: Layer) -> bool:
    """Whether the container's environments live in worker processes."""
    return not isinstance(vars(container).get("envs"), list)


def is_closed(env: Layer) -> bool:
    """Whether the worker processes underneath this environment have ended."""
    base = layers_of(env)[-1]
    if not is_container(base) or not is_remote(base):
        return False
    return bool(vars(base).get("closed")) or not all(worker.is_alive() for worker in vars(base).get("processes", ()))


def apply_to_each(container: Layer, function: Callable[..., T], *args: object) -> list[T]:
    """`function(env, *args)` for each environment of a container, with its wrappers, in the process where it lives.

    An exception in a worker process is raised here, and leaves that process running.
    """
    if not is_remote(container):
        return [function(env, *args) for env in container.envs]
    if is_closed(container):
        raise ValueError(f"This {type(container).__name__} is closed. Make a new one, or pass the environment's id.")
    if is_vec_env(container) and not container.has_attr("_apply"):
        raise ValueError(f"Expected crw-gym environments in this {type(container).__name__}, but it holds others.")
    call = container.env_method if is_vec_env(container) else container.call
    results = call("_apply", functools.partial(_in_worker, function, args))
    for failure in (result for result in results if isinstance(result, _Failure)):
        raise failure.error
    return [pickle.loads(result) for result in results]


class _Failure(NamedTuple):
    error: Exception


def _in_worker(function: Callable[..., object], args: tuple[object, ...], base: NetworkEnv) -> bytes | _Failure:
    """The result is pickled here, because a worker that fails to pickle it by itself dies."""
    import cloudpickle

    try:
        return cloudpickle.dumps(function(_outermost(base), *args))
    except Exception as error:
        try:
            return _Failure(pickle.loads(pickle.dumps(error)))
        except Exception:
            return _Failure(RuntimeError(f"{error!r} in a worker process"))


_known_outermost: weakref.WeakSet[gym.Wrapper] = weakref.WeakSet()


def _outermost(base: NetworkEnv) -> Layer:
    """The outermost wrapper around this environment.

    A container can call a method of ours in its worker, but cannot pass it the wrappers, and an environment holds no
    reference to them. So they are looked up, once, among the objects of the worker process.
    """
    for wrapper in _known_outermost:
        if wrapper.unwrapped is base:
            return wrapper
    wrappers = (item for item in gc.get_objects() if issubclass(type(item), gym.Wrapper) and "env" in vars(item))
    around = [wrapper for wrapper in wrappers if wrapper.unwrapped is base]
    if not around:
        return base
    _known_outermost.add(outermost := max(around, key=lambda wrapper: len(layers_of(wrapper))))
    return outermost
