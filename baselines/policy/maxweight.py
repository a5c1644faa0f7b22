"""The three MaxWeight families. Each only supplies a field; `ties` and `seed` are `FieldPolicy`'s."""

from typing import Any

from numpy.typing import ArrayLike
from scipy import sparse

from baselines.environments import EnvLike, model_of
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.paper_fields import EXP, LOG, MU, PLAIN, paper_field
from crw_gym import checks


class MaxWeight(FieldPolicy):
    """μ(x) = weights · x, also known as backpressure."""

    def __init__(self, env: EnvLike, weights: ArrayLike = 1, *, ties: str = "idle", seed: int = 0) -> None:
        model = model_of(env)
        hessian = sparse.diags_array(checks.vector("weights", weights, model.network.num_queues, "queue"))
        self._set_up(model, *paper_field(model.network, PLAIN, 1, hessian), ties, seed)


class HMaxWeight(FieldPolicy):
    """Meyn's h-MaxWeight: μ(x) is the gradient of h0(x̃(x)), with x̃ from (3.6) for "exp" or (3.7) for "log".

    `h0` is "linear" (c·x), "quadratic" (½ Σ c_i x_i²), "fluid" (the tandem's J*), a symmetric matrix H
    (½ xᵀHx), or a function that returns the gradient.
    """

    def __init__(
        self,
        env: EnvLike,
        perturbation: str = "exp",
        theta: float = 10,
        h0: Any = "linear",
        *,
        ties: str = "idle",
        seed: int = 0,
    ) -> None:
        model = model_of(env)
        kind = EXP if checks.one_of("perturbation", perturbation, ["exp", "log"]) == "exp" else LOG
        self._set_up(model, *paper_field(model.network, kind, theta, h0), ties, seed)


class MuMaxWeight(FieldPolicy):
    """μ-MaxWeight: μ(x) = P_θ(x) ∇h0(x̃), with P_θ from (5.1) and x̃ from (3.6). `h0` is as for `HMaxWeight`."""

    def __init__(
        self, env: EnvLike, theta: float = 1, h0: Any = "linear", *, ties: str = "idle", seed: int = 0
    ) -> None:
        model = model_of(env)
        self._set_up(model, *paper_field(model.network, MU, theta, h0), ties, seed)
