"""Compare an agent of your own with the MaxWeight families. Copy this file and change `my_agent`."""

import gymnasium as gym
import numpy as np

from baselines import HMaxWeight, MaxWeight, MuMaxWeight, evaluate

env = gym.make("crw_gym:CRW-Fig11Weighted-v0", load=0.7)
FORWARD = env.get_wrapper_attr("controls").tolist().index([1, 1, 1, 0, 0, 1])


def my_agent(obs: np.ndarray) -> int:
    """Always forward, and never use the loop. An SB3 model can stand in for this function."""
    return FORWARD


agents: dict = {
    "MaxWeight": MaxWeight(env),
    "h-MaxWeight, exp": HMaxWeight(env, "exp"),
    "h-MaxWeight, log": HMaxWeight(env, "log"),
    "mu-MaxWeight": MuMaxWeight(env),
    "my agent": my_agent,
}
for name, agent in agents.items():
    print(f"{name:<18}{evaluate(agent, env)}")
