"""`solve`: the optimal average cost, within walls that move out until the answer settles."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from baselines.environments import EnvLike, bare_model
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.seeds import Purpose
from baselines.optimum import store
from baselines.optimum.phases import check_observed
from baselines.optimum.stage import Stage
from baselines.optimum.table_policy import TablePolicy, makes_stock
from baselines.optimum.transitions import TooLarge, Transitions
from baselines.optimum.truncation import MAX_STATES, check_box
from baselines.optimum.walls import Walls, first_walls, prices
from baselines.plumbing.progress import progress_bar
from baselines.policy.base import NotApplicable
from baselines.policy.maxweight import MaxWeight
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.network import Network

FIGURES = ("cost", "bounds", "boundary_mass", "caps", "total_cap")  # the fields of a solution that go into JSON


@dataclass(frozen=True)
class Solution:
    """The outcome of `solve`."""

    cost: float
    bounds: tuple[float, float]  # on the optimum of the truncated problem
    boundary_mass: float  # the share of time that the optimal policy spends at a cap
    caps: tuple[int, ...]
    agent: TablePolicy = field(repr=False)  # stays stable beyond the caps
    total_cap: int | None = None  # on the sum of the queues, if there was one


def solve(env: EnvLike, max_queue: ArrayLike | None = None) -> Solution:
    """The least long-run average cost, and a policy that reaches it.

    `max_queue` is one cap or one per queue. By default the caps grow until the cost settles. Solutions are
    cached on disk. More than 10 million states are refused, and so is a network with anything hidden from the agent.
    """
    model = bare_model(env, "solve")
    check_observed(model.network)
    caps = None if max_queue is None else _checked_caps(max_queue, model.network)
    if (record := store.load(model, caps)) is None:
        stage, doubt = _grow(model, caps)
        record = stage.record()
        if doubt:
            warnings.warn(doubt, stacklevel=2)
        else:
            store.save(model, caps, record)
    cost, low, high, boundary_mass = record["figures"].tolist()
    agent = TablePolicy(model, record["caps"], record["trusted"], record["cells"], record["table"])
    return Solution(
        cost, (low, high), boundary_mass, tuple(record["caps"].tolist()), agent, record["total"].item() or None
    )


def _checked_caps(max_queue: ArrayLike, network: Network) -> Array:
    given = checks.vector("max_queue", max_queue, network.num_queues, "queue")
    caps = np.array([checks.whole("max_queue", cap, 1) for cap in np.minimum(given, np.maximum(network.capacity, 1))])
    for i in np.flatnonzero(caps < network.initial):
        raise ValueError(
            f"max_queue is {caps[i]} for queue {network.queue_names[i]!r}, which starts with {network.initial[i]} "
            "packets. Give at least that."
        )
    check_box(Walls(caps))
    return caps


def _check_that_walls_can_settle(model: Model) -> None:
    network = model.network
    if network.overloaded:
        raise NotApplicable(f"The load is {network.load:g}, so no policy has a finite average cost. Lower it below 1.")
    check_box(Walls(np.minimum(network.capacity, 3).astype(np.int64)), MAX_STATES)
    for i in np.flatnonzero((prices(model, np.full(network.num_queues, 1_000)) <= 0) & ~network.bounded):
        raise NotApplicable(
            f"Queue {network.queue_names[i]!r} costs nothing, so the best policy may let it grow, and no cap would "
            "ever settle. Give it a cost above 0 or a capacity, or fix the caps with max_queue."
        )
    if np.count_nonzero(~network.bounded) > 3 and not makes_stock(network):  # a hopeless case is best found quickly
        queues = RunPlan(50_000, 2, 0, 0, Purpose.PILOT).run(MaxWeight(model), model).mean_queues
        steady = network.events == "independent" and (network.service_rates == 1).all()  # then queues hardly vary
        check_box(Walls(np.ceil((2 if steady else 6) * queues * ~network.bounded).astype(np.int64)), MAX_STATES)


def _grow(model: Model, fixed: Array | None) -> tuple[Stage, str]:
    """Solve within ever wider walls. Returns the last stage, and any reason to doubt it."""
    if fixed is None:
        _check_that_walls_can_settle(model)
    transitions = Transitions(model)
    with progress_bar("solving", 1) as advance:
        stage = Stage(transitions, first_walls(transitions) if fixed is None else Walls(fixed), advance)
        walls, refusals = stage.wider() if fixed is None else None, 0
        while walls:
            try:
                stage = Stage(transitions, walls, advance)
                walls = stage.wider()
            except TooLarge:
                walls, refusals = stage.walls.halfway_to(walls or stage.walls), refusals + 1
                if refusals > 2:
                    return stage, (
                        f"The cost had not settled at the limit of the problem's size: {stage.boundary_mass:.2g} of "
                        f"the time is spent at the caps {stage.walls}. Take {stage.cost:.5g} as a rough estimate."
                    )
    return stage, "" if stage.closed else (
        f"The bounds stay at {stage.low:.5g} and {stage.high:.5g}, as they do when some states can never be left. "
        f"{stage.cost:.5g} is the cost of the best policy found, from the initial state."
    )
