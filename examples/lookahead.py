"""One-step lookahead that improves on MaxWeight, with `get_state` and `set_state`.

Before each slot, every admissible action is tried in a simulator, and is followed there by MaxWeight for a while. The
action with the lowest simulated cost is played. This is the rollout algorithm of dynamic programming. It is
model-based, since it simulates the network with its true rates, but it never sees the arrivals that really come.

    python examples/lookahead.py
"""

import gymnasium as gym
import numpy as np

import crw_gym
from baselines import MaxWeight, evaluate

ENV_ID = "CRW-Fig11Weighted-v0"
HORIZON, FUTURES = 20, 6  # the slots of each simulation, and the simulations of each action


class Lookahead:
    """An agent that plans from the state of `env`, the environment that it is being played in."""

    def __init__(self, env: crw_gym.CRWEnv, seed: int = 0) -> None:
        self.env, self.base = env, MaxWeight(env)
        self.actions = np.tile(np.arange(len(env.controls)), FUTURES)  # one row for each action in each future
        self.simulator = gym.make_vec(ENV_ID, len(self.actions), max_episode_steps=-1)
        self.random = np.random.default_rng(seed)

    def __call__(self, obs: np.ndarray, action_masks: np.ndarray) -> int:
        # New seeds hide the real future. All actions share each seed, so they are compared on common random numbers.
        seeds = np.repeat(self.random.integers(2**32, size=FUTURES), len(action_masks))
        self.simulator.unwrapped.set_state(self.env.get_state(), seed=seeds)
        actions, costs = self.actions, np.zeros(len(self.actions))
        for _ in range(HORIZON):
            observations, rewards, *_ = self.simulator.step(actions)
            costs -= rewards
            actions, _ = self.base.predict(observations)
        return int(np.argmin(np.where(action_masks, costs.reshape(FUTURES, -1).sum(axis=0), np.inf)))


def compare(slots: int = 1_000, replications: int = 5) -> dict[str, float]:
    # `evaluate` steps a wrapped environment itself, and not a copy, so the agent can read its state.
    env = gym.Wrapper(gym.make(ENV_ID))
    agents = {"MaxWeight": MaxWeight(env), "lookahead": Lookahead(env.unwrapped)}
    results = {name: evaluate(agent, env, slots=slots, replications=replications) for name, agent in agents.items()}
    for name, result in results.items():
        print(f"{name} (model-based): {result.mean_cost:.2f} ± {result.ci95:.2f}")
    return {name: result.mean_cost for name, result in results.items()}


if __name__ == "__main__":
    compare()
