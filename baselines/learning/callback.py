"""`CostCallback`: the true cost of a Stable-Baselines3 agent while it trains."""

import math
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.evaluation.seeds import Purpose
from baselines.evaluation.steady import StoppingRule
from baselines.infrastructure.extras import require
from baselines.learning.references import mu_maxweight_cost, reference_curves
from baselines.optimum.store import known_optimum
from crw_gym import checks

try:
    from stable_baselines3.common.callbacks import BaseCallback
except ImportError:  # `from baselines import *` must work without the rl extra; the constructor names the remedy
    if not TYPE_CHECKING:
        BaseCallback = object

_PRECISION = 0.01


class CostPoint(TypedDict):
    """One measurement of a `CostCallback`."""

    steps: int
    cost: float
    ci95: float
    diverging: bool
    gap_to_mu_maxweight: float | None
    gap_to_optimum: float | None


class CostCallback(BaseCallback):
    """A Stable-Baselines3 callback that measures the agent's steady-state cost, every so many steps and at the end.

    The cost is the network's own, whatever wrappers do to the reward. It is measured for the deterministic policy on
    validation seeds, so you may select a checkpoint by it, and it leaves the training's course unchanged.

    Each measurement goes to the model's logger, and so to TensorBoard if the model has a `tensorboard_log`. The keys
    are `cost/mean`, `cost/ci95`, `cost/diverging`, `cost/gap_to_mu_maxweight` and `cost/gap_to_optimum`. Those under
    `reference/` are μ-MaxWeight's cost, the optimum, and each shipped curve's median at its latest checkpoint so far.

    Args:
        env: Where to measure: an id, or an environment with the wrappers that the agent is trained under. The training
            environment itself will do.
        every: The training steps between two measurements.
        slots: The most slots that one measurement simulates. It stops earlier once it is precise to 1%. A heavily
            loaded network needs more than the default for a narrow interval.
        seed: Chooses the validation seeds, which are the same for all measurements.

    Attributes:
        curve: A dict for each measurement, as `plot_learning` takes them. It holds the "steps" so far, the "cost" per
            slot, its "ci95", whether the policy is "diverging", and the relative "gap_to_mu_maxweight" and
            "gap_to_optimum". A positive gap means a higher cost. The cost and the gaps of a diverging policy are
            infinite, and a gap is None where μ-MaxWeight diverges or the optimum is unknown.

    Raises:
        ValueError: If `env` is not a crw-gym environment, or if a number is out of range.
        ImportError: If the `rl` extra is not installed.

    Example:
        >>> callback = CostCallback("CRW-Fig11-v0", every=50_000)  # doctest: +SKIP
        >>> PPO("MlpPolicy", "CRW-Fig11-v0", tensorboard_log="logs").learn(200_000, callback)  # doctest: +SKIP
        >>> plot_learning({"mine": callback.curve}, "CRW-Fig11-v0").savefig("learning.png")  # doctest: +SKIP
    """

    def __init__(self, env: EnvLike, every: int = 50_000, *, slots: int = 400_000, seed: int = 0) -> None:
        require("stable_baselines3", "rl")
        super().__init__()
        model = model_of(env)
        self.every = checks.whole("every", every, 1)
        self.curve: list[CostPoint] = []
        self._env, self._due = env, self.every
        most = checks.whole("slots", slots, 1_000)
        self._rule = StoppingRule(_PRECISION, seed=seed, max_slots=most, purpose=Purpose.VALIDATION)
        self._levels = {"mu_maxweight": mu_maxweight_cost(model), "optimum": known_optimum(model)}
        self._references = reference_curves(model)

    def _on_training_start(self) -> None:
        """A call of `learn` that counts its steps from zero again starts a new curve."""
        if self.curve and self.num_timesteps < self.curve[-1]["steps"]:
            self.curve = []
        self._schedule()

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._measure()
            self._schedule()
        return True

    def _on_training_end(self) -> None:
        """The last update comes after the last step, so a measurement at that step is of an older policy."""
        if self.curve and self.curve[-1]["steps"] == self.num_timesteps:
            self.curve.pop()
        self._measure()

    def _schedule(self) -> None:
        self._due = (self.num_timesteps // self.every + 1) * self.every

    def _measure(self) -> None:
        result = self._rule.run(self.model, self._env)
        cost = math.inf if result.diverging else result.mean_cost
        gaps = {name: (cost - level) / abs(level) if level else None for name, level in self._levels.items()}
        point = CostPoint(
            steps=self.num_timesteps,
            cost=cost,
            ci95=math.inf if result.diverging else result.ci95,
            diverging=bool(result.diverging),
            gap_to_mu_maxweight=gaps["mu_maxweight"],
            gap_to_optimum=gaps["optimum"],
        )
        self.curve.append(point)
        figures = {"cost/mean": cost, "cost/ci95": point["ci95"], "cost/diverging": float(result.diverging)}
        logged = figures | {f"cost/gap_to_{name}": gap for name, gap in gaps.items()} | self._reference_figures()
        for key, value in logged.items():
            if value is not None:
                self.logger.record(key, value)
        self.logger.dump(self.num_timesteps)

    def _reference_figures(self) -> dict[str, float | None]:
        figures = {f"reference/{name}": level for name, level in self._levels.items()}
        for algo, (steps, costs) in self._references.items():
            if passed := np.count_nonzero(steps <= self.num_timesteps):
                figures[f"reference/{algo}"] = float(np.median(costs[:, passed - 1]))
        return figures
