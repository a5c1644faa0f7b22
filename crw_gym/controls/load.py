"""The load of a network: the stabilisability condition of section 3.1, as a linear program.

Let z be the share of slots in which each activity runs. We seek the least ρ with B̄z + α = 0 and z in ρ
times the convex hull of the controls. Where resources are disjoint or bipartite, that hull is Cz <= 1.
Elsewhere it is smaller, and controls are generated as columns until none would lower ρ.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from crw_gym.checks import Array, Matrix
from crw_gym.controls.table import split, two_sides


class Loading(NamedTuple):
    load: float
    bottleneck: tuple[int, ...]  # the resources that set the load


def find_load(mean_B: Matrix, alpha: Array, C: Matrix, queue_names: Sequence[str], seconds: float) -> Loading:
    """Raises ValueError, naming the queue, if some arrivals can never leave, and TimeoutError after `seconds`."""
    deadline = time.monotonic() + seconds

    def time_limit() -> dict[str, float]:
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return {"time_limit": left}

    if not alpha.any():
        return Loading(0.0, ())
    # Rates are scaled to about 1, as the solver's tolerances are absolute.
    fastest, busiest = abs(mean_B).max() or 1.0, alpha.max()
    drift, arrivals = mean_B / fastest, alpha / busiest
    hard = [part for part in split(C) if len(part) > 2 and two_sides(C, part.tolist()) is None]
    pools = [_first_controls(C[:, part]) for part in hard]
    while True:
        solution = _master(drift, arrivals, C, hard, pools, time_limit())
        time_limit()
        if solution.status == 2:
            raise ValueError(_trapped(queue_names, drift, arrivals))
        if not solution.success:
            raise ValueError(f"The load could not be computed ({solution.message}). Bring the rates closer in size.")
        z, prices = solution.x[1 : 1 + C.shape[1]], -solution.ineqlin.marginals[sum(C.shape) :]
        priced, improved = np.zeros(C.shape[1], bool), False
        for part, pool in zip(hard, pools, strict=True):
            weights, budget, prices = prices[: len(part)], prices[len(part)], prices[len(part) + 1 :]
            priced[part] = weights > 1e-9
            if budget <= 1e-12:
                continue
            control = _heaviest(C[:, part], weights, time_limit()).x
            time_limit()
            if weights @ control.round() > budget * (1 + 1e-7):
                pool.append(control.round())
                improved = True
        if not improved:
            break
    full = C @ z >= solution.fun * (1 - 1e-7)
    bottleneck = np.flatnonzero(full if full.any() else C @ priced.astype(int))
    return Loading(float(f"{solution.fun * busiest / fastest:.12g}"), tuple(bottleneck.tolist()))


def _master(
    drift: Matrix, arrivals: Array, C: Matrix, hard: list[Array], pools: list[list[Array]], options: dict[str, float]
) -> optimize.OptimizeResult:
    """The variables are ρ, z, and a share of slots for each control in each hard part's pool."""
    size = C.shape[1]
    identity = sparse.eye_array(size, format="csr")
    bounded = [sparse.hstack([-np.ones((sum(C.shape), 1)), sparse.vstack([C, identity])])]
    mixtures = [sparse.csr_array((sum(C.shape), 0))]
    for part, pool in zip(hard, pools, strict=True):  # z is at most the mixture, whose shares sum to at most ρ
        bounded.append(sparse.block_array([[None, identity[part]], [-np.ones((1, 1)), None]]))
        mixtures.append(sparse.csr_array(np.vstack([-np.array(pool).T, np.ones(len(pool))])))
    upper = sparse.hstack([sparse.vstack(bounded), sparse.block_diag(mixtures)])
    m, extra = len(arrivals), upper.shape[1] - 1 - size
    balance = sparse.hstack([sparse.csr_array((m, 1)), drift, sparse.csr_array((m, extra))])
    objective = np.eye(1, upper.shape[1])[0]
    return optimize.linprog(objective, upper, np.zeros(upper.shape[0]), balance, -arrivals, options=options)


def _first_controls(C: Matrix) -> list[Array]:
    """Controls that together run every activity, by greedy colouring."""
    controls: list[Array] = []
    busy: list[set[int]] = []
    for j in range(C.shape[1]):
        resources = set(C.indices[C.indptr[j] : C.indptr[j + 1]].tolist())
        k = next((k for k, taken in enumerate(busy) if taken.isdisjoint(resources)), len(busy))
        if k == len(busy):
            controls.append(np.zeros(C.shape[1]))
            busy.append(set())
        controls[k][j] = 1
        busy[k] |= resources
    return controls


def _heaviest(C: Matrix, weights: Array, options: dict[str, float]) -> optimize.OptimizeResult:
    """The control with the highest weight. A small bonus fills it up, which speeds convergence."""
    return optimize.milp(
        -(weights / weights.max() * 1e4 + 1e-5),
        constraints=optimize.LinearConstraint(C, ub=1),
        integrality=np.ones(len(weights)),
        bounds=optimize.Bounds(0, 1),
        options={"mip_rel_gap": 0, **options},
    )


def _trapped(queue_names: Sequence[str], drift: Matrix, arrivals: Array) -> str:
    """Name the queues where packets pile up however much service there is."""
    m, size = drift.shape
    # Piling up is dearer where packets arrive, so the answer is where they end, if they can move at all.
    objective = np.concatenate([np.zeros(size), 1 + 1e-3 * (arrivals > 0)])
    piles = optimize.linprog(objective, A_eq=sparse.hstack([drift, -sparse.eye_array(m)]), b_eq=-arrivals).x[size:]
    stuck = [queue_names[i] for i in np.flatnonzero(piles > 1e-6 * piles.max())[:5]]
    fed = [queue_names[i] for i in np.flatnonzero(arrivals).tolist()]
    origin = f" that arrive at {fed[0]!r}" if len(fed) == 1 and fed[0] not in stuck else ""
    return (
        f"Packets{origin} pile up in queue {', '.join(map(repr, stuck))} and can never leave, so no policy is "
        "stable. Add an activity that leads from there to the exit, or balance the inputs of its join."
    )
