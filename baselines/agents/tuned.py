"""The MaxWeight families at their best settings. The settings for the catalogue ship with the package."""

import functools
from collections.abc import Callable
from typing import Any

from baselines.agents.tuning import Grid, full_grid, tuned, with_settings
from baselines.environments import EnvLike, model_of, problem_key
from baselines.infrastructure.files import DATA, read_json
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.fluid.value import METHOD
from baselines.policy.maxweight import HMaxWeight, MaxWeight, MuMaxWeight, PerturbedMaxWeight, stock_targets
from crw_gym import Network
from crw_gym.env.model import Model
from crw_gym.network.description import digest

SHIPPED = DATA / "tuned-settings.json"
FORMAT = 1
_THETAS = (1, 10, 0.1, 0.3, 3, 30, 100, 1000)  # the defaults first, as the earlier of two equals wins
_MU_THETAS = (*_THETAS, 0.03, 0.01, 0.003)  # μ-MaxWeight stays stable at a θ that h-MaxWeight does not survive
# The perturbation hides the gradient at short queues, so a good h0 often wants a far smaller θ than the linear one.
_FLUID_THETAS = (10, 3, 1, 0.3, 0.2, 0.1, 0.05, 30)
_FLUID_MU_THETAS = (1, 0.5, 10, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0003)
_PERTURBATIONS = ("exp", "log")
_LEVELS = (5, 1, 2, 3, 4, 6, 8, 12, 20, 40)


def _stock_levels(network: Network) -> Grid:
    """The targets to try. Each has one common level for all the queues that can hold stock."""
    targets = dict.fromkeys(tuple(stock_targets(network, level).astype(int).tolist()) for level in _LEVELS)
    return {"targets": list(map(list, targets))} if len(targets) > 1 else {}


# For each name: the class of policies, and the function that gives its own settings to try on a network.
FAMILIES: dict[str, tuple[Callable[..., FieldPolicy], Callable[[Network], Grid]]] = {
    "maxweight-tuned": (MaxWeight, lambda network: {}),
    "h-maxweight-tuned": (HMaxWeight, lambda network: {"perturbation": _PERTURBATIONS, "theta": _THETAS}),
    "mu-maxweight-tuned": (MuMaxWeight, lambda network: {"theta": _MU_THETAS}),
    "perturbed-maxweight-tuned": (PerturbedMaxWeight, _stock_levels),
    "h-maxweight-fluid": (
        functools.partial(HMaxWeight, h0="fluid"),
        lambda network: {"perturbation": _PERTURBATIONS, "theta": _FLUID_THETAS},
    ),
    "mu-maxweight-fluid": (functools.partial(MuMaxWeight, h0="fluid"), lambda network: {"theta": _FLUID_MU_THETAS}),
}


def tuned_maxweight(name: str, env: EnvLike) -> FieldPolicy:
    """The agent of that name in `FAMILIES`, with the shipped settings if there are any, and otherwise tuned now."""
    model, (family, grid) = model_of(env), FAMILIES[name]
    if (settings := _shipped().get(settings_key(name, model))) is not None:
        return with_settings(family, model, settings)
    family(model)  # refuses a network without a fluid model, before anything is simulated
    return tuned(family, grid(model.network), model)


def simplest_name(name: str, network: Network) -> str:
    """The name of the simplest agent that is the same policy. Without stock, perturbed MaxWeight is plain MaxWeight."""
    return "maxweight-tuned" if name == "perturbed-maxweight-tuned" and not _stock_levels(network) else name


def settings_key(name: str, model: Model) -> str:
    """A digest of all that the best settings depend on: the problem, the grid and any method that finds h0."""
    grid = full_grid(FAMILIES[name][1](model.network), model.network)
    return digest([problem_key(model), name, grid, METHOD if name.endswith("-fluid") else None])


def shipped_entries() -> list[dict[str, Any]]:
    """The entries of the shipped file, each with its `env`, `agent`, `key` and `settings`."""
    data = read_json(SHIPPED)
    return data["agents"] if data and data["format"] == FORMAT else []


@functools.cache
def _shipped() -> dict[str, dict[str, object]]:
    return {entry["key"]: entry["settings"] for entry in shipped_entries()}
