"""The learning curves of the reference learners, which ship with the package. scripts/make_curves.py makes them."""

import functools
import math
from typing import NamedTuple, TypedDict

import numpy as np

from baselines.environments import EnvLike, model_of, problem_key
from baselines.evaluation.steady import steady_state
from baselines.infrastructure.files import DATA, read_json
from baselines.policy.maxweight import MuMaxWeight
from crw_gym.checks import Array
from crw_gym.env.model import Model

SHIPPED = DATA / "curves.json"
FORMAT = 1


class Curves(NamedTuple):
    """The learning curves of one algorithm on one network.

    Attributes:
        steps: The steps of training at each checkpoint, of shape (checkpoints,). A step is one slot of one environment.
        costs: The steady-state cost per slot of each checkpoint's policy, of shape (seeds, checkpoints). It is
            infinite where the policy diverges.
    """

    steps: Array
    costs: Array


class StoredCurves(TypedDict):
    """`Curves` as JSON holds them, with the half-widths of their 95% intervals. None marks a diverging policy."""

    steps: list[int]
    costs: list[list[float | None]]
    ci95: list[list[float | None]]


class StoredNetwork(TypedDict):
    """All that is shipped for one network."""

    id: str
    problem: str  # its `problem_key`
    mu_maxweight: float | None
    curves: dict[str, StoredCurves]


@functools.cache
def _shipped() -> dict[str, StoredNetwork]:
    return {entry["problem"]: entry for entry in (read_json(SHIPPED) or {"networks": []})["networks"]}


def reference_curves(env: EnvLike) -> dict[str, Curves]:
    """The shipped learning curves of the reference learners on this network.

    The networks of the `core` suite have curves for "model-free-ppo" and "shaped-ppo", and those of `starter` also for
    "stock-ppo". Each row is a run of `train` with the default settings and the id's own action encoding, from one of
    the seeds 0 to 4.

    Args:
        env: An environment, wrapped or not, an id, a network file or a `Network`.

    Returns:
        For each algorithm that has curves, the pair `(steps, costs)`, of shapes (checkpoints,) and (5, checkpoints).
        A cost is the steady-state cost per slot, and is infinite where the policy diverges. The dict is empty for any
        other network, and so also at another load or with another cost.

    Raises:
        ValueError: If `env` is not a crw-gym environment.

    Example:
        >>> steps, costs = reference_curves("CRW-Fig11-v0")["model-free-ppo"]
        >>> costs[:, -1].round(1).tolist()
        [2.8, 2.8, 2.8, 2.8, 2.8]
    """
    entry = _shipped().get(problem_key(model_of(env)))
    curves = {}
    for algo, stored in entry["curves"].items() if entry else ():
        costs = [[math.inf if cost is None else cost for cost in row] for row in stored["costs"]]
        curves[algo] = Curves(np.array(stored["steps"]), np.array(costs))
    return curves


def mu_maxweight_cost(model: Model) -> float | None:
    """μ-MaxWeight's steady-state cost, or None if it diverges. Unless that is shipped, it is measured to about 1%."""
    if entry := _shipped().get(problem_key(model)):
        return entry["mu_maxweight"]
    result = steady_state(MuMaxWeight(model), model, precision=0.01, minutes=0.5)
    return None if result.diverging else result.mean_cost
