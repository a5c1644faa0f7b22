"""Loads a model that Stable-Baselines3 or sb3-contrib saved, with any `VecNormalize` statistics saved beside it."""

import contextlib
import json
import pickle
import re
import zipfile
from pathlib import Path

from baselines.environments import EnvLike, has_own_wrappers, model_of, with_registered_wrappers
from baselines.environments.layers import Layer
from baselines.evaluation.agent import Agent
from baselines.evaluation.setting import for_plain_observations
from baselines.evaluation.transforms import Statistics
from baselines.evaluation.wrappers.sb3_inputs import Normalised, SB3Model, was_normalised
from baselines.evaluation.wrappers.stack import spaces_of
from baselines.infrastructure.archive import HEADER
from baselines.infrastructure.extras import require
from baselines.policy.base import NotApplicable

_STEPS = re.compile(r"_\d+_steps$")  # how `CheckpointCallback` ends its names


def is_sb3_zip(path: Path) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "policy.pth" in archive.namelist() and HEADER not in archive.namelist()
    return False


def load_sb3(path: Path, env: EnvLike, allow_pickle: bool) -> Agent:
    """Load the model, and check that `env` gives it the observations and actions that it was trained with."""
    if not allow_pickle:
        raise ValueError(
            f"{path} is a Stable-Baselines3 zip, and loading one can run arbitrary code. If you trust it, pass "
            "--allow-pickle (in Python, allow_pickle=True)."
        )
    env = with_registered_wrappers(env)
    agent, model, wrapped = _load(path), model_of(env), has_own_wrappers(env)
    observations, actions = spaces_of(env) if wrapped else (model.observation_space(), model.action_space())
    if agent.action_space != actions or agent.observation_space.shape != observations.shape:
        raise NotApplicable(
            f"{path} plays {agent.action_space} on observations of shape {agent.observation_space.shape}, but this "
            f"environment has {actions} and {observations.shape}. Use its own network, with its own wrappers."
        )
    normalised = was_normalised(agent, model.network.num_queues, is_readable=not wrapped)
    files = [] if normalised is False else _statistics_beside(path)
    if len(files) == 1 and (normaliser := _unpickle(files[0])).norm_obs:
        # Off-policy models keep `_last_original_obs` in any case, so it may be other wrappers that they need.
        if normaliser.observation_space == agent.observation_space:
            agent = Normalised(agent, Statistics(normaliser))
    elif normalised and not wrapped:
        found = f"any of {', '.join(file.name for file in files)} may hold its" if files[1:] else "it comes without"
        raise ValueError(
            f"{path} was trained on observations that are not queue lengths, as under VecNormalize, and {found} "
            f"statistics. Save them as {path.with_name(path.stem + '_vecnormalize.pkl')}, with "
            "model.get_vec_normalize_env().save(...). For other wrappers, pass the wrapped environment in Python."
        )
    if not wrapped:
        for_plain_observations(agent, model)  # refuses a model that was trained on other observations
    return agent


def _load(path: Path) -> SB3Model:
    """Load a zip with the right algorithm. It does not name that, but its policy's class and its settings reveal it."""
    sb3, contrib = require("stable_baselines3", "rl"), require("sb3_contrib", "rl")
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        policy = sb3.common.save_util.json_to_data(json.dumps({"class": data["policy_class"]}))["class"]
        on_policy = contrib.TRPO if "cg_max_steps" in data else sb3.PPO if "clip_range" in data else sb3.A2C
        contributed = [getattr(contrib, name) for name in contrib.__all__ if name != "TRPO"]
        for algorithm in [*contributed, sb3.DQN, sb3.SAC, sb3.TD3, on_policy]:
            if issubclass(policy, tuple(algorithm.policy_aliases.values())):
                return algorithm.load(path, device="cpu")
        raise TypeError(f"no algorithm of Stable-Baselines3 or sb3-contrib has the policy {policy.__name__}")
    except Exception as error:
        raise ValueError(
            f"Stable-Baselines3 cannot load {path}: {error!r}. If it is whole, load it in a module:factory of your own."
        ) from error


def _statistics_beside(path: Path) -> list[Path]:
    """The saved `VecNormalize` files that may be the model's: those named after it, or else all the others.

    RL Zoo keeps them in a folder with the model's name, which for a checkpoint is that of the run.
    """
    pickles = [*path.parent.glob("*.pkl"), *path.parent.glob("*/vecnormalize.pkl")]
    files = sorted(file for file in pickles if _holds_statistics(file))

    def owner(file: Path) -> str:
        name = re.sub(r"[-_.]?(vec_?normali[sz]e|vec_?norm|stats)", "", file.stem, flags=re.IGNORECASE).strip("-_.")
        return name if file.parent == path.parent else file.parent.name

    def belongs_to_another_model(file: Path) -> bool:
        own_folder = file.parent != path.parent and any(file.parent.glob("*.zip"))
        return own_folder or bool(_STEPS.search(owner(file))) or (path.parent / f"{owner(file)}.zip").exists()

    named_alike = [file for file in files if owner(file) == path.stem]
    return named_alike or [file for file in files if not belongs_to_another_model(file)]


def _holds_statistics(file: Path) -> bool:
    """Whether the file is a pickled `VecNormalize`. A pickle names its class at the start, so none is run to tell."""
    with contextlib.suppress(OSError), file.open("rb") as stream:
        return b"VecNormalize" in stream.read(128)
    return False


def _unpickle(file: Path) -> Layer:
    try:
        return pickle.loads(file.read_bytes())
    except Exception as error:
        raise ValueError(f"The statistics in {file} are damaged: {error!r}. Save them again.") from error
