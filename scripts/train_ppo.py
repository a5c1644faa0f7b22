"""Train MaskablePPO and compare it with μ-MaxWeight. Copy this file and change it. It needs the `rl` extra."""

import gymnasium as gym

from baselines import MuMaxWeight, evaluate, train

env = gym.make("crw_gym:CRW-CrissCrossBM-v0")
agent = train(env, "maskable-ppo", minutes=1, out="runs/ppo")  # also writes policy.zip and curve.png there

for name, policy in {"MaskablePPO": agent, "mu-MaxWeight": MuMaxWeight(env)}.items():
    print(f"{name:<14}{evaluate(policy, env, slots=200_000, warmup=20_000)}")
