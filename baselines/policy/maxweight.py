"""The MaxWeight families. Each only supplies a field; `ties`, `seed` and `penalty` are `FieldPolicy`'s."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from baselines.environments import EnvLike, model_of
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.paper_fields import EXP, LOG, MU, PERTURBATIONS, PLAIN, PaperField, paper_field
from crw_gym import Network, checks
from crw_gym.checks import Array

H0 = ArrayLike | Callable[[Array], ArrayLike]
_STOCK = 5  # the default target of a queue that can be stocked


class PaperPolicy(FieldPolicy):
    """A policy whose field is P(x) ∇h0(x̃), with its parts laid open."""

    _field: PaperField

    @property
    def perturbation(self) -> str:
        return PERTURBATIONS[self._field.perturbation]

    @property
    def theta(self) -> float:
        return self._field.theta

    def gradient(self, y: Array) -> Array:
        """∇h0 at y."""
        return self._hook(y) if self._hook else self._field.offset + self._field.hessian.matrix(len(y)).T @ y


class MaxWeight(PaperPolicy):
    """μ(x) = weights · x, also known as backpressure."""

    def __init__(
        self, env: EnvLike, weights: ArrayLike = 1, *, ties: str = "idle", seed: int = 0, penalty: float = 1
    ) -> None:
        model = model_of(env)
        hessian = sparse.diags_array(checks.vector("weights", weights, model.network.num_queues, "queue"))
        self._set_up(model, *paper_field(model.network, PLAIN, 1, hessian), ties, seed, penalty)


class PerturbedMaxWeight(PaperPolicy):
    """Huang and Neely's μ(x) = x - targets, which fills a queue that is below its target.

    By default the target is 5 for a queue that can be stocked from a supply, and 0 for the others.
    """

    def __init__(
        self, env: EnvLike, targets: ArrayLike | None = None, *, ties: str = "idle", seed: int = 0, penalty: float = 1
    ) -> None:
        network = (model := model_of(env)).network
        given = stock_targets(network, _STOCK) if targets is None else targets
        levels = checks.vector("targets", given, network.num_queues, "queue")
        field, _ = paper_field(network, PLAIN, 1, sparse.eye_array(network.num_queues))
        field = field._replace(offset=-levels, largest_offset=float(levels.max()))
        self._set_up(model, field, None, ties, seed, penalty)


def stock_targets(network: Network, level: float) -> Array:
    """`level` for each queue that the agent can fill at will, directly or through other such queues."""
    free, stocked = network.sparse_C.T @ ~network.idle == 0, np.zeros(network.num_queues, np.bool_)
    while (reached := network.feeds @ (free & (~stocked @ network.takes == 0)) > 0).sum() > stocked.sum():
        stocked = reached
    return level * stocked.astype(np.float64)


class HMaxWeight(PaperPolicy):
    """Meyn's h-MaxWeight: μ(x) is the gradient of h0(x̃(x)), with x̃ from (3.6) for "exp" or (3.7) for "log".

    `h0` is "linear" (c·x), "quadratic" (½ Σ c_i x_i²), "fluid" (the tandem's J*), a symmetric matrix H
    (½ xᵀHx), or a function that returns the gradient.
    """

    def __init__(
        self,
        env: EnvLike,
        perturbation: str = "exp",
        theta: float = 10,
        h0: H0 = "linear",
        *,
        ties: str = "idle",
        seed: int = 0,
        penalty: float = 1,
    ) -> None:
        model = model_of(env)
        kind = EXP if checks.one_of("perturbation", perturbation, ["exp", "log"]) == "exp" else LOG
        self._set_up(model, *paper_field(model.network, kind, theta, h0), ties, seed, penalty)


class MuMaxWeight(PaperPolicy):
    """μ-MaxWeight: μ(x) = P_θ(x) ∇h0(x̃), with P_θ from (5.1) and x̃ from (3.6). `h0` is as for `HMaxWeight`."""

    def __init__(
        self,
        env: EnvLike,
        theta: float = 1,
        h0: H0 = "linear",
        *,
        ties: str = "idle",
        seed: int = 0,
        penalty: float = 1,
    ) -> None:
        model = model_of(env)
        self._set_up(model, *paper_field(model.network, MU, theta, h0), ties, seed, penalty)
