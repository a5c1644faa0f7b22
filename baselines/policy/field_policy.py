"""The field policy (4.1)."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from baselines.environments import EnvLike, model_of
from baselines.policy.base import Policy
from baselines.policy.paper_fields import PLAIN, paper_field
from baselines.policy.user_function import UserFunction
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.controls.best import TIES, Chooser, choose
from crw_gym.env.model import Model
from crw_gym.jit import Scratch, Sparse, column, kernel, method, scratch, with_own_scratch
from crw_gym.law.slot import Law


class FieldRule(NamedTuple):
    """(4.1): the admissible control with the least drift ⟨μ(x), B̄u⟩."""

    field: Any  # a named tuple with a compiled method `weigh(x, mu)`
    mean_B: Sparse
    chooser: Chooser
    ties: int
    mu: Scratch

    @method
    def decide(self, law: Law, x: Array, luck: np.uint64, u: Array) -> bool:
        mu, chooser = self.mu, self.chooser
        finite = self.field.weigh(x, mu)
        scale = 0.0
        for i in range(len(mu)):
            finite &= abs(mu[i]) < 1e300
            scale = max(scale, abs(mu[i]))
        if not finite:
            return False
        for j in range(len(u)):
            drift = 0.0
            for k in column(self.mean_B, j):
                drift += mu[self.mean_B.row[k]] * self.mean_B.value[k]
            chooser.gain[j] = -drift
        choose(chooser, law, x, self.ties, scale, luck, u)
        return True


class FieldPolicy(Policy):
    """Plays (4.1): the admissible control that minimises ⟨μ(x), B̄u⟩.

    Args:
        field: any function from the (m,) float queue lengths to the (m,) weights μ(x). It must depend on
            nothing else, as its answers are remembered. If Numba can compile it, evaluation does so.
        ties: among the minimisers play "idle" (the first), "serve" (the one with the most activities), or
            a "random" one.
        seed: of the stream for random ties.
    """

    def __init__(self, env: EnvLike, field: Callable[[Array], ArrayLike], *, ties: str = "idle", seed: int = 0) -> None:
        if not callable(field):
            raise ValueError(f"field must be a function from queue lengths to weights, got {show(field)}.")
        network = (model := model_of(env)).network
        hook = UserFunction("field", field, network.num_queues, network.num_queues)
        self._set_up(model, *paper_field(network, PLAIN, 1, hook), ties, seed)

    def _set_up(self, model: Model, field: Any, hook: UserFunction | None, ties: str, seed: int) -> None:
        """The constructor for subclasses, whose field is a compiled one."""
        super().__init__(model, seed)
        self._field, self._hook = field, hook
        self._ties = TIES.index(checks.one_of("tie rule", ties, TIES))
        self.randomised = ties == "random"

    def field(self, x: ArrayLike) -> Array:
        """The weights μ(x), for any real x >= 0 or a batch of them."""
        m = self.env_model.network.num_queues
        points = checks.floats("x", x)
        if points.ndim not in (1, 2) or points.shape[-1] != m or not (points >= 0).all():
            raise ValueError(f"x needs {m} queue lengths, none negative, got {show(x)}.")
        weights, field = np.zeros_like(points), self._bound_field(fused=False)
        if not _weigh_rows(field, points.reshape(-1, m), weights.reshape(-1, m)) and self._hook:
            self._hook.explain(field.tilde)
        return weights

    def _bound_field(self, fused: bool) -> Any:
        field = with_own_scratch(self._field)
        return field._replace(hook=self._hook.address(fused)) if self._hook else field

    def _rule(self, fused: bool = False) -> FieldRule:
        model = self.env_model
        mu = scratch(model.network.num_queues, np.float64)
        return FieldRule(self._bound_field(fused), model.mean_B, model.chooser(), self._ties, mu)

    def explain_failure(self, x: Array) -> NoReturn:
        if self._hook and self._hook.error:
            self._hook.explain(x)
        raise ValueError(f"The field must stay finite, but is {show(self.field(x))} at x={show(x)}.")

    def __init_subclass__(cls) -> None:
        if "field" in vars(cls):
            raise TypeError(f"{cls.__name__} overrides `field`, which kernels would not see. Pass it to FieldPolicy.")


@kernel
def _weigh_rows(field: Any, points: Array, weights: Array) -> bool:
    for row in range(len(points)):  # noqa: SIM110 (Numba has no generators here)
        if not field.weigh(points[row], weights[row]):
            return False
    return True
