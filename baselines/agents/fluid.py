"""The MaxWeight families with the fluid h0, at their best settings. Those for the catalogue ship with the package."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from baselines.agents.tuning import tuned, with_settings
from baselines.environments import EnvLike, model_of, problem_key
from baselines.infrastructure.files import DATA, read_json
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.fluid.value import METHOD
from baselines.policy.maxweight import HMaxWeight, MuMaxWeight
from crw_gym.env.model import Model
from crw_gym.network.description import digest

SHIPPED = DATA / "fluid-settings.json"
FORMAT = 1
# The perturbation hides the gradient at short queues, so a good h0 often wants a far smaller θ than the linear one.
_H_THETAS = (10, 3, 1, 0.3, 0.2, 0.1, 0.05, 30)
_MU_THETAS = (1, 0.5, 10, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0003)
FAMILIES: dict[str, tuple[Callable[..., FieldPolicy], dict[str, Sequence[object]]]] = {
    "h-maxweight-fluid": (HMaxWeight, {"perturbation": ("exp", "log"), "theta": _H_THETAS}),
    "mu-maxweight-fluid": (MuMaxWeight, {"theta": _MU_THETAS}),
}


def tuned_fluid(name: str, env: EnvLike) -> FieldPolicy:
    """The agent of that name in `FAMILIES`, with the shipped settings if there are any, and otherwise tuned now."""
    model, (family, grid) = model_of(env), FAMILIES[name]
    family = functools.partial(family, h0="fluid")
    if (settings := _shipped().get(settings_key(name, model))) is not None:
        return with_settings(family, model, settings)
    family(model)  # refuses a network without a fluid model, before anything is simulated
    return tuned(family, grid, model)


def settings_key(name: str, model: Model) -> str:
    """A digest of all that the best settings depend on: the problem, the grid and the method that finds h0."""
    return digest([problem_key(model), name, FAMILIES[name][1], METHOD])


def shipped_entries() -> list[dict[str, Any]]:
    """The entries of the shipped file, each with its `env`, `agent`, `key` and `settings`."""
    data = read_json(SHIPPED)
    return data["agents"] if data and data["format"] == FORMAT else []


@functools.cache
def _shipped() -> dict[str, dict[str, object]]:
    return {entry["key"]: entry["settings"] for entry in shipped_entries()}
