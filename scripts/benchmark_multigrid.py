"""Time policy iteration with our multigrid and with each of PyAMG's, on the same truncated chains.

It needs `pip install pyamg`. PyAMG's cycle preconditions conjugate residual steps, as ours does, and stops at the
same residual. A method is given up once it has taken `LIMIT` times as long as ours.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import pyamg
from scipy import sparse

from baselines.environments import model_for
from baselines.optimum import iteration, multigrid, truncated_solution
from baselines.optimum.boundary import Boundary
from baselines.optimum.mdp import MarkovChain
from baselines.optimum.transitions import Transitions
from crw_gym.checks import Array

LIMIT = 10
CHAINS = {
    "Tandem": Boundary(np.array([236, 236]), 236, charges_losses=True),
    "NModel": Boundary(np.array([121, 379]), 379, charges_losses=True),
    "CrissCrossBH": Boundary(np.array([60, 60, 60]), 60, charges_losses=True),
    "RybkoStolyar": Boundary(np.array([30, 30, 30, 30]), 30, charges_losses=True),
}
SWEEPS = ("gauss_seidel", {"sweep": "symmetric"})
METHODS = {
    "Ruge-Stüben": pyamg.ruge_stuben_solver,
    "plain aggregation": partial(pyamg.smoothed_aggregation_solver, symmetry="nonsymmetric", smooth=None),
    "smoothed aggregation": partial(pyamg.smoothed_aggregation_solver, symmetry="nonsymmetric"),
    "pairwise aggregation": pyamg.pairwise_solver,
    "AIR": pyamg.air_solver,
}


class PyAMGPoisson:
    """A replacement for `multigrid.Poisson` that uses one of PyAMG's methods, with the "V" or the "W" cycle."""

    def __init__(
        self, method: Callable, cycle: str, chain: MarkovChain, levels: list[multigrid.Blocks], discount: float
    ) -> None:
        listed = multigrid._lump(chain, multigrid.single_states(len(chain.choice)), np.zeros(0))[0]
        matrix = multigrid._matrix(listed, discount).tocsr()
        self._matrix = sparse.csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)))
        levels_of_theirs = method(
            self._matrix, presmoother=SWEEPS, postsmoother=SWEEPS, max_coarse=multigrid.DIRECT, coarse_solver="splu"
        )
        self._cycle = levels_of_theirs.aspreconditioner(cycle)

    def solve(self, r: Array, h: Array, steps: int, enough: float) -> None:
        """Adds a rough solution to h. PyAMG gets three times the steps, as they are cheap beside its set-up."""
        earlier: list[tuple[Array, Array]] = []
        for _ in range(3 * steps):
            step = self._cycle @ r
            step -= step.mean()
            image = self._matrix @ step
            image -= image.mean()  # the constant g takes up the mean
            for other, other_image in earlier:
                share = image @ other_image
                step, image = step - share * other, image - share * other_image
            norm = np.linalg.norm(image)
            earlier.append((step := step / norm, image := image / norm))
            h += (r @ image) * step
            r -= (r @ image) * image
            if r.std() < enough:
                break


def seconds(transitions: Transitions, boundary: Boundary, poisson: Callable, limit: float) -> float:
    """Returns the CPU time of policy iteration alone, or infinity if its bounds do not meet within the limit."""
    times: list[float] = []

    def check_time(*_: object) -> None:
        if time.process_time() - times[0] > limit:
            raise TimeoutError

    def timed(*arguments: object) -> iteration.IterationResult:
        times.append(time.process_time())
        found = iteration.iterate(*arguments[:-1], check_time)  # type: ignore[arg-type, call-arg]
        times.append(time.process_time() if found.converged else np.inf)
        return found

    with mock.patch.object(iteration, "Poisson", poisson), mock.patch.object(truncated_solution, "iterate", timed):
        try:
            truncated_solution.TruncatedSolution(transitions, boundary, lambda *_: None)
        except (TimeoutError, RuntimeError, ValueError):  # PyAMG's coarsest matrix may be singular
            return np.inf
    return times[1] - times[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, boundary in CHAINS.items():
        transitions = Transitions(model_for(f"CRW-{name}-v0"))
        ours = min(seconds(transitions, boundary, multigrid.Poisson, np.inf) for _ in range(2))  # the first may compile
        print(f"{name} within {boundary}: ours takes {ours:.2f} s")
        for label, method in METHODS.items():
            theirs = min(seconds(transitions, boundary, partial(PyAMGPoisson, method, c), LIMIT * ours) for c in "VW")
            print(f"    {label}: {theirs / ours:.1f} times as long, with the better of V- and W-cycles", flush=True)
