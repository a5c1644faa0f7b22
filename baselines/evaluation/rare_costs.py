"""Allowances that widen a confidence interval for costs which a run has met too seldom.

Replications that never met an expensive event agree with each other, and are all wrong. So each cost that the model can
charge becomes a `Risk`, whose rate is counted, read from the network (`disturbances.py`) or bounded from the tails of
the queue lengths (`tails.py`). docs/background/steady-state.md lists the risks.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from baselines.evaluation.disturbances import disturbances, holding_cost
from baselines.evaluation.setting import Setting
from baselines.evaluation.stepping import runs_for
from baselines.evaluation.tails import Tails
from baselines.evaluation.trace import Trace
from crw_gym import Network
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.law.distributions import poisson
from crw_gym.network.counters import make_counters
from crw_gym.network.structure import column

_ENOUGH = 50  # from this many independent occurrences on, Student's interval needs no allowance
_MISFIT = 4  # a penalty needs this many times `_ENOUGH`, as a value function fitted to few errs in the far tail


class Risk(NamedTuple):
    """A kind of costly event."""

    name: str
    price: float  # what one event adds to the sum of the slots' costs
    rate: float  # events per slot, as counted or as expected
    bound: float  # an upper bound on the true rate, where one is known
    cluster: float  # the events that come together and count as one occurrence: their count's variance over its mean
    chance: float = 1.0  # of the event in a slot that starts in a state which allows it

    def allowance(self, slots: int, stride: float) -> float:
        """Returns the half-width that this risk adds to a 95% interval over that many slots in all.

        `stride` is the number of slots between the states that the estimate uses, or 0 if it uses every slot.

        The number of occurrences is taken as Poisson, and the allowance is the cost of the distance from that number to
        its upper confidence limit. With no occurrence at all, it is the cost of 3.7 of them. Student's interval may
        show a part of that already, but from few occurrences it is too often narrow by chance to be relied on.
        """
        events = self.cluster + self.chance * stride
        occurrences = self.rate * slots / events
        if occurrences >= _ENOUGH:
            return 0.0
        distance = float(special.gammaincinv(occurrences + 1, 0.975)) - occurrences
        return self.price * min(distance * events / slots, self.bound)


def allowances(risks: Iterable[Risk], slots: int, stride: float = 0) -> dict[str, float]:
    """Returns the allowances by name, the largest first. Being independent, they add to an interval in quadrature."""
    totals: defaultdict[str, float] = defaultdict(float)
    for risk in risks:
        totals[risk.name] += risk.allowance(slots, stride)
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def find_risks(setting: Setting, trace: Trace, counts: Array, slots: int) -> list[Risk]:
    """Returns the costs that a run may have met too seldom.

    `counts` has the (n, K) counts of events in n replications of `slots` slots each. `trace` is their latest part.
    """
    model, network = setting.model, setting.model.network
    if not (network.extended or network.routing or callable(model.cost_function)):
        return []
    tails = Tails(trace, network)
    counted = _CountedRisks(network, tails, counts, slots)
    askable = setting if setting.stack is None else None  # wrappers cannot be put in a state of our choice
    risks = [*counted.blocking(), *counted.refusals(), *counted.abandonment(), *counted.activities(askable)]
    risks += _waiting(network, tails)
    for name, rate, duration, price in disturbances(model, trace.queue_areas.mean(axis=0) / trace.slots):
        risks.append(Risk(name, price, rate, rate, cluster=2, chance=1 / max(duration, 1)))
    return [*risks, *_penalties(model, tails)] if callable(model.cost_function) else risks


class _CountedRisks:
    """The charges whose events the simulation counts. The rate of one that never came is bounded from the tails."""

    def __init__(self, network: Network, tails: Tails, counts: Array, slots: int) -> None:
        self.network, self.tails, self.counts, self.slots = network, tails, counts, len(counts) * slots
        self.counters, self.loss_prices = make_counters(network), network.loss_cost * network.event_rate

    def _risk(self, name: str, price: float, counter: int, bound: float, cluster: float, chance: float) -> Risk:
        """Makes the risk of the events in column `counter`. If any occurred, their counts replace the `bound`."""
        counts = self.counts[:, counter]
        if counts.any():
            bound, cluster = math.inf, max(cluster, float(counts.var() / counts.mean()))
        return Risk(name, float(price), float(counts.sum()) / self.slots, bound, cluster, min(float(chance), 1))

    def _cluster(self, i: int) -> float:
        """Returns `Risk.cluster` for queue i, which returns to a high level a geometric number of times."""
        return 1 + 2 * self.tails.of_queue(i).excess

    def _chance_full(self, i: int, level: int) -> float:
        """Returns an upper bound on the probability that queue i holds at least `level`, which is near its capacity.

        Where packets come singly and steadily, a capacity cuts the tail off, as in M/M/1/K. Under bursts, the
        probability of the tail piles up at the capacity instead.
        """
        network, tail = self.network, self.tails.of_queue(i)
        bursty = network.modes or network.mix or network.arrival_mix or network.arrival_batch or network.batches
        cut_off = not bursty and level == network.capacity[i] and level > tail.threshold
        return tail.bound(level) / (1 + tail.excess) if cut_off else tail.bound(level)

    def blocking(self) -> Iterator[Risk]:
        """Yields a risk for each queue that charges for the arrivals that find it full."""
        network = self.network
        for i in np.flatnonzero(self.counters.blocked * self.loss_prices).tolist():
            timing, capacity = network.arrival_timings[i], int(network.capacity[i])
            chance, size = timing.peak / network.event_rate, timing.mean_size(network.modes)
            arrivals = {count: chance * share for count, share in timing.batch.values[0].items()}
            if network.arrivals == "poisson":
                arrivals = {math.ceil(groups * size): share for groups, share in poisson(timing.peak).items()}
            bound = sum(share * count * self._chance_full(i, capacity - count + 1) for count, share in arrivals.items())
            name, cluster = f"losses at the full queue {network.queue_names[i]!r}", self._cluster(i) * max(size, 1)
            yield self._risk(name, self.loss_prices[i], self.counters.blocked[i], bound, cluster, chance)

    def refusals(self) -> Iterator[Risk]:
        """Yields a risk for each dispatcher, which loses a routed arrival only if none of its activities has room."""
        network, prices = self.network, self.loss_prices @ self.network.feeds
        for resource in network.dispatchers:
            first, *others = np.flatnonzero(network.sparse_C[[resource]].toarray()).tolist()
            if prices[first]:
                rate = self._peak_rate(first)
                bound = rate * min(self._chance_of_no_room(j) for j in (first, *others))
                cluster = max(map(self._cluster, column(network.room, first)), default=1)
                name = f"arrivals that {network.resource_names[resource]!r} has no room for"
                yield self._risk(name, prices[first], self.counters.refused[first], bound, cluster, rate)

    def _chance_of_no_room(self, j: int) -> float:
        """Returns an upper bound on the probability that a queue which activity j feeds is too full for it."""
        capacity, needs = self.network.capacity, column(self.network.room, j)
        levels = {i: int(capacity[i] - need) + 1 for i, need in needs.items() if capacity[i] < math.inf}
        return sum(self._chance_full(i, level) for i, level in levels.items())

    def _peak_rate(self, j: int) -> float:
        network, timing = self.network, self.network.service_timings[j]
        return float(timing.peak * timing.largest_batch * network.most_servers[j] / network.event_rate)

    def abandonment(self) -> Iterator[Risk]:
        """Yields a risk for each queue that charges for abandonment, which needs more packets than servers."""
        network = self.network
        servers = network.takes @ network.most_servers
        for i in np.flatnonzero(self.counters.abandoned * self.loss_prices).tolist():
            tail, rate = self.tails.of_queue(i), network.abandonment[i] / network.event_rate
            waiting = max(tail.threshold - servers[i], 0) + 1 + tail.upper_excess
            bound = rate * waiting * tail.bound(servers[i] + 1) * (network.capacity[i] > servers[i])
            name, counter = f"abandonment from {network.queue_names[i]!r}", self.counters.abandoned[i]
            yield self._risk(name, self.loss_prices[i], counter, bound, self._cluster(i), rate * waiting)

    def activities(self, setting: Setting | None) -> Iterator[Risk]:
        """Yields a risk for each activity that has a cost.

        An activity that never completed is taken as unused, unless the agent of `setting` would run it in a rare state.
        Without a setting, the agent is not asked.
        """
        network = self.network
        priced = np.flatnonzero(network.activity_costs * network.mean_completions)
        unseen = not self.counts[:, self.counters.completed[priced]].any(axis=0).all()
        bounds = self._bounds_on_use(setting) if unseen and setting else np.zeros(network.num_activities)
        longest = int(self.tails.lengths[:, -1].mean(axis=0).argmax())
        for j in priced.tolist():
            name, price = f"the activity {network.activity_names[j]!r}", network.activity_costs[j] * network.event_rate
            cluster = self._cluster(longest) * network.largest_batches[j]
            yield self._risk(name, abs(price), self.counters.completed[j], bounds[j], cluster, self._peak_rate(j))

    def _bounds_on_use(self, setting: Setting) -> Array:
        """Returns (l,) bounds on the completions per slot, by asking the agent what it would do in ever rarer states.

        Each bound comes from the likeliest state in which the agent runs the activity. A state is passed over if the
        run would then have shown the activity often, as it cannot be a typical one.
        """
        ordinary = self.tails.lengths[:40, -1].astype(np.int64)
        states, chances = [ordinary], [(1.0, 1.0, 1.0)] * len(ordinary)
        for ray in self.tails.rays:
            states.append(ray.states[2:])
            chances += [
                (ray.tail.estimate(level), ray.tail.bound(below + 1), ray.visit)
                for below, level in pairwise(ray.levels[1:])
            ]
        estimate, bound, visit = np.array(chances).T[..., None]
        rates = np.zeros((len(chances), self.network.num_activities))
        with contextlib.suppress(Exception):  # an agent need not have an answer for states that it never meets
            with runs_for(setting, range(len(chances)), True, np.concatenate(states)) as runs:
                one_slot = runs.record(1, lambda done: None, 1)
            rates = one_slot.controls[:, 0] * self.network.mean_completions
        plausible = estimate * self.slots * np.minimum(rates, 1 / visit) < _ENOUGH
        return (bound * rates * plausible).max(axis=0)


def _waiting(network: Network, tails: Tails) -> Iterator[Risk]:
    """Yields a risk for each queue that charges for waiting, but seldom holds more packets than it has servers.

    An event is one packet that waits for one slot.
    """
    for i in np.flatnonzero(network.waiting_cost).tolist():
        takes, tail = network.takes[[i]].toarray()[0], tails.of_queue(i)
        level, drain = int(takes @ network.most_servers) + 1, takes @ (network.most_servers * network.mean_completions)
        if drain and tail.threshold < level <= network.capacity[i]:
            rate, bound = tail.estimate(level) * (1 + tail.excess), tail.bound(level) * (1 + tail.upper_excess)
            cluster = (1 + 2 * tail.excess) ** 2 / min(drain, 1)
            yield Risk(f"waiting in {network.queue_names[i]!r}", float(network.waiting_cost[i]), rate, bound, cluster)


def _penalties(model: Model, tails: Tails) -> Iterator[Risk]:
    """Yields a risk for each step of a user's cost function along a ray that is steeper than quadratic growth.

    The slope between the median and the tail's threshold says what is ordinary. Student's interval covers such growth.
    """
    for ray in tails.rays:
        costs, (median, threshold) = [holding_cost(model, x) for x in ray.states], ray.levels[:2]
        slope = abs(costs[1] - costs[0]) / max(threshold - median, 1)
        for (below, cost_below), (level, cost) in pairwise(zip(ray.levels[1:], costs[1:], strict=True)):
            ordinary = 3 * slope * (level - below) * (level - median) / max(threshold - median, 1)
            if (step := abs(cost - cost_below) - ordinary) > 0:  # it is NaN where the function has no value
                name = f"the cost_function at {ray.name}"
                yield Risk(name, step, ray.tail.estimate(level), ray.tail.bound(below + 1), _MISFIT * ray.visit)
