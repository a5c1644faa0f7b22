"""`model-free-ppo` and `shaped-ppo` as learners for the loop in `training.py`."""

from collections.abc import Mapping

import numpy as np
from gymnasium.vector import VectorEnv

from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.infrastructure.parallel import one_blas_thread
from baselines.learning.inputs import Inputs
from baselines.learning.model_free.ppo import ModelFreePPO
from baselines.learning.model_free.settings import Setting, Settings
from baselines.learning.neural import NeuralPolicy, perceptron_policy
from baselines.learning.wrappers import VectorShapedReward
from crw_gym import CRWVectorEnv
from crw_gym.checks import Array
from crw_gym.env.model import Model


class ReferenceLearner:
    """What the reference learners share: they hand out their policy as it is, with no test or adjustment."""

    VALIDATION_SHARE = 2.0

    def failures_to_drain(self) -> int:
        return 0

    def finish(self, best: NeuralPolicy) -> NeuralPolicy:
        return best


class ModelFreeLearner(ReferenceLearner):
    """Runs `ModelFreePPO` on copies of the model's environment, under `ShapedReward` if `shaped`.

    A resumed run keeps its networks, optimiser and critic, and begins new episodes.
    """

    def __init__(
        self, model: Model, shaped: bool, seed: int, settings: Mapping[str, Setting], state: Mapping[str, Array] | None
    ) -> None:
        self.model, chosen = model, Settings(**settings)  # type: ignore[arg-type]
        envs: VectorEnv = CRWVectorEnv(chosen.n_envs, max_episode_steps=-1, **model.keywords())
        if shaped:
            envs = VectorShapedReward(envs, seed)
        random = np.random.default_rng([*derive_seeds(seed, 1, Purpose.TRAINING), int(state["steps"]) if state else 0])
        self.ppo = ModelFreePPO(envs, chosen, random, Inputs(model.network))
        if state:
            self.ppo.steps, self.ppo.actor.updates = int(state["steps"]), int(state["updates"])
            for name, array in self._arrays().items():
                array[:] = state[name]

    def _arrays(self) -> dict[str, Array]:
        actor, critic = self.ppo.actor, self.ppo.critic
        of_critic = {"matrix": critic.matrix, "target": critic.target, "squares": critic.squares}
        return {"parameters": actor.parameters, "moments": actor.moments, **of_critic}

    @property
    def state(self) -> dict[str, Array]:
        return self._arrays() | {"steps": np.array(self.ppo.steps), "updates": np.array(self.ppo.actor.updates)}

    def learn(self, progress: float) -> int:
        with one_blas_thread():
            return self.ppo.learn(progress)

    def policy(self) -> NeuralPolicy:
        return perceptron_policy(self.model, self.ppo.layers(), masked=True, tanh=False, plain_inputs=False)
