"""Time our solver and general packages for Markov decision processes, on the same truncated problem.

Run it to time every peer that is installed: pip install mdpsolver stormpy pymdptoolbox
"""

import importlib.util
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines.environments import model_for
from baselines.optimum.boundary import Boundary
from baselines.optimum.transitions import Transitions
from baselines.optimum.truncated_solution import TOLERANCE, TruncatedSolution
from baselines.optimum.truncation import truncate
from crw_gym.checks import Array

ENV, CAP = "CRW-CrissCrossBH-v0", 24
FASTEST = "stormpy"


class Problem(NamedTuple):
    """A Markov decision process as explicit matrices, with a row for each pair of a state and an admissible control."""

    start: Array  # per state: where its rows begin
    chances: sparse.csr_array  # (rows, states)
    cost: Array  # per state
    tolerance: float  # on the average cost


class Race(NamedTuple):
    """The times that our solver and one peer took on the same problem."""

    states: int
    ours: float  # CPU seconds, including the listing of the transitions and the stationary distribution
    theirs: float  # CPU seconds, for a problem that is already loaded


def written_out(transitions: Transitions, boundary: Boundary, tolerance: float) -> Problem:
    """Expands our compact decision process into the explicit matrices that the peers take."""
    mdp = truncate(transitions, boundary)
    cells, (first, offset, chance) = mdp.grid.cells, mdp.moves
    choices = [range(mdp.choices[kind], mdp.choices[kind + 1]) for kind in mdp.kind]
    pairs = [(state, choice) for state, own in enumerate(choices) for choice in own]
    row, move = np.array([(row, move) for row, (_, k) in enumerate(pairs) for move in range(first[k], first[k + 1])]).T
    state, shape = np.array(pairs)[:, 0], (len(pairs), len(cells))
    moving = sparse.csr_array((chance[move], (row, np.searchsorted(cells, cells[state[row]] + offset[move]))), shape)
    staying = sparse.csr_array((np.maximum(1 - moving.sum(axis=1), 0), (np.arange(len(pairs)), state)), shape)
    return Problem(np.cumsum([0, *map(len, choices)]), moving + staying, mdp.cost, tolerance)


def cost_of(problem: Problem, rows: Array) -> float:
    """Returns the average cost of the policy that takes these rows, one per state, by the power method."""
    step, mass = problem.chances[rows].T.tocsr(), np.eye(1, len(rows))[0]
    for _ in range(10_000):
        mass = step @ mass
    return float(mass @ problem.cost)


def timed(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def with_mdpsolver(problem: Problem) -> tuple[float, float]:
    """Returns the CPU seconds that mdpsolver takes and the optimal cost that it finds, like the next two."""
    import mdpsolver

    P, groups = problem.chances, np.split(np.arange(problem.start[-1]), problem.start[1:-1])
    chances, columns = (
        [[entries[P.indptr[row] : P.indptr[row + 1]].tolist() for row in rows] for rows in groups]
        for entries in (P.data, P.indices)
    )
    rewards = [[-float(cost)] * len(rows) for cost, rows in zip(problem.cost, groups, strict=True)]
    peer = mdpsolver.model()
    peer.mdp(rewards=rewards, tranMatProbs=chances, tranMatColumns=columns)
    seconds = timed(lambda: peer.solve(criterion="average", tolerance=problem.tolerance, parallel=False))
    return seconds, cost_of(problem, problem.start[:-1] + peer.getPolicy())


def with_stormpy(problem: Problem) -> tuple[float, float]:
    """Storm keeps its own precision, 1e-6, which stormpy 2.0 does not let one set for long-run averages."""
    import stormpy

    P, groups = problem.chances, set(problem.start.tolist())
    matrix = stormpy.datastructures.SparseMatrixBuilder(force_dimensions=False, has_custom_row_grouping=True)
    for row in range(problem.start[-1]):
        if row in groups:
            matrix.new_row_group(row)
        for k in range(P.indptr[row], P.indptr[row + 1]):
            matrix.add_next_value(row, int(P.indices[k]), P.data[k])
    labels = stormpy.models.StateLabeling(len(problem.cost))
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    costs = {"cost": stormpy.models.SparseRewardModel(optional_state_reward_vector=problem.cost.tolist())}
    mdp = stormpy.models.SparseMdp(stormpy.models.SparseModelComponents(matrix.build(), labels, costs))
    question, answers = stormpy.parse_properties("Rmin=? [LRA]")[0], []
    return timed(lambda: answers.append(stormpy.model_checking(mdp, question))), float(answers[0].get_value_vector()[0])


def with_mdptoolbox(problem: Problem) -> tuple[float, float]:
    import mdptoolbox

    counts = np.diff(problem.start)  # it wants every action in every state, so a state's last choice is repeated
    P = [sparse.csr_matrix(problem.chances[problem.start[:-1] + np.minimum(k, counts - 1)]) for k in range(max(counts))]
    mdptoolbox.util.check = lambda *_: None  # its check of the input would make the matrices dense
    peer = mdptoolbox.mdp.RelativeValueIteration(P, -problem.cost, problem.tolerance, 10**7)
    return timed(peer.run), -peer.average_reward


PEERS = {"mdpsolver": with_mdpsolver, "stormpy": with_stormpy, "mdptoolbox": with_mdptoolbox}


def race(peer: str = FASTEST) -> Race | None:
    """Times our solver and a peer on one core and checks that they agree. Returns None if the peer is not installed."""
    if importlib.util.find_spec(peer) is None:
        return None
    transitions, boundary, solutions = Transitions(model_for(ENV)), Boundary(np.full(3, CAP)), []
    for _ in range(2):  # the first may compile
        ours = timed(lambda: solutions.append(TruncatedSolution(transitions, boundary, lambda *_: None)))
    problem = written_out(transitions, boundary, TOLERANCE * solutions[0].cost)
    with warnings.catch_warnings(action="ignore"):
        theirs, cost = PEERS[peer](problem)
    if abs(cost - solutions[0].cost) > 2 * problem.tolerance:
        raise RuntimeError(f"{peer} finds the cost {cost}, and we find {solutions[0].cost}.")
    return Race(len(problem.cost), ours, theirs)


if __name__ == "__main__":
    for name in PEERS:
        if result := race(name):
            states, ours, theirs = result
            print(f"{name}: {theirs:.2f} s against our {ours:.2f} s on {states:,} states, {theirs / ours:.1f}×")
        else:
            print(f"{name} is not installed")
