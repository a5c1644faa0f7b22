"""Re-entrant lines: products follow fixed routes that come back to the same stations."""

import itertools
import math
from typing import NamedTuple

from crw_gym.network.description import Network
from crw_gym.network.generated.draws import Draws
from crw_gym.network.generated.parts import Activity, Queue, assemble, rounded

_FASTEST = 0.9  # the service rate of the quickest step


class _Step(NamedTuple):
    name: str
    demand: int  # the relative arrival rate from outside, which only a product's first step has
    flow: float  # the relative rate of all packets that pass it, rework included
    successors: dict[int | None, float]  # the share that goes to each step, or to the exit


def reentrant(draws: Draws, size: int, load: float) -> Network:
    """One queue for each step of one to three products. The load is the utilisation of the busiest station."""
    steps = _steps(draws, size)
    stations = _stations(draws, size)
    rates = _service_rates(draws, steps, stations)
    busiest = max(_by_station([step.flow / rate for step, rate in zip(steps, rates, strict=True)], stations))
    queues = [Queue(step.name, load * step.demand / busiest, draws.choice([1, 1, 1.5, 2, 3])) for step in steps]
    routing = {j: step.successors for j, step in enumerate(steps) if len(step.successors) > 1}
    targets = [None if j in routing else next(iter(step.successors)) for j, step in enumerate(steps)]
    activities = [
        Activity(f"work {step.name}", f"station {stations[j] + 1}", j, targets[j], rates[j])
        for j, step in enumerate(steps)
    ]
    return assemble(queues, activities).replace(routing=routing)


def _steps(draws: Draws, size: int) -> list[_Step]:
    """Each product has at least two steps. Its last one may send a share of the packets back for rework."""
    lengths = [2] * draws.integer(1, min(3, size // 2))
    for _ in range(size - sum(lengths)):
        lengths[draws.integer(0, len(lengths) - 1)] += 1
    steps: list[_Step] = []
    for product, length in zip("abc", lengths, strict=False):
        first, last, demand = len(steps), len(steps) + length - 1, draws.integer(2, 5)
        rework, back_to = draws.choice([0, 0, 0, 0.125, 0.25]), draws.integer(first, last - 1)
        ending: dict[int | None, float] = {back_to: rework, None: 1 - rework} if rework else {None: 1.0}
        for j in range(first, last + 1):
            flow = demand / (1 - rework) if j >= back_to else demand
            successors: dict[int | None, float] = {j + 1: 1.0} if j < last else ending
            steps.append(_Step(f"{product}{j - first + 1}", demand * (j == first), flow, successors))
    return steps


def _stations(draws: Draws, size: int) -> list[int]:
    """The station of each step. The steps tour all stations, in a new order each time, two to four times."""
    count = max(min(2, size - 1), draws.integer(-(-size // 4), size // 2))
    stations = list(range(count))
    while len(stations) < size:
        tour = draws.shuffled(range(count))
        stations += tour[::-1] if tour[0] == stations[-1] else tour
    return stations[:size]


def _service_rates(draws: Draws, steps: list[_Step], stations: list[int]) -> list[float]:
    """Steps differ up to fourfold in their work, and each station has at least about 3/4 of the highest utilisation."""
    work = [draws.choice([1, 1.5, 2, 3, 4]) for _ in steps]
    workloads = _by_station([step.flow * amount for step, amount in zip(steps, work, strict=True)], stations)
    speeds = [workload / draws.choice([0.75, 0.9, 1, 1]) for workload in workloads]
    rates = [speeds[station] / amount for station, amount in zip(stations, work, strict=True)]
    scale = _FASTEST / max(rates)
    return [rounded(scale * rate, 2) for rate in rates]


def _by_station(values: list[float], stations: list[int]) -> list[float]:
    """The sum of the steps' values at each station."""
    return [math.fsum(itertools.compress(values, (s == k for s in stations))) for k in range(max(stations) + 1)]
