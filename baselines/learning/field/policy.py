"""The learned scheduling field.

While the total backlog S is at most `radius`,

    μ(x) = bias + Σ_k near[k] · x_k / (x_k + 2) + Σ_k far[k] · x_k + Σ_s modal[s] · φ_s(modes)

is free to be anything: `near` tells an empty queue from a short one, `far` weighs long ones, and φ has for each state
of each observed mode an indicator, and the share of it that has passed. No weight falls below its `floor`. Between one
and two radii the field fades into μ(x) = x - targets, and beyond that it is perturbed MaxWeight. Theorem 4.1 constrains
a field only at large backlogs, so both of its conditions hold for all parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.learning.saved import Saveable
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.paper_fields import EVERYTHING
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, inline, method, scratch, signed
from crw_gym.law.modes import observed_value
from crw_gym.law.state import Modes

KNEE = 2.0
PLAIN_ARRAYS = ("bias", "near", "far", "radius")


class BlendedField(NamedTuple):
    bias: Array  # (m,)
    near: Array  # (m, m)
    far: Array  # (m, m)
    modal: Array  # (observed states, 2, m) for being in the state, and for the share that has passed
    floor: Array  # (m,)
    targets: Array  # (m,)
    radius: float
    modes: Modes | None
    base: float  # no weight is above this plus `slope` times the backlog
    slope: float
    reach: int
    free: Scratch  # the weights before the floor and the fading

    @method
    def weigh(self, x: Array, mu: Array) -> bool:
        backlog = 0.0
        for i in range(len(mu)):
            backlog += x[i]
        _add_up(self, x, mu)
        for i in range(len(mu)):
            mu[i] = _blend(self, i, mu[i], x[i], backlog)
        return True

    @method
    def start_tracking(self, x: Array) -> None:
        _add_up(self, x, self.free)

    @method
    def track(self, i: int, before: int, after: int) -> None:
        _add(self, i, KNEE * (after - before) / ((after + KNEE) * (before + KNEE)), float(after - before), self.free)

    @method
    def weight(self, x: Array, i: int, backlog: int) -> float:
        return _blend(self, i, self.free[Index(i)], x[Index(i)], backlog)

    @method
    def ceiling(self, backlog: int) -> float:
        return self.base + self.slope * backlog


@inline
def _add(field: BlendedField, k: int, saturated: float, length: float, mu: Array) -> None:
    near, far = field.near[Index(k)], field.far[Index(k)]
    for i in range(len(mu)):
        mu[i] += near[i] * saturated + far[i] * length


@inline
def _add_up(field: BlendedField, x: Array, mu: Array) -> None:
    for i in range(len(mu)):
        mu[i] = field.bias[i]
    for k in range(len(mu)):
        if x[k]:
            _add(field, k, x[k] / (x[k] + KNEE), float(x[k]), mu)
    _add_modes(field, field.modes, x, mu)


@inline
def _add_modes(field: BlendedField, modes: Modes | None, x: Array, mu: Array) -> None:
    if modes is not None:
        first = 0
        for k in modes.observed[: len(field.modal)]:
            value = observed_value(modes, x, k)
            state, first = first + signed(value), first + modes.states[k]
            for i in range(len(mu)):
                mu[i] += field.modal[state, 0, i] + field.modal[state, 1, i] * (value - signed(value))


@inline
def _blend(field: BlendedField, i: int, free: float, length: float, backlog: float) -> float:
    weight = free if free > field.floor[Index(i)] else field.floor[Index(i)]
    if backlog <= field.radius:
        return weight
    fade = backlog / field.radius - 1 if backlog < 2 * field.radius else 1.0
    return (1 - fade) * weight + fade * (length - field.targets[i])


def observed_states(network: Network) -> int:
    return sum(len(mode.states) for mode in network.modes if mode.observed)


class LearnedField(FieldPolicy, Saveable):
    """The field policy with the parameters in `arrays`. Without `floor`, it is 0, as are `modal` and `targets`."""

    KINDS = ("field", "signed-field")  # the first release reads only the first, and must not misread the second

    def __init__(self, env: EnvLike, arrays: dict[str, Array]) -> None:
        model = model_of(env)
        m, extensions = model.network.num_queues, model.law().extensions
        shapes: dict[str, tuple[int, ...]] = dict(zip(PLAIN_ARRAYS, [(m,), (m, m), (m, m), ()], strict=True))
        if "floor" in arrays:
            shapes |= {"modal": (observed_states(model.network), 2, m), "floor": (m,), "targets": (m,)}
        self.arrays, self.KIND = self._checked(arrays, shapes), self.KINDS["floor" in arrays]
        if not (radius := float(self.arrays["radius"])) > 0:
            raise ValueError(f"radius must be above 0, got {radius}.")
        own: dict[str, Any] = {
            "modal": np.zeros((0, 2, m)),
            "floor": np.zeros(m),
            "targets": np.zeros(m),
            **self.arrays,
            "radius": radius,
        }
        base = abs(own["bias"]) + abs(own["near"]).sum(axis=0) + abs(own["targets"]) + own["floor"].clip(0)
        field = BlendedField(
            **own,
            modes=extensions and extensions.modes,
            base=float(base.max()),
            slope=1 + float(abs(own["far"]).max()),
            reach=EVERYTHING,
            free=scratch(m, np.float64),
        )
        self._set_up(model, field, None, "idle", 0, 1)
