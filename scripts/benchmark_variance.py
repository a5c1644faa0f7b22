"""How far `steady_state`'s control variates cut the variance, and how often its intervals hold the exact cost.

python scripts/benchmark_variance.py             # the table of variances
python scripts/benchmark_variance.py --coverage  # 200 seeds on each of eight systems with known costs
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from baselines import MaxWeight, MuMaxWeight, Priority, Random, RulePolicy, load_agent, steady_state
from baselines.evaluation.agent import Agent
from baselines.evaluation.estimate import WIDENING
from baselines.evaluation.replications import half_width
from baselines.evaluation.steady import StoppingRule
from crw_gym import Network
from crw_gym.checks import Array

# For each network, the factor by which the variance should at least fall, and the slots of a run.
TARGETS = {
    "Tandem": (500, 3 * 10**6),
    "CrissCrossBH": (500, 10**7),
    "NModel": (500, 10**7),
    "RybkoStolyar": (500, 10**7),
    "Reentrant6": (100, 3 * 10**7),
    "Reentrant21": (10, 2 * 10**8),
}
SLOTTED = ("Switch8", "MeshFading", "Downlink4", "OnOff2")


def variance_rows(seeds: int = 2) -> Iterator[tuple[str, float, int]]:
    """Yields each network's name, the factor by which control variates cut the variance, and the target for it."""
    for name, (target, slots) in TARGETS.items():
        env = gym.make(f"CRW-{name}-v0")
        agent = load_agent("trained-field", env)
        runs = [StoppingRule(precision=1e-9, seed=seed, max_slots=slots).run(agent, env) for seed in range(seeds)]
        plain = sum((run.plain_ci95 / WIDENING) ** 2 for run in runs)
        yield name, plain / sum(half_width(run.costs) ** 2 for run in runs), target


def slotted_run(name: str, seed: int = 0) -> tuple[float, float]:
    """Returns the CPU seconds in which μ-MaxWeight is measured to 0.2%, and the factor by which the variance falls."""
    env = gym.make(f"CRW-{name}-v0")
    agent = MuMaxWeight(env)
    StoppingRule(max_slots=50_000).run(agent, env)  # loads the kernels
    began = time.process_time()
    run = steady_state(agent, env, seed=seed)
    seconds = time.process_time() - began if run.precise else math.inf
    return seconds, (run.plain_ci95 / WIDENING / half_width(run.costs)) ** 2


def function_slots() -> int:
    """Returns the slots in which a plain Python function on the tandem is measured to 0.2%, or -1 if it is not."""
    result = steady_state(lambda obs: 3 if obs[1] < 12 else 2, "CRW-Tandem-v0")
    return result.slots if result.precise else -1


class Case(NamedTuple):
    """An agent in an environment whose exact average `cost` is known, and the precision to measure it to."""

    env: gym.Env
    agent: Agent
    cost: float
    precision: float = 0.002


def chain_mean(states: Array, moves: Callable[[Array], list[tuple[float | Array, Array]]], usual: int = 0) -> float:
    """Returns the stationary mean backlog of a Markov chain on a grid of `states`.

    `moves` gives the rate and the next states of each kind of transition. The balance equations are normalised at the
    state with the number `usual`, which must not be rare.
    """
    shape, n = states.max(axis=0) + 1, len(states)
    rates: Any = sum(
        sparse.csc_array((np.full(n, rate), (np.ravel_multi_index(to.T, shape, "clip"), np.arange(n))), (n, n))
        for rate, to in moves(states)
    )
    balance = (rates - sparse.diags_array(rates.sum(axis=0))).tocsr()[rest := np.arange(n) != usual].tocsc()
    weights = np.insert(linalg.spsolve(balance[:, rest], -balance[:, [usual]].toarray()), usual, 1)
    return float(weights @ states.sum(axis=1) / weights.sum())


def _queue(arrivals: float, events: str = "exclusive", **keywords: Any) -> gym.Env:
    return gym.make("CRW-v0", network=Network([[-1]], [[1]], [arrivals], events=events, **keywords))


def heavy_traffic() -> Case:
    env = _queue(0.95)
    return Case(env, Priority(env), 19)


def threshold() -> Case:
    """A tandem whose first server rests while the second queue holds 6."""
    network = Network([[-1, 0], [1, -1]], np.eye(2), [0.85, 0], service_rates=[1.3, 1], events="exclusive")
    env = gym.make("CRW-v0", network=network)

    def moves(x: Array) -> list[tuple[float | Array, Array]]:
        first, second = (x[:, :1] > 0) & (x[:, 1:] < 6), x[:, 1:] > 0
        return [(0.85 / 3.15, np.add(x, [1, 0])), (1.3 / 3.15, x + first * [-1, 1]), (1 / 3.15, x - second * [0, 1])]

    cost = chain_mean(np.indices((500, 7)).reshape(2, -1).T, moves)
    return Case(env, RulePolicy(env, lambda x: np.array([x[1] < 6, True])), cost)


def randomised() -> Case:
    """A server that works in every other slot by chance, which makes M/M/1 at load 0.7."""
    env = _queue(0.35)
    return Case(env, Random(env), 0.7 / 0.3, 0.01)


def batches() -> Case:
    """In each slot, with chance 0.4, one or four packets leave; and then one arrives with chance 0.85."""
    env = _queue(0.85, events="independent", service_rates=0.4, batches={0: {1: 0.5, 4: 0.5}})

    def moves(x: Array) -> list[tuple[float | Array, Array]]:
        services, arrivals = [(0.6, 0), (0.2, 1), (0.2, 4)], [(0.15, 0), (0.85, 1)]
        return [(p * q, np.maximum(x - out, 0) + new) for p, out in services for q, new in arrivals]

    return Case(env, Priority(env), chain_mean(np.arange(500)[:, None], moves))


class Hysteresis:
    """Rests from when the queue empties until it holds 4 (the N-policy of Yadin and Naor)."""

    def predict(self, obs: Array, state: Array | None = None) -> tuple[Array, Array]:
        working = (obs[:, 0] >= 4) | ((obs[:, 0] > 0) & (False if state is None else state))
        return working.astype(int), working


def memory() -> Case:
    return Case(_queue(0.6), Hysteresis(), 0.6 / 0.4 + (4 - 1) / 2, 0.01)


def pools() -> Case:
    """The bottleneck of `Hospital`: two classes, each with a ward of its own, share a third under MaxWeight."""
    arrivals, rates, beds = [16.93, 5.61], [2 / 9, 2 / 9, 8 / 37, 10 / 37], [44, 46, 14]
    B, C = [[-1, -1, 0, 0], [0, 0, -1, -1]], [[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]]
    env = gym.make("CRW-v0", network=Network(B, C, arrivals, service_rates=rates, servers=beds, events="exclusive"))

    def moves(x: Array) -> list[tuple[float | Array, Array]]:
        own = np.minimum(x, [44, 14])
        wanted, first = np.minimum(x - own, 46), x * rates[1:3] > (x * rates[1:3])[:, ::-1] - [1e-9, 0]
        served = own * rates[::3] + np.where(first, wanted, np.minimum(wanted, 46 - wanted[:, ::-1])) * rates[1:3]
        steps = np.eye(2, dtype=int)
        return [move for i in (0, 1) for move in [(arrivals[i], x + steps[i]), (served[:, i], x - steps[i])]]

    return Case(env, MaxWeight(env), chain_mean(np.indices((260, 260)).reshape(2, -1).T, moves, 76 * 260 + 22))


def downlink() -> Case:
    """One radio serves the longer of two queues whose channel is on. The channels are drawn afresh in each slot."""
    arrivals, on = [0.4, 0.35], [0.7, 0.5]
    modes = {f"channel {k}": {"draw": {"off": 1 - p, "on": p}} for k, p in enumerate(on)}
    rates = [{mode: {"off": 0, "on": 0.95}} for mode in modes]
    env = gym.make("CRW-v0", network=Network(-np.eye(2), [[1, 1]], arrivals, service_rates=rates, modes=modes))

    def moves(x: Array) -> list[tuple[float | Array, Array]]:
        transitions: list[tuple[float | Array, Array]] = []
        for (p, channels), (q, new), (r, success) in itertools.product(_coins(on), _coins(arrivals), _coins([0.95])):
            weights = x * channels
            served = np.eye(2, dtype=int)[weights.argmax(axis=1)] * (weights > 0)
            transitions.append((p * q * r, x - success * served + new))
        return transitions

    return Case(env, MaxWeight(env), chain_mean(np.indices((100, 100)).reshape(2, -1).T, moves), 0.0025)


def fading_line() -> Case:
    """Two links in a row that always send, each of which fades as a Markov chain."""
    fades, clears = 0.1, 0.3
    modes = {link: {"moves": {"clear": {"faded": fades}, "faded": {"clear": clears}}} for link in ("first", "second")}
    rates, B = [{link: {"clear": 0.8, "faded": 0.1}} for link in modes], np.array([[-1, 0], [1, -1]])
    env = gym.make("CRW-v0", network=Network(B, np.eye(2), [0.4, 0], service_rates=rates, modes=modes))

    def moves(x: Array) -> list[tuple[float | Array, Array]]:
        lengths, faded, transitions = x[:, :2], x[:, 2:], []
        for p, coins in _coins([0.4, *np.where(faded, 0.1, 0.8).T, *np.where(faded, clears, fades).T]):
            after = lengths + ((lengths > 0) * coins[1:3]) @ B.T + [coins[0], 0]
            transitions.append((p, np.hstack([after, faded ^ coins[3:]])))
        return transitions

    mean = chain_mean(np.indices((50, 50, 2, 2)).reshape(4, -1).T, moves)
    return Case(env, Priority(env), mean - 2 * fades / (fades + clears))  # the faded links are no backlog


def _coins(chances: list[Any]) -> Iterator[tuple[float | Array, Array]]:
    """Yields the probability and the values of each outcome of independent Bernoulli variables."""
    for values in itertools.product((0, 1), repeat=len(chances)):
        yield math.prod(p if value else 1 - p for p, value in zip(chances, values, strict=True)), np.array(values)


CASES = {
    "M/M/1 at load 0.95": heavy_traffic,
    "A tandem under a threshold rule": threshold,
    "A randomised policy": randomised,
    "Batches": batches,
    "An agent with memory": memory,
    "Large pools": pools,
    "A downlink with drawn channels": downlink,
    "A line with fading links": fading_line,
}


def coverage(case: Case, seeds: int) -> tuple[int, float]:
    """Returns how many seeds' intervals cover the exact cost under the stopping rule, and their median slots."""
    runs = [steady_state(case.agent, case.env, precision=case.precision, seed=seed) for seed in range(seeds)]
    held = sum(run.precise and abs(run.mean_cost - case.cost) <= run.ci95 for run in runs)
    return held, float(np.median([run.slots for run in runs]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--coverage", type=int, nargs="?", const=200, metavar="SEEDS")
    if seeds := parser.parse_args().coverage:
        for name, make in CASES.items():
            began, (held, slots) = time.process_time(), coverage(make(), seeds)
            seconds = (time.process_time() - began) / seeds
            print(f"{name}: {held} of {seeds} hold, {slots:,.0f} slots, {seconds:.2f} s each", flush=True)
        return
    for name, ratio, target in variance_rows():
        print(f"{name}: variance divided by {ratio:,.0f} (target {target})", flush=True)
    for name in SLOTTED:
        seconds, ratio = slotted_run(name)
        print(f"{name}: variance divided by {ratio:,.0f} (target 20), 0.2% in {seconds:.1f} s", flush=True)
    print(f"A Python function on the tandem: 0.2% in {function_slots():,} slots (target 3,000,000)")


if __name__ == "__main__":
    main()
