"""The MaxWeight families. Each only supplies a field μ(x), the weights of the queues, and `FieldPolicy` decides.

Equation numbers are those of the paper (see docs/background/paper.md), and m is the number of queues.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from baselines.environments import EnvLike, model_of
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.fluid import value
from baselines.policy.fluid.field import FluidField, fluid_field
from baselines.policy.paper_fields import MU, PERTURBATIONS, PLAIN, PaperField, paper_field, tandem_hessian
from baselines.policy.user_function import UserFunction
from crw_gym import Network, checks
from crw_gym.checks import Array

H0 = ArrayLike | Callable[[Array], ArrayLike]
_STOCK = 5  # the default target of a queue that can be stocked


class PaperPolicy(FieldPolicy):
    """A policy whose field is P(x) ∇h0(x̃), where x̃ is a perturbation of x. The stability checks read its parts."""

    _field: PaperField | FluidField

    @property
    def perturbation(self) -> str:
        """The kind of perturbation: "none", "exp", "log" or "mu"."""
        return PERTURBATIONS[self._field.perturbation]

    @property
    def theta(self) -> float:
        """The parameter θ of the perturbation."""
        return self._field.theta

    def gradient(self, y: Array) -> Array:
        """The gradient of h0.

        Args:
            y: The point at which to take it, shape (m,).

        Returns:
            ∇h0(y), shape (m,).
        """
        if self._user_function:
            return self._user_function(y)
        if isinstance(self._field, FluidField):
            return value.gradient(self._field.slopes, y)
        return self._field.offset + self._field.hessian.matrix(len(y)).T @ y


class MaxWeight(PaperPolicy):
    """MaxWeight, also known as backpressure: the field is μ_i(x) = weights_i · x_i.

    Args:
        env: The environment to control, or its id.
        weights: A non-negative weight for each queue, shape (m,), or one for all.
        ties: Which of several best controls to play: "idle", "serve" or "random", as in `FieldPolicy`.
        seed: The seed for random ties.
        penalty: The weight of activity costs against the drift.

    Raises:
        ValueError: If an argument is invalid.

    Example:
        >>> import gymnasium as gym
        >>> from baselines import MaxWeight
        >>> env = gym.make("CRW-Tandem-v0")
        >>> obs, info = env.reset(seed=0, options={"initial_state": [3, 0]})
        >>> action, _ = MaxWeight(env).predict(obs)
        >>> env.unwrapped.controls[action].tolist()
        [1, 0]
    """

    def __init__(
        self, env: EnvLike, weights: ArrayLike = 1, *, ties: str = "idle", seed: int = 0, penalty: float = 1
    ) -> None:
        model = model_of(env)
        hessian = sparse.diags_array(checks.vector("weights", weights, model.network.num_queues, "queue"))
        self._set_up(model, *paper_field(model.network, PLAIN, 1, hessian), ties, seed, penalty)


class PerturbedMaxWeight(PaperPolicy):
    """Huang and Neely's perturbed MaxWeight: the field μ(x) = x - targets fills a queue that is below its target.

    Args:
        env: The environment to control, or its id.
        targets: A target length for each queue, shape (m,), or one for all. By default it is 5 for a queue that can be
            stocked from a supply, and 0 for the others.
        ties: Which of several best controls to play: "idle", "serve" or "random", as in `FieldPolicy`.
        seed: The seed for random ties.
        penalty: The weight of activity costs against the drift.

    Raises:
        ValueError: If an argument is invalid.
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
    free = ~network.is_non_idling  # the activities that the agent may run or not
    stocked = np.zeros(network.num_queues, np.bool_)
    # Add the queues that are fed by a free activity which takes only from stocked queues, until there are no more.
    while (reached := network.feeds @ (free & (~stocked @ network.takes == 0)) > 0).sum() > stocked.sum():
        stocked = reached
    return level * stocked.astype(np.float64)


def _field_of(
    network: Network, perturbation: int, theta: float, h0: H0
) -> tuple[PaperField | FluidField, UserFunction | None]:
    """The field for any h0, and the user's function if `h0` is one."""
    if not (isinstance(h0, str) and h0 == "fluid"):
        return paper_field(network, perturbation, theta, h0)
    if (hessian := tandem_hessian(network)) is not None:
        return paper_field(network, perturbation, theta, hessian)
    theta = checks.positive("theta", theta)
    return fluid_field(value.fluid_slopes(network), perturbation, theta), None


class HMaxWeight(PaperPolicy):
    """Meyn's h-MaxWeight: the field μ(x) is the gradient of h0(x̃(x)), where x̃ is a perturbation of x.

    Args:
        env: The environment to control, or its id.
        perturbation: "exp" for the x̃ of equation (3.6), or "log" for that of (3.7).
        theta: The perturbation's parameter θ, above 0.
        h0: "linear" (c·x), "quadratic" (½ Σ c_i x_i²), "fluid" (the value function of the fluid model, which takes
            some seconds to find), a symmetric (m, m) matrix H (½ xᵀHx), or a function that returns the (m,) gradient.
        ties: Which of several best controls to play: "idle", "serve" or "random", as in `FieldPolicy`.
        seed: The seed for random ties.
        penalty: The weight of activity costs against the drift.

    Raises:
        ValueError: If an argument is invalid, or if `h0` is "fluid" and the network has no fluid model.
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
        kind = PERTURBATIONS.index(checks.one_of("perturbation", perturbation, ["exp", "log"]))
        self._set_up(model, *_field_of(model.network, kind, theta, h0), ties, seed, penalty)


class MuMaxWeight(PaperPolicy):
    """The paper's μ-MaxWeight: the field is μ(x) = P_θ(x) ∇h0(x̃), with P_θ from (5.1) and x̃ from (3.6).

    Args:
        env: The environment to control, or its id.
        theta: The parameter θ, above 0.
        h0: "linear", "quadratic", "fluid", a matrix or a function, as for `HMaxWeight`.
        ties: Which of several best controls to play: "idle", "serve" or "random", as in `FieldPolicy`.
        seed: The seed for random ties.
        penalty: The weight of activity costs against the drift.

    Raises:
        ValueError: If an argument is invalid, or if `h0` is "fluid" and the network has no fluid model.
    """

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
        self._set_up(model, *_field_of(model.network, MU, theta, h0), ties, seed, penalty)
