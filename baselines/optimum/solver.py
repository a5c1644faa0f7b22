"""`solve`: the optimal average cost, on truncations that grow until two of them agree."""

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
from baselines.optimum.boundary import Boundary, first_boundary, unit_costs
from baselines.optimum.initial_state import reduced_initial_state
from baselines.optimum.phases import check_observed
from baselines.optimum.table_policy import TablePolicy, maxweight_may_fail
from baselines.optimum.transitions import TooLarge, Transitions
from baselines.optimum.truncated_solution import MAX_BOUNDARY_MASS, TruncatedSolution
from baselines.optimum.truncation import MAX_STATES, check_box
from baselines.policy.base import NotApplicable
from baselines.policy.maxweight import MaxWeight
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.network import Network

FIGURES = ("cost", "bounds", "boundary_mass", "caps", "total_cap")  # the fields of a solution that go into JSON
_SMALL = 5_000  # states: a chain of this size is solved in about a tenth of a second
_MISLEADING = 25  # warn if fixed caps hide this many times the cost that default caps may, which is 1% of the optimum


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        cost: The optimal long-run average cost per slot, as the middle of `bounds`. If these did not meet, it is the
            cost of the best policy found.
        bounds: A lower and an upper bound on the optimum of the truncated problem. They do not cover the error of the
            truncation itself.
        boundary_mass: The share of time that the optimal policy spends at a cap. A queue's own capacity is no cap.
        caps: The most packets that the truncation allows in each queue.
        agent: The optimal policy, which `evaluate` and `steady_state` take like any other. It has a fallback for the
            states near and beyond the caps.
        total_cap: The most packets that the truncation allows in all queues together, or None without such a cap.
        verified: Whether the cost passed the solver's checks. If not, a warning has said why, and `cost` is only an
            estimate.
    """

    cost: float
    bounds: tuple[float, float]
    boundary_mass: float
    caps: tuple[int, ...]
    agent: TablePolicy = field(repr=False)
    total_cap: int | None = None
    verified: bool = True


def solve(env: EnvLike, max_queue: ArrayLike | None = None) -> Solution:
    """Finds the least long-run average cost of a network, and a policy that reaches it.

    The queue lengths are capped, and the finite Markov decision process that results is solved by policy iteration. In
    practice this reaches four or five busy queues. Verified solutions are cached on disk, except under a user's cost
    function.

    Args:
        env: An environment without wrappers of your own, an id, a `Network` or the path of a network file.
        max_queue: The most packets in a queue, as one number or one per queue. Arrivals beyond these caps are lost at
            no cost, so a large `boundary_mass` means that the cost is too low. By default the caps grow until the cost
            settles and a second truncation confirms it.

    Returns:
        The optimal cost per slot with its bounds, the caps that were used, and the optimal policy.

    Raises:
        ValueError: If `env` has wrappers, `max_queue` is invalid, the network hides part of its state from the agent,
            or the problem is too large, as with more than 10 million states. Without `max_queue`, also if the network
            is overloaded or has an unbounded queue that costs nothing.

    Warns:
        UserWarning: If the cost could not be verified. The message says why.

    Example:
        >>> from baselines import solve
        >>> solution = solve("CRW-Fig11-v0")
        >>> round(solution.cost, 2), solution.verified
        (2.8, True)
    """
    model = bare_model(env, "solve")
    check_observed(model.network)
    caps = None if max_queue is None else _checked_caps(max_queue, model.network)
    doubt = ""
    if (arrays := store.load(model, caps)) is None:
        solved, doubt = _solve_with_growing_caps(model) if caps is None else _solve_within(model, caps)
        arrays = solved.to_arrays()
        if doubt:
            warnings.warn(doubt, stacklevel=2)
        else:
            store.save(model, caps, arrays)
    cost, low, high, boundary_mass = arrays["figures"].tolist()
    agent = TablePolicy(model, *(arrays[name] for name in ("caps", "trusted", "cells", "table", "controls")))
    total_cap = arrays["total"].item() or None
    return Solution(cost, (low, high), boundary_mass, tuple(arrays["caps"].tolist()), agent, total_cap, not doubt)


def _checked_caps(max_queue: ArrayLike, network: Network) -> Array:
    """Returns the user's `max_queue` as (m,) whole numbers, lowered to the queues' capacities."""
    given = checks.vector("max_queue", max_queue, network.num_queues, "queue")
    caps = np.array([checks.whole("max_queue", cap, 1) for cap in np.minimum(given, np.maximum(network.capacity, 1))])
    check_box(Boundary(caps))
    return caps


def _check_that_caps_can_settle(model: Model) -> None:
    """Refuses a network whose cost would keep changing however far the caps grow, or that has too many queues."""
    network = model.network
    if network.overloaded:
        raise NotApplicable(f"The load is {network.load:g}, so no policy has a finite average cost. Lower it below 1.")
    check_box(Boundary(np.minimum(network.capacity, 3).astype(np.int64)), MAX_STATES)
    if (free := (unit_costs(model, np.full(network.num_queues, 1_000)) <= 0) & ~network.bounded).any():
        raise NotApplicable(
            f"Queue {network.queue_names[free.argmax()]!r} costs nothing, so the best policy may let it grow, and no "
            "cap would ever settle. Give it a cost above 0 or a capacity, or fix the caps with max_queue."
        )


def _check_that_queues_are_short(model: Model) -> None:
    """Refuse a hopeless case quickly, by the queue lengths in a short run of MaxWeight."""
    network = model.network
    if np.count_nonzero(~network.bounded) > 3 and not maxweight_may_fail(network):
        queues = RunPlan(50_000, 2, 0, 0, Purpose.PILOT).run(MaxWeight(model), model).mean_queues
        steady = network.events == "independent" and (network.service_rates == 1).all()  # then queues hardly vary
        check_box(Boundary(np.ceil((2 if steady else 6) * queues * ~network.bounded).astype(np.int64)), MAX_STATES)


def _from_reduced_initial_state(model: Model) -> Model:
    """Returns a model with the same optimum, whose initial queues take up no more of the truncation than they must."""
    network = model.network
    initial = reduced_initial_state(Transitions(model)) if network.initial.any() else network.initial
    if np.array_equal(initial, network.initial):
        return model
    keywords = {name: value for name, value in model.keywords().items() if name != "network"}
    return model_for(network.replace(initial=initial), **keywords)


def _solve_within(model: Model, caps: Array) -> tuple[TruncatedSolution, str]:
    """Solves within the user's caps. Returns the solution, and the text of a warning or an empty string."""
    model = _from_reduced_initial_state(model)
    network = model.network
    if (too_low := caps < network.initial).any():
        i = too_low.argmax()
        raise ValueError(
            f"max_queue is {caps[i]} for queue {network.queue_names[i]!r}, which starts with {network.initial[i]} "
            "packets that the solver must keep. Give at least that."
        )
    with progress_bar("solving", 1) as progress:
        solved = TruncatedSolution(Transitions(model), Boundary(caps), progress)
    # A large boundary mass speaks for itself. A small one suggests that the caps do not matter.
    if not solved.doubt and solved.boundary_mass <= MAX_BOUNDARY_MASS and solved.hidden_cost().max() > _MISLEADING:
        return solved, (
            f"cost_function takes values beyond the caps {solved.boundary} that may change the optimum, and "
            f"{solved.cost:.5g} leaves them out. Raise max_queue, or leave it out."
        )
    return solved, solved.doubt


def _solve_with_growing_caps(model: Model) -> tuple[TruncatedSolution, str]:
    """Solves on ever larger truncations until two agree. Returns the solution, and a warning or an empty string.

    Each pass of the loop raises the caps. While the solution shows which caps are too low, those are raised. Once it
    shows none, all are raised to verify the cost, and the loop goes on only if that changes it.
    """
    _check_that_caps_can_settle(model)
    transitions = Transitions(model := _from_reduced_initial_state(model))
    _check_that_queues_are_short(model)
    first, earlier_cost = first_boundary(transitions), math.nan
    with progress_bar("solving", 1) as progress:
        solve_on = functools.partial(TruncatedSolution, transitions, progress=progress)
        solved, refusals, failures = solve_on(first), 0, 0
        while True:
            # More states will not bring bounds together that have twice stayed apart at caps that are seldom reached.
            failures = failures + 1 if solved.doubt and solved.boundary_mass <= MAX_BOUNDARY_MASS else 0
            if failures < 2 and (boundary := solved.wider()):
                larger, refusals = _largest_towards(solve_on, solved.boundary, boundary, refusals)
                if larger is None:
                    return solved, _unsettled_warning(solved)
            else:
                if solved.doubt or not solved.truncated.any():
                    return solved, solved.doubt
                # A large chain is expensive to solve again, so the one before it may serve as the second truncation.
                all_moved = (solved.boundary.caps > first.caps)[solved.truncated].all()
                if solved.size > _SMALL and all_moved and solved.agrees_with(earlier_cost):
                    return solved, ""
                if (larger := _verification(solve_on, solved)) is None:
                    return solved, _unverified_warning(solved)
                if solved.agrees_with(larger.cost):
                    return solved, ""
            solved, earlier_cost = larger, solved.cost


def _largest_towards(
    solve_on: Callable[[Boundary], TruncatedSolution], current: Boundary, wanted: Boundary, refusals: int
) -> tuple[TruncatedSolution | None, int]:
    """Solves within `wanted`, or halfway back to `current` each time that the problem is refused as too large.

    Returns the solution and the new count of refusals. After the third refusal in all, the solution is None.
    """
    while refusals <= 2:
        try:
            return solve_on(wanted), refusals
        except TooLarge:
            wanted, refusals = current.halfway_to(wanted), refusals + 1
    return None, refusals


def _verification(
    solve_on: Callable[[Boundary], TruncatedSolution], solved: TruncatedSolution
) -> TruncatedSolution | None:
    """Returns a solution whose caps are all higher, or None if none can be found. A small problem grows the most."""
    for growth in (max(_SMALL / solved.size, 1.3), 1.05):
        with contextlib.suppress(TooLarge):
            if (larger := solve_on(solved.enlarged(growth))).converged:
                return larger
    return None


def _unsettled_warning(solved: TruncatedSolution) -> str:
    beyond = ", and cost_function may matter beyond them" if solved.hidden_cost().max() > 1 else ""
    return (
        f"The cost had not settled at the limit of the problem's size: {solved.boundary_mass:.2g} of the time is spent "
        f"at the caps {solved.boundary}{beyond}. Take {solved.cost:.5g} as a rough estimate, "
        "or give the queues a capacity."
    )


def _unverified_warning(solved: TruncatedSolution) -> str:
    return (
        f"The cost {solved.cost:.5g} could not be verified, because no truncation larger than the caps "
        f"{solved.boundary} could be solved. Take it as an estimate, or give the queues a capacity."
    )
