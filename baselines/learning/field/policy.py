"""The learned scheduling field, as a policy. `search.py` finds its parameters.

While the total backlog is at most `radius`, the weights are

    μ(x) = bias + Σ_k near[k] · x_k / (x_k + 2) + Σ_k far[k] · x_k + Σ_s modal[s] · φ_s(modes),

but none is below its `floor`. The `near` terms tell an empty queue from a short one, and the `far` terms weigh long
queues. For each state s of each observed mode, φ_s holds an indicator and the share of that state that has passed.
The packets of held servers do not count in x_k, since no decision can affect them.
Between one and two radii the field is blended linearly into μ(x) = x - targets, so beyond two it is perturbed
MaxWeight. Theorem 4.1 constrains a field only at large backlogs, so both of its conditions hold for all parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.environments import EnvLike, model_of
from baselines.learning.inputs import segment_value, segments
from baselines.learning.saved import LearnedPolicy
from baselines.policy.field_policy import FieldPolicy
from baselines.policy.paper_fields import EVERYTHING
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.jit import Index, Scratch, Sparse, column, inline, method, scratch, signed
from crw_gym.law.state import Modes

KNEE = 2.0  # the queue length at which a `near` term has half of its full size
PLAIN_ARRAYS = ("bias", "near", "far", "radius")  # the parameters that every saved field has


class BlendedField(NamedTuple):
    """The field in compiled form. `Field`, in `baselines/policy/field_policy.py`, describes the methods."""

    bias: Array  # (m,)
    near: Array  # (m, m) row k is multiplied by x_k / (x_k + KNEE)
    far: Array  # (m, m) row k is multiplied by x_k
    modal: Array  # (observed states, 2, m) for being in the state, and for the share that has passed
    floor: Array  # (m,)
    targets: Array  # (m,)
    radius: float
    modes: Modes | None
    in_service: Sparse | None  # column k has the packets of queue k that a held server has, by position in x
    base: float  # no weight is above this plus `slope` times the backlog
    slope: float
    depends_on: int
    raw: Scratch  # (m,) the weights at the tracked state, before the floor and the blending

    @method
    def fill_weights(self, x: Array, mu: Array) -> bool:
        backlog = 0.0
        for i in range(len(mu)):
            backlog += x[i]
        _raw_weights(self, x, mu)
        for i in range(len(mu)):
            mu[i] = _blend(self, i, mu[i], x[i], backlog)
        return True

    @method
    def start_tracking(self, x: Array) -> None:
        _raw_weights(self, x, self.raw)

    @method
    def track(self, i: int, before: int, after: int) -> None:
        saturated = KNEE * (after - before) / ((after + KNEE) * (before + KNEE))  # the change of x / (x + KNEE)
        _add_queue(self, i, saturated, float(after - before), self.raw)

    @method
    def weight(self, x: Array, i: int, backlog: int) -> float:
        return _blend(self, i, self.raw[Index(i)], x[Index(i)], backlog)

    @method
    def weight_bound(self, backlog: int) -> float:
        return self.base + self.slope * backlog


@inline
def _add_queue(field: BlendedField, k: int, saturated: float, length: float, mu: Array) -> None:
    """Add queue k's `near` terms times `saturated`, and its `far` terms times `length`, to the weights `mu`."""
    near, far = field.near[Index(k)], field.far[Index(k)]
    for i in range(len(mu)):
        mu[i] += near[i] * saturated + far[i] * length


@inline
def _raw_weights(field: BlendedField, x: Array, mu: Array) -> None:
    """Write the weights at x to `mu`, before the floor and the blending."""
    for i in range(len(mu)):
        mu[i] = field.bias[i]
    for k in range(len(mu)):
        length = _not_held(field.in_service, x, k)
        if length:
            _add_queue(field, k, length / (length + KNEE), length, mu)
    _add_modes(field, field.modes, x, mu)


@inline
def _not_held(in_service: Sparse | None, x: Array, k: int) -> float:
    """The packets in queue k that no held server has."""
    length = float(x[k])
    if in_service is not None:
        for entry in column(in_service, k):
            length -= in_service.value[entry] * x[in_service.row[entry]]
    return length


@inline
def _add_modes(field: BlendedField, modes: Modes | None, x: Array, mu: Array) -> None:
    if modes is not None:
        first = 0
        for k in modes.observed[: len(field.modal)]:
            value, count = segment_value(modes, x, k)
            state, first = first + signed(value), first + count
            for i in range(len(mu)):
                mu[i] += field.modal[state, 0, i] + field.modal[state, 1, i] * (value - signed(value))


@inline
def _blend(field: BlendedField, i: int, raw: float, length: float, backlog: float) -> float:
    """Queue i's final weight: the raw one, raised to its floor and blended into perturbed MaxWeight."""
    weight = raw if raw > field.floor[Index(i)] else field.floor[Index(i)]
    if backlog <= field.radius:
        return weight
    fade = backlog / field.radius - 1 if backlog < 2 * field.radius else 1.0
    return (1 - fade) * weight + fade * (length - field.targets[i])


def observed_states(network: Network) -> int:
    """The number of states of all observed modes together, as a learner sees them."""
    return sum(segments(len(mode.states)) for mode in network.modes if mode.observed)


class LearnedField(FieldPolicy, LearnedPolicy):
    """A field policy whose weights were learned, which can be saved and loaded.

    Args:
        env: The environment, or its id or network.
        arrays: The parameters: "bias" (m,), "near" (m, m), "far" (m, m), and the scalar "radius" in packets.
            "floor" (m,), "targets" (m,) and "modal" (observed states, 2, m) come together, and are otherwise 0.

    Raises:
        ValueError: If an array is missing or has the wrong shape, or if the radius is not positive.
    """

    # The kinds of saved file, without and with `floor`. The first release knows only "field", and refuses the other.
    KINDS = ("field", "signed-field")

    def __init__(self, env: EnvLike, arrays: dict[str, Array]) -> None:
        model = model_of(env)
        m, extensions = model.network.num_queues, model.law().extensions
        shapes: dict[str, tuple[int, ...]] = dict(zip(PLAIN_ARRAYS, [(m,), (m, m), (m, m), ()], strict=True))
        if "floor" in arrays:
            shapes |= {"modal": (observed_states(model.network), 2, m), "floor": (m,), "targets": (m,)}
        self.arrays, self.KIND = self._checked(arrays, shapes), self.KINDS["floor" in arrays]
        if not (radius := float(self.arrays["radius"])) > 0:
            raise ValueError(f"radius must be above 0, got {radius}.")
        parameters: dict[str, Any] = {
            "modal": np.zeros((0, 2, m)),
            "floor": np.zeros(m),
            "targets": np.zeros(m),
            **self.arrays,
            "radius": radius,
        }
        base = (
            abs(parameters["bias"])
            + abs(parameters["near"]).sum(axis=0)
            + abs(parameters["targets"])
            + parameters["floor"].clip(0)
        )
        in_service = None
        if extensions and model.network.is_held.any():
            takers = Sparse.of(model.network.takes.multiply(model.network.is_held).T)
            in_service = takers._replace(row=extensions.staffing.held_at[takers.row].astype(Index))
        field = BlendedField(
            **parameters,
            modes=extensions and extensions.modes,
            in_service=in_service,
            base=float(base.max()),
            slope=1 + float(abs(parameters["far"]).max()),
            depends_on=EVERYTHING,
            raw=scratch(m, np.float64),
        )
        self._set_up(model, field, None, "idle", 0, 1)
