"""Two wrappers that help a learner from any library: one conditions the observations, and one shapes the reward.

Each takes a single environment, a vector environment or a `VecEnv` of Stable-Baselines3. These have separate base
classes, so the latter two get a counterpart of the wrapper, which equals a batch of wrapped single environments step
for step.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from baselines.environments.layers import Layer, is_vec_env
from baselines.learning.inputs import inputs_for
from baselines.learning.shaping import Shaping, recording_engine
from crw_gym.checks import Array
from crw_gym.env.vector_wrapper import VectorObservationTransform

Info = dict[str, Any]


class LogObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Shows log(1 + x) of each queue length, a one-hot code of each observed mode, and log(1 + held servers).

    Queue lengths are unbounded, which suits a neural network badly. Unlike running statistics, the logarithm has no
    state to save, and never hides a long queue by clipping. A cyclic mode has a second entry for each of its states,
    which holds the fraction of that state that has passed. A cycle of more than 100 periods is shown as 24 equal
    segments. The wrapper uses no rates, so an agent under it can still be model-free.

    Args:
        env: A single environment, a Gymnasium vector environment or a `VecEnv` of Stable-Baselines3.

    Raises:
        ValueError: If the observation space is not a `Box`.

    Example:
        >>> env = LogObservation(gym.make("crw_gym:CRW-Tandem-v0"))
        >>> env.reset(seed=0, options={"initial_state": [0, 20]})[0].round(2)
        array([0.  , 3.04], dtype=float32)
    """

    def __new__(cls, env: Layer = None) -> Layer:
        if is_vec_env(env):
            from baselines.learning.sb3_wrappers import VecLogObservation

            return VecLogObservation(env)
        return VectorLogObservation(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.inputs, self.observation_space = inputs_for(env, env.observation_space)

    def observation(self, observation: Array) -> Array:
        """Transform one observation.

        Args:
            observation: The queue lengths, and then the observed modes and held servers.

        Returns:
            The transformed observation, as `float32`.
        """
        return self.inputs(observation)


class VectorLogObservation(VectorObservationTransform):
    """`LogObservation` for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.inputs, self.single_observation_space = inputs_for(env, env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def observations(self, observations: Array) -> Array:
        return self.inputs(observations)


class ShapedReward(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Replaces the reward by one that has the same best policies, but credits a control in the slot that it runs in.

    It adds the expected change of a quadratic approximation to MaxWeight's value function, and then centres and scales
    the result. That expectation uses the network's rates, so an agent trained under it is model-based. `info["cost"]`
    is the slot's true cost, and 0 at a reset, where no slot has run.

    Args:
        env: An environment from `gym.make`, `gym.make_vec` or `make_sb3_vec_env`, with or without wrappers.
        seed: The seed of the short simulation of MaxWeight to which the approximation is fitted.

    Attributes:
        gamma: A discount factor that suits the shaped reward. Its horizon is about four mean delays.

    Raises:
        ValueError: If `env` is another kind of vector environment. Wrap each of its copies instead.
    """

    def __new__(cls, env: Layer = None, seed: int = 0) -> Layer:
        if is_vec_env(env):
            from baselines.learning.sb3_wrappers import VecShapedReward

            return VecShapedReward(env, seed)
        return VectorShapedReward(env, seed) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env, seed: int = 0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, seed=seed)
        super().__init__(env)
        self.engine = recording_engine(env)
        self.shaping = Shaping(self.engine.model, seed)
        self.gamma = self.shaping.gamma

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Start an episode, as the wrapped environment does.

        Args:
            seed: The seed of the episode's random numbers.
            options: Those of the wrapped environment.

        Returns:
            The first observation, and an `info` whose "cost" is 0.
        """
        obs, info = self.env.reset(seed=seed, options=options)
        return obs, info | {"cost": 0.0}

    def step(self, action: object) -> tuple[Array, float, bool, bool, Info]:
        """Run one slot.

        Args:
            action: An action of the wrapped environment.

        Returns:
            Gymnasium's five results, with the shaped reward, and with the true cost in `info["cost"]`.
        """
        x, clock = self.engine.rows.x.copy(), self.engine.rows.clock.copy()
        obs, reward, terminated, truncated, info = self.env.step(action)
        shaped = self.shaping.reward(self.engine, x, clock, np.array(reward)).item()
        return obs, shaped, terminated, truncated, info | {"cost": -self.engine.rewards.item()}


class VectorShapedReward(VectorWrapper):
    """`ShapedReward` around the native vector environment, in every autoreset mode."""

    def __init__(self, env: VectorEnv, seed: int = 0) -> None:
        super().__init__(env)
        self.engine = recording_engine(env)
        self.shaping = Shaping(self.engine.model, seed)
        self.gamma = self.shaping.gamma
        self._resets_late = env.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
        self._resetting = np.zeros(env.num_envs, np.bool_)  # rows whose next step is a reset, and no slot

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        chosen = (options or {}).get("reset_mask", np.ones(self.num_envs, np.bool_))
        obs, infos = self.env.reset(seed=seed, options=options)
        self._resetting[chosen] = False
        return obs, infos | _cost_infos(np.zeros(self.num_envs), chosen)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        x, clock = self.engine.rows.x.copy(), self.engine.rows.clock.copy()
        obs, rewards, terminated, truncated, infos = self.env.step(actions)
        shaped = np.where(self._resetting, 0.0, self.shaping.reward(self.engine, x, clock, rewards))
        costs = np.where(self._resetting, 0.0, -self.engine.rewards)
        self._resetting = (terminated | truncated) & self._resets_late
        if "final_info" in infos:
            infos["final_info"] |= _cost_infos(costs, infos["_final_info"])
            costs[infos["_final_info"]] = 0.0
        return obs, shaped, terminated, truncated, infos | _cost_infos(costs, np.ones(self.num_envs, np.bool_))


def _cost_infos(costs: Array, present: Array) -> Info:
    """The entry "cost" of a vector environment's infos, for the rows that are `present`."""
    return {"cost": np.where(present, costs, 0.0), "_cost": present.copy()}
