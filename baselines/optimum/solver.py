"""`solve`: the optimal average cost, with caps that grow until the answer settles."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.environments import EnvLike, bare_model
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.seeds import Purpose
from baselines.optimum import store
from baselines.optimum.iteration import iterate, settle
from baselines.optimum.table_policy import TablePolicy
from baselines.optimum.truncation import MAX_STATES, check_size, rises, truncate
from baselines.plumbing.progress import progress_bar
from baselines.policy.base import NotApplicable
from baselines.policy.maxweight import MaxWeight
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.model import Model

_TOLERANCE = 1e-4  # the relative width of the bounds
_SETTLED = 5e-4  # the relative change of the cost that larger caps may still be expected to bring
_GROWTH = 1.4
_TRUSTED = 0.8  # near a cap the policy is bent by the truncation, so the agent keeps this far inside


@dataclass(frozen=True)
class Solution:
    """The outcome of `solve`."""

    cost: float
    bounds: tuple[float, float]  # on the optimum of the truncated problem
    boundary_mass: float  # the share of time that the optimal policy spends at a cap
    caps: tuple[int, ...]
    agent: TablePolicy = field(repr=False)  # plays MaxWeight beyond the caps


def solve(env: EnvLike, max_queue: ArrayLike | None = None) -> Solution:
    """The least long-run average cost, and a policy that reaches it.

    `max_queue` is one cap or one per queue. By default the caps grow until the cost settles. Solutions are
    cached on disk. More than 10 million states are refused.
    """
    model = bare_model(env, "solve")
    caps = None if max_queue is None else _checked_caps(max_queue, model.network.num_queues)
    if (record := store.load(model, caps)) is None:
        stage, doubt = _grow(model, caps)
        record = stage.record()
        if doubt:
            warnings.warn(doubt, stacklevel=2)
        else:
            store.save(model, caps, record)
    cost, low, high, boundary_mass = record["figures"].tolist()
    return Solution(
        cost, (low, high), boundary_mass, tuple(record["caps"].tolist()), TablePolicy(model, record["table"])
    )


def _checked_caps(max_queue: Any, m: int) -> Array:
    given = checks.vector("max_queue", max_queue, m, "queue")
    caps = np.array([checks.whole("max_queue", cap, 1) for cap in given])
    check_size(caps)
    return caps


def _prices(model: Model, lengths: Array) -> Array:
    """The cost per packet of each queue alone, at these lengths."""
    return (model.costs_of(np.diag(lengths)) - model.costs_of(0 * lengths[None])) / lengths


def _first_caps(model: Model) -> Array:
    network = model.network
    if network.load >= 1:
        raise NotApplicable(f"The load is {network.load:g}, so no policy has a finite average cost. Lower it below 1.")
    check_size(np.full(network.num_queues, 3))
    for i in np.flatnonzero(_prices(model, np.full(network.num_queues, 1_000)) <= 0):
        raise NotApplicable(
            f"Queue {network.queue_names[i]!r} costs nothing, so the best policy may let it grow, and no cap would "
            "ever settle. Give it a cost above 0, or fix the caps with max_queue."
        )
    queues = RunPlan(50_000, 2, 0, 0, Purpose.PILOT).run(MaxWeight(model), model).mean_queues
    steady = network.events == "independent" and (network.service_rates == 1).all()  # then queues hardly vary
    check_size(np.ceil((2 if steady else 6) * queues).astype(np.int64))  # about where the caps would end
    return np.maximum(np.ceil(2 * queues).astype(np.int64), 2 * np.maximum(model.depths(), rises(model)) + 2)


class _Stage:
    """The solution for one set of caps, started from that for smaller ones."""

    def __init__(self, model: Model, caps: Array, last: "_Stage | None") -> None:
        chain, shape = truncate(model, caps), caps + 1
        values, mass = (last.values, last.mass) if last else np.ones((2, *[1] * len(caps)))
        margins = [(0, new - old) for new, old in zip(shape, values.shape, strict=True)]
        self.values: Array = np.pad(values, margins, "reflect", reflect_type="odd")  # on along their slope
        self.mass: Array = np.pad(mass, margins)
        with progress_bar(f"caps {caps.tolist()}", -math.log(_TOLERANCE)) as advance:

            def report(low: float, high: float) -> None:
                advance(math.log(max(abs(high) / (high - low + 1e-99), 1)), f"{low:.5g} to {high:.5g}")

            choice, self.low, self.high, self.closed = iterate(chain, self.values.ravel(), _TOLERANCE, report)
            settle(chain, choice, self.mass.ravel())
        self.cost = (self.low + self.high) / 2 if self.closed else float(self.mass.ravel() @ chain.cost)
        self.caps, self.table = caps, np.full(shape, -1, np.int32)
        self.table.ravel()[chain.states] = chain.control[choice[chain.states]]
        # A queue is at its wall once it has no room for one more delivery.
        walls = shape - np.clip(np.ceil(model.network.feeds.toarray().max(axis=1)), 1, caps).astype(int)
        self.at_walls = np.array([np.moveaxis(self.mass, i, 0)[wall:].sum() for i, wall in enumerate(walls)])
        outer = np.ones(shape, np.bool_)
        outer[tuple(map(slice, walls))] = False
        self.boundary_mass = float(self.mass[outer].sum())

    def settled(self, model: Model) -> bool:
        """A cap K lowers the mean length of an M/M/1 queue by K · boundary mass / (1 - ρ). Judge each queue so."""
        shortfall = self.at_walls @ self.caps * _prices(model, self.caps).max() / (1 - model.load)
        return self.boundary_mass < 1e-4 and shortfall <= _SETTLED * abs(self.cost) + 1e-12

    def record(self) -> dict[str, Array]:
        trusted = self.table[tuple(slice(max(math.ceil(_TRUSTED * cap), 2)) for cap in self.caps)]
        figures = np.array([self.cost, self.low, self.high, self.boundary_mass])
        return {"figures": figures, "caps": self.caps, "table": trusted}


def _grow(model: Model, fixed: Array | None) -> tuple[_Stage, str]:
    """Solve with ever larger caps. Returns the last stage, and any reason to doubt it."""
    stage = _Stage(model, _first_caps(model) if fixed is None else fixed, None)
    while fixed is None and not stage.settled(model):
        crowded = stage.at_walls >= 0.1 * stage.at_walls.max()
        caps = np.where(crowded, np.ceil(_GROWTH * stage.caps).astype(np.int64), stage.caps)
        if math.prod((caps + 1).tolist()) > MAX_STATES:
            return stage, (
                f"The cost had not settled at the limit of {MAX_STATES:,} states: {stage.boundary_mass:.2g} of the "
                f"time is spent at the caps {stage.caps.tolist()}. Take {stage.cost:.5g} as too low."
            )
        stage = _Stage(model, caps, stage)
    return stage, "" if stage.closed else (
        f"The bounds stay at {stage.low:.5g} and {stage.high:.5g}, because some states can never be left. "
        f"{stage.cost:.5g} is the cost of the best policy found, from the empty state."
    )
