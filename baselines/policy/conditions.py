"""Numerical evidence, not proof, on the paper's conditions for a field policy to be stable.

The conditions are about limits, so each is probed at a fixed set of states of growing backlog. `check_field` is the
public entry point, and the command line also reports the other conditions here. m is the number of queues.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baselines.policy.field_policy import FieldPolicy
from crw_gym import Network, checks
from crw_gym.checks import Array, show
from crw_gym.network.arguments import MAX_QUEUES

_SHORT = 10  # a queue of at most this length counts as bounded
# The backlogs to probe. They are close together at first, so that a field which overflows soon still shows a trend.
# They end at 1e15, because a step of one packet is exact in floating point only up to 9e15.
_SCALES = np.round(np.concatenate([30 * 1.5 ** np.arange(8), 10.0 ** np.arange(3, 16)]))


class Finding(NamedTuple):
    """Whether one condition holds, with the evidence in words."""

    holds: bool | None  # None if the condition does not apply
    evidence: str
    state: Array | None = None  # one that shows the failure


@dataclass(frozen=True)
class FieldCheck:
    """The two conditions of Theorem 4.1, on the normalised field μ̄ = μ / ‖μ‖₁.

    Attributes:
        varies_slowly: Condition 1: a bounded step changes μ̄ ever less as the backlog grows.
        vanishes: Condition 2: the weight μ̄_i of a short queue tends to zero as the backlog grows.
        states: For each of those two names whose condition fails, queue lengths of shape (m,) that show it.
        evidence: For each of the two names, what was measured, in words.
    """

    varies_slowly: bool
    vanishes: bool
    states: dict[str, Array]
    evidence: dict[str, str]


def check_field(field: Callable[[Array], object] | FieldPolicy, num_queues: int) -> FieldCheck:
    """Probe whether a field meets the two stability conditions of the paper's Theorem 4.1.

    The field is evaluated at backlogs from 30 up to 1e15, or until it overflows. A condition passes if its worst value
    vanishes, or keeps falling at least about as fast as 1 / log‖x‖. This is evidence, and not a proof.

    Args:
        field: A function from the (m,) queue lengths to the (m,) weights μ(x), or a field policy.
        num_queues: The number of queues, m.

    Returns:
        The verdict on each condition, with its evidence.

    Raises:
        ValueError: If `field` does not give m weights, or overflows too early to judge.

    Example:
        >>> from baselines import check_field
        >>> found = check_field(lambda x: x, num_queues=2)
        >>> found.varies_slowly, found.vanishes
        (True, True)
    """
    found = probe_limits(field, num_queues)
    del found["gradient"]
    return FieldCheck(
        bool(found["varies_slowly"].holds),
        bool(found["vanishes"].holds),
        {name: finding.state for name, finding in found.items() if finding.state is not None},
        {name: finding.evidence for name, finding in found.items()},
    )


def probe_limits(field: Callable[[Array], object] | FieldPolicy, num_queues: int) -> dict[str, Finding]:
    """The two conditions, and the gradient condition of Remark 3: ‖∇μ_i‖ / ‖μ‖ tends to zero."""
    m = checks.whole("num_queues", num_queues, 1, MAX_QUEUES)
    function = field if callable(field) else getattr(field, "field", None)
    if not callable(function):
        raise ValueError(
            f"field must be a function from queue lengths to weights, or a field policy, got {show(field)}."
        )
    worst = []
    for scale in _SCALES:
        try:
            with np.errstate(all="ignore"):
                worst.append(_worst_at(function, m, scale))
        except OverflowError:
            break
    if len(worst) < 3:
        raise ValueError(
            f"The field is not finite at backlogs near {_SCALES[len(worst)]:g}, too early to judge. Scale it down."
        )
    names = ["varies_slowly", "vanishes", "gradient"]
    return {name: _verdict(series) for name, series in zip(names, zip(*worst, strict=True), strict=True)}


def _probes(m: int, scale: float) -> Iterator[tuple[Array, int]]:
    """States of about this size, each with a queue to move. The shapes are the same at every scale."""
    random = np.random.default_rng(0)
    for i in range(m) if m <= 64 else random.choice(m, 64, replace=False):
        for length in (0, 1, _SHORT, scale, scale + random.integers(1, 8)) if m > 1 else (scale,):
            for others in (np.full(m, scale), scale * (np.arange(m) == (i + 1) % m)):
                others[i] = length
                yield others, i
    for _ in range(40):
        sizes = [random.integers(_SHORT + 1, size=m), scale**0.5, scale * random.uniform(0.2, 1, m)]
        x = np.round(np.choose(random.choice(3, m, p=[0.4, 0.1, 0.5]), sizes))
        x[random.integers(m)] = scale
        yield x, int(random.integers(m))


def _worst_at(function: Callable[[Array], object], m: int, scale: float) -> list[tuple[float, Array]]:
    """For each condition of `probe_limits`, its largest value over the probes of this scale, and the state of it."""

    def weights(x: Array) -> Array:
        mu = checks.floats("The field's result", function(x.copy()))
        if mu.shape != (m,):
            raise ValueError(f"The field must return {m} weights, got {show(mu)} at x={show(x)}.")
        if not np.isfinite(abs(mu).sum()):
            raise OverflowError
        return mu

    worst = [(0.0, np.zeros(m))] * 3
    for x, i in _probes(m, scale):
        here, there = weights(x), weights(x + (np.arange(m) == i))
        norm, next_norm = abs(here).sum(), abs(there).sum()
        values = [1.0] * 3  # a field that is zero at a large backlog idles, which the theorem excludes
        if norm and next_norm:
            short = abs(here[x <= _SHORT]).max(initial=0) if scale**0.5 > _SHORT else abs(here[i]) * (x[i] <= _SHORT)
            values = [abs(there / next_norm - here / norm).max(), short / norm, abs(there - here).max() / norm]
        worst = [(float(value), x) if value > old[0] else old for value, old in zip(values, worst, strict=True)]
    return worst


def _verdict(series: tuple[tuple[float, Array], ...]) -> Finding:
    """Judge whether a condition's worst values, one for each of `_SCALES`, tend to zero."""
    values, logs = np.array([value for value, _ in series]), np.log(_SCALES[: len(series)])
    # 1 / log falls to 0.5 and to 0.75 of its values at these two points. Each limit leaves a margin.
    half, late = (values[np.abs(logs - share * logs[-1]).argmin() :].max() for share in (0.5, 0.75))
    end = values[-2:].max()  # an oscillating field can be low once by chance
    holds = bool(end < 1e-10 or (end <= 0.75 * half and end <= 0.9 * late))
    evidence = f"{values[0]:.2g} at a backlog of {_SCALES[0]:g}, {values[-1]:.2g} at {_SCALES[len(series) - 1]:g}"
    if holds and values[-1] > 1e-3:
        evidence += ", falling slowly"
    if len(series) < len(_SCALES):
        evidence += ", beyond which the field overflows"
    return Finding(holds, evidence, None if holds else series[-1][1])


def topology(network: Network) -> Finding:
    """Condition 2 of Theorem 3.2: each activity takes at most one packet, from one queue.

    Each server of a pool counts as an activity of its own.
    """
    for j, taken in enumerate(network.takes.sum(axis=0) * network.largest_batches):
        if taken > 1:
            return Finding(False, f"{network.activity_names[j]!r} takes more than one packet at once")
    return Finding(True, "no activity takes more than one packet, from one queue")


def _states(m: int, scales: list[int]) -> Array:
    return np.array([x for scale in scales for x, _ in _probes(m, float(scale))])


def derivative_condition(policy: FieldPolicy) -> Finding:
    """Probe condition (3.4), that an empty queue has weight zero."""
    states = _states(policy.env_model.network.num_queues, [0, 2, 10, 100])
    weights = np.abs(policy.field(states)) * (states == 0)
    if (failures := np.flatnonzero(weights.max(axis=1) > 1e-12)).size:
        return Finding(False, f"an empty queue has weight {weights[failures[0]].max():.3g}", states[failures[0]])
    return Finding(True, f"at all {len(states)} states probed")


def non_negative(policy: FieldPolicy) -> Finding:
    """Probe the premise of (4.1) that no weight is negative, at backlogs so large that a constant offset is small."""
    states = _states(policy.env_model.network.num_queues, [10**6])
    weights = policy.field(states)
    shares = weights.min(axis=1) / np.maximum(abs(weights).sum(axis=1), 1e-300)
    if (least := shares.min()) < -1e-3:
        return Finding(False, f"a normalised weight is {least:.2g}", states[shares.argmin()])
    return Finding(True, f"at all {len(states)} large states probed")


def beyond_the_drift(network: Network) -> list[str]:
    """The network's features that the paper's drift B̄u + α, over controls that may idle, cannot express."""
    used = {
        "observed modes": any(mode.observed for mode in network.modes),
        "capacities": np.isfinite(network.capacity).any(),
        "abandonment": network.abandonment.any(),
        "activity costs": network.activity_costs.any(),
        "resources that cannot idle": not network.idle.all(),
        "non-preemptive resources": network.is_held.any(),
        "waiting costs": network.waiting_cost.any(),
    }
    return [feature for feature, is_used in used.items() if is_used]


def beyond_the_paper(network: Network) -> list[str]:
    """The network's features that lie outside the paper's model, in which slots are independent and alike."""
    timed = network.mix or network.arrival_mix or max(network.stages.max(), network.arrival_stages.max()) > 1
    used = {
        "hidden modes with memory": any(not mode.observed and mode.kind != "draw" for mode in network.modes),
        "durations with memory": timed,
    }
    return beyond_the_drift(network) + [feature for feature, is_used in used.items() if is_used]


def dynamic_programming(policy: FieldPolicy) -> Finding:
    """Probe the dynamic programming inequality (3.5): min ⟨μ(x), B̄u + α⟩ <= -c(x) over the admissible controls u."""
    model, network = policy.env_model, policy.env_model.network
    if features := beyond_the_drift(network):
        return Finding(None, f"its drift and cost know nothing of {', '.join(features)}")
    states = _states(network.num_queues, [1, 2, 10, 100, 10_000])
    velocities = policy.control(states) @ network.mean_B.T + network.mean_arrivals
    drifts, costs = (policy.field(states) * velocities).sum(axis=1), model.costs_of(states)
    if not (failures := np.flatnonzero(drifts > -costs * (1 - 1e-9))).size:
        return Finding(True, f"at all {len(states)} states probed")
    k = failures[0]
    evidence = f"the least drift is {drifts[k]:.3g} where the cost is {costs[k]:.3g}"
    if (drifts[large := states.max(axis=1) == 10_000] < 0).all():
        evidence += f"; at a backlog of 10,000 it holds for μ times {(costs[large] / -drifts[large]).max():.3g}"
    return Finding(False, evidence, states[k])
