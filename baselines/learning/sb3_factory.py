"""`make_sb3_vec_env`, which can be imported without Stable-Baselines3."""

from typing import TYPE_CHECKING, Any

from baselines.environments import EnvLike, model_for
from baselines.infrastructure.extras import require
from crw_gym import CRWVectorEnv

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_sb3_vec_env(env_id: EnvLike, n_envs: int, seed: int | None = None, **keywords: Any) -> "VecEnv":
    """`n_envs` copies of an id or a network file, as a `VecEnv` that equals that of SB3's `make_vec_env` but is native.

    The keywords are those of `gym.make`. MaskablePPO finds the masks by itself.
    """
    require("stable_baselines3", "rl")
    from baselines.learning.sb3_env import NativeVecEnv

    own = {name: keywords.pop(name) for name in ("render_mode", "max_episode_steps") if name in keywords}
    model = model_for(env_id, **keywords)
    envs = NativeVecEnv(CRWVectorEnv(n_envs, autoreset_mode="SameStep", **own, **model.keywords()))
    envs.model.catalogue_id = model.catalogue_id
    if seed is not None:
        envs.seed(seed)
    return envs
