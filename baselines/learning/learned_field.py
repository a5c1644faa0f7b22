"""The learned scheduling field.

While the total backlog S is at most `radius`,

    μ(x) = [bias + Σ_k near[k] · x_k / (x_k + 2) + Σ_k far[k] · x_k]⁺

is free to be anything: `near` tells an empty queue from a short one, and `far` weighs long ones. Between one
and two radii it fades into μ(x) = x, and beyond that it is MaxWeight. Theorem 4.1 constrains a field only at
large backlogs, so both of its conditions hold for all parameters.
"""

from typing import NamedTuple

from baselines.environments import EnvLike, model_of
from baselines.learning.saved import Saveable
from baselines.policy.field_policy import FieldPolicy
from crw_gym.checks import Array
from crw_gym.jit import method

KNEE = 2.0


class BlendedField(NamedTuple):
    bias: Array  # (m,)
    near: Array  # (m, m)
    far: Array  # (m, m)
    radius: float

    @method
    def weigh(self, x: Array, mu: Array) -> bool:
        backlog = 0.0
        for i in range(len(mu)):
            mu[i] = self.bias[i]
            backlog += x[i]
        for k in range(len(mu)):
            if x[k]:
                length = float(x[k])
                saturated = length / (length + KNEE)
                for i in range(len(mu)):
                    mu[i] += self.near[k, i] * saturated + self.far[k, i] * length
        fade = min(max(backlog / self.radius - 1, 0.0), 1.0)
        for i in range(len(mu)):
            mu[i] = (1 - fade) * max(mu[i], 0.0) + fade * x[i]
        return True


class LearnedField(FieldPolicy, Saveable):
    """The field policy with the parameters in `arrays`."""

    KIND = "field"
    decides_locally = False

    def __init__(self, env: EnvLike, arrays: dict[str, Array]) -> None:
        model = model_of(env)
        m = model.network.num_queues
        self.arrays = self._checked(arrays, {"bias": (m,), "near": (m, m), "far": (m, m), "radius": ()})
        if not (radius := float(self.arrays["radius"])) > 0:
            raise ValueError(f"radius must be above 0, got {radius}.")
        bias, near, far = (self.arrays[name] for name in ("bias", "near", "far"))
        self._set_up(model, BlendedField(bias, near, far, radius), None, "idle", 0, 1)
