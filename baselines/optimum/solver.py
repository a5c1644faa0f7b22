"""`solve`: the optimal average cost, within walls that move out until the answer is verified."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from baselines.environments import EnvLike, bare_model, model_for
from baselines.evaluation.replications import RunPlan
from baselines.evaluation.seeds import Purpose
from baselines.infrastructure.progress import progress_bar
from baselines.optimum import store
from baselines.optimum.initial_state import reduced_initial_state
from baselines.optimum.phases import check_observed
from baselines.optimum.stage import RARE, Stage
from baselines.optimum.table_policy import TablePolicy, maxweight_may_fail
from baselines.optimum.transitions import TooLarge, Transitions
from baselines.optimum.truncation import MAX_STATES, check_box
from baselines.optimum.walls import Walls, first_walls, prices
from baselines.policy.base import NotApplicable
from baselines.policy.maxweight import MaxWeight
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.network import Network

FIGURES = ("cost", "bounds", "boundary_mass", "caps", "total_cap")  # the fields of a solution that go into JSON
_SMALL = 5_000  # states: a chain of this size is solved in about a tenth of a second
_MISLEADING = 25  # times the cost that default caps may hide, which makes 1% of the optimum


@dataclass(frozen=True)
class Solution:
    """The outcome of `solve`."""

    cost: float
    bounds: tuple[float, float]  # on the optimum of the truncated problem
    boundary_mass: float  # the share of time that the optimal policy spends at a cap
    caps: tuple[int, ...]
    agent: TablePolicy = field(repr=False)  # stays stable beyond the caps
    total_cap: int | None = None  # on the sum of the queues, if there was one
    verified: bool = True  # if not, a warning has said why, and `cost` is only an estimate


def solve(env: EnvLike, max_queue: ArrayLike | None = None) -> Solution:
    """The least long-run average cost, and a policy that reaches it.

    `max_queue` is one cap or one per queue. By default the caps grow until the cost settles and a second truncation
    confirms it. A cost that cannot be verified comes with a warning. Verified solutions are cached on disk.
    More than 10 million states are refused, and so is a network with anything hidden from the agent.
    """
    model = bare_model(env, "solve")
    check_observed(model.network)
    caps = None if max_queue is None else _checked_caps(max_queue, model.network)
    doubt = ""
    if (record := store.load(model, caps)) is None:
        stage, doubt = _grow(model) if caps is None else _solve_within(model, caps)
        record = stage.record()
        if doubt:
            warnings.warn(doubt, stacklevel=2)
        else:
            store.save(model, caps, record)
    cost, low, high, boundary_mass = record["figures"].tolist()
    agent = TablePolicy(model, record["caps"], record["trusted"], record["cells"], record["table"])
    total_cap = record["total"].item() or None
    return Solution(cost, (low, high), boundary_mass, tuple(record["caps"].tolist()), agent, total_cap, not doubt)


def _checked_caps(max_queue: ArrayLike, network: Network) -> Array:
    given = checks.vector("max_queue", max_queue, network.num_queues, "queue")
    caps = np.array([checks.whole("max_queue", cap, 1) for cap in np.minimum(given, np.maximum(network.capacity, 1))])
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


def _check_that_queues_are_short(model: Model) -> None:
    """Refuse a hopeless case quickly, by the queue lengths in a short run of MaxWeight."""
    network = model.network
    if np.count_nonzero(~network.bounded) > 3 and not maxweight_may_fail(network):
        queues = RunPlan(50_000, 2, 0, 0, Purpose.PILOT).run(MaxWeight(model), model).mean_queues
        steady = network.events == "independent" and (network.service_rates == 1).all()  # then queues hardly vary
        check_box(Walls(np.ceil((2 if steady else 6) * queues * ~network.bounded).astype(np.int64)), MAX_STATES)


def _from_reduced_initial_state(model: Model) -> Model:
    """A model with the same optimum, whose initial queues take up no more of the truncation than they must."""
    network = model.network
    initial = reduced_initial_state(Transitions(model)) if network.initial.any() else network.initial
    if np.array_equal(initial, network.initial):
        return model
    keywords = {name: value for name, value in model.keywords().items() if name != "network"}
    return model_for(network.replace(initial=initial), **keywords)


def _solve_within(model: Model, caps: Array) -> tuple[Stage, str]:
    """Solve within the user's caps. Returns the stage, and any reason to doubt it."""
    model = _from_reduced_initial_state(model)
    network = model.network
    for i in np.flatnonzero(caps < network.initial):
        raise ValueError(
            f"max_queue is {caps[i]} for queue {network.queue_names[i]!r}, which starts with {network.initial[i]} "
            "packets that the solver must keep. Give at least that."
        )
    with progress_bar("solving", 1) as advance:
        stage = Stage(Transitions(model), Walls(caps), advance)
    # A large boundary mass speaks for itself. A small one suggests that the caps do not matter.
    if not stage.doubt and stage.boundary_mass <= RARE and stage.hidden_cost().max() > _MISLEADING:
        return stage, (
            f"cost_function takes values beyond the caps {stage.walls} that may change the optimum, and "
            f"{stage.cost:.5g} leaves them out. Raise max_queue, or leave it out."
        )
    return stage, stage.doubt


def _grow(model: Model) -> tuple[Stage, str]:
    """Solve within ever wider walls, until two truncations agree. Returns the stage, and any reason to doubt it."""
    _check_that_walls_can_settle(model)
    transitions = Transitions(model := _from_reduced_initial_state(model))
    _check_that_queues_are_short(model)
    first, earlier_cost = first_walls(transitions), math.nan
    with progress_bar("solving", 1) as advance:
        solve_on = functools.partial(Stage, transitions, advance=advance)
        stage, refusals, failures = solve_on(first), 0, 0
        while True:
            # More states will not bring bounds together that have twice stayed apart at caps that are seldom reached.
            failures = failures + 1 if stage.doubt and stage.boundary_mass <= RARE else 0
            if failures < 2 and (walls := stage.wider()):
                larger, refusals = _largest_towards(solve_on, stage.walls, walls, refusals)
                if larger is None:
                    return stage, _unsettled(stage)
            else:
                if stage.doubt or not stage.truncated.any():
                    return stage, stage.doubt
                # A large chain is dear to solve again, so the one before it may serve as the second truncation.
                all_moved = (stage.walls.caps > first.caps)[stage.truncated].all()
                if stage.size > _SMALL and all_moved and stage.agrees_with(earlier_cost):
                    return stage, ""
                if (larger := _verification(solve_on, stage)) is None:
                    return stage, _unverified(stage)
                if stage.agrees_with(larger.cost):
                    return stage, ""
            stage, earlier_cost = larger, stage.cost


def _largest_towards(
    solve_on: Callable[[Walls], Stage], current: Walls, wanted: Walls, refusals: int
) -> tuple[Stage | None, int]:
    """The stage within `wanted`, or nearer walls if those are too large, and the new count of such refusals."""
    while refusals <= 2:
        try:
            return solve_on(wanted), refusals
        except TooLarge:
            wanted, refusals = current.halfway_to(wanted), refusals + 1
    return None, refusals


def _verification(solve_on: Callable[[Walls], Stage], stage: Stage) -> Stage | None:
    """A solved stage whose walls all lie farther out, or None if there is none. Small chains can afford much more."""
    for growth in (max(_SMALL / stage.size, 1.3), 1.05):
        with contextlib.suppress(TooLarge):
            if (larger := solve_on(stage.enlarged(growth))).closed:
                return larger
    return None


def _unsettled(stage: Stage) -> str:
    beyond = ", and cost_function may matter beyond them" * bool(stage.hidden_cost().max() > 1)
    return (
        f"The cost had not settled at the limit of the problem's size: {stage.boundary_mass:.2g} of the time is spent "
        f"at the caps {stage.walls}{beyond}. Take {stage.cost:.5g} as a rough estimate, or give the queues a capacity."
    )


def _unverified(stage: Stage) -> str:
    return (
        f"The cost {stage.cost:.5g} could not be verified, because no truncation larger than the caps {stage.walls} "
        "could be solved. Take it as an estimate, or give the queues a capacity."
    )
