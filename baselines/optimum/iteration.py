"""Modified policy iteration for the average cost, and the stationary distribution of its policy."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from baselines.optimum.truncation import Chain
from baselines.plumbing import parallel
from crw_gym.checks import Array
from crw_gym.jit import Index, inline, kernel

_LAZY = 0.95  # staying put with the remaining chance changes no average, and makes a periodic chain aperiodic
_SWEEPS = 40  # of the current policy between two improvements; each costs a fraction of an improvement
_THREADED = 50_000  # states from which threads pay
_PATIENCE = 500  # improvements without a change in the bounds before giving up


def iterate(
    chain: Chain, values: Array, tolerance: float, report: Callable[[float, float], None]
) -> tuple[Array, float, float, bool]:
    """Improve `values` in place. Returns each state's best choice, bounds on the optimal average cost, and
    whether they have met.

    For any values h, the optimum lies between the least and the greatest entry of Th - h. They fail to
    meet only if some reachable states can never be left.
    """
    choice, spare = np.zeros(len(values), np.int32), values.copy()
    shares = np.array_split(chain.states, parallel.cores() if len(chain.states) > _THREADED else 1)
    low, high, widths = -np.inf, np.inf, deque([np.inf] * _PATIENCE, _PATIENCE)
    with parallel.pool() as threads:
        while True:
            ranges = _each(threads, shares, lambda states: _improve(chain, states, values, spare, choice))
            least, most = min(pair[0] for pair in ranges), max(pair[1] for pair in ranges)
            low, high = max(low, least), min(high, most)
            report(low, high)
            widths.append(most - least)
            closed = high - low <= tolerance * max(abs(high), 1e-9)
            if closed or abs(widths[0] / widths[-1] - 1) < 1e-6:
                return choice, low, high, closed
            for _ in range(_SWEEPS // 2):
                _each(threads, shares, lambda states: _follow(chain, states, spare, values, choice))
                _each(threads, shares, lambda states: _follow(chain, states, values, spare, choice))
            values[:] = spare - spare[0]


def _each(threads: ThreadPoolExecutor, shares: list[Array], job: Callable[[Array], tuple[float, float] | None]) -> list:
    others = [threads.submit(job, share) for share in shares[1:]]
    return [job(shares[0]), *(future.result() for future in others)]


def settle(chain: Chain, choice: Array, mass: Array) -> None:
    """Turn the distribution `mass` into the policy's stationary one, in place."""
    spare, tolerance = (
        np.zeros_like(mass),
        min(0.01, 3e-8 * len(chain.states)),
    )  # small chains can afford digits
    while True:
        before = mass.copy()
        for _ in range(100):
            _push(chain, choice, mass, spare)
            _push(chain, choice, spare, mass)
        seen = mass > 1e-11  # the tail is what matters, so the change is taken relative to each state's mass
        if np.abs(before[seen] / mass[seen] - 1).mean() < tolerance:
            return


@inline
def _expected(chain: Chain, values: Array, state: int, choice: int) -> float:
    total = 0.0
    for move in range(Index(chain.moves[choice]), Index(chain.moves[choice + 1])):
        total += chain.chance[move] * values[Index(state + chain.offset[move])]
    return total


@kernel
def _improve(chain: Chain, states: Array, values: Array, out: Array, choice: Array) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for state in states:
        best, kind = np.inf, chain.kind[state]
        for k in range(chain.choices[kind], chain.choices[kind + 1]):
            value = _expected(chain, values, state, k)
            if value < best:
                best, choice[state] = value, k
        change = chain.cost[state] + _LAZY * (best - values[state])
        out[state] = values[state] + change
        low, high = min(low, change), max(high, change)
    return low, high


@kernel
def _follow(chain: Chain, states: Array, values: Array, out: Array, choice: Array) -> None:
    for k in range(len(states)):
        state = Index(states[k])
        ahead = _expected(chain, values, states[k], Index(choice[state]))
        out[state] = chain.cost[state] + _LAZY * ahead + (1 - _LAZY) * values[state]


@kernel
def _push(chain: Chain, choice: Array, mass: Array, out: Array) -> None:
    for state in chain.states:
        out[state] = (1 - _LAZY) * mass[state]
    for state in chain.states:
        if mass[state] > 1e-20:
            for move in range(chain.moves[choice[state]], chain.moves[choice[state] + 1]):
                out[state + chain.offset[move]] += _LAZY * mass[state] * chain.chance[move]
