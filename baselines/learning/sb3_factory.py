"""`make_sb3_vec_env`, which can be imported without Stable-Baselines3."""

from typing import TYPE_CHECKING, Any

from baselines.environments import EnvLike, model_for
from baselines.infrastructure.extras import require
from crw_gym import CRWVectorEnv

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_sb3_vec_env(env_id: EnvLike, n_envs: int, seed: int | None = None, **keywords: Any) -> "VecEnv":
    """A `VecEnv` for Stable-Baselines3, whose copies are all stepped by one compiled call.

    It equals SB3's own `make_vec_env` step for step, and is many times faster. MaskablePPO finds its masks by itself.

    Args:
        env_id: An id such as "CRW-Fig11-v0", the path of a network file, or a `Network`.
        n_envs: The number of copies.
        seed: Copy k starts from the seed `seed + k` at the next reset.
        keywords: Those of `gym.make`, such as `load`, `actions` and `max_episode_steps`.

    Returns:
        The `VecEnv`. Its observations have shape (n_envs, observation size).

    Raises:
        ValueError: If the id or a keyword is unknown.
        ImportError: If the `rl` extra is not installed.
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
