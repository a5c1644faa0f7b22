"""The built-in networks with pools of servers: hospitals and call centres. `catalogue.py` gives them their ids.

The docstring of a builder is the manual's description of its ids, so it is written for users.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crw_gym.network.description import Network


def _pools(queues: Mapping[str, object], pools: dict[str, tuple[int, dict[str, float]]], **keywords: Any) -> Network:
    """Build pools of parallel servers in continuous time.

    `queues` is `{queue: arrival rate}`, and `pools` is `{pool: (servers, {queue: service rate})}`.
    """
    skills = [(queue, pool, rate) for pool, (_, rates) in pools.items() for queue, rate in rates.items()]
    return Network(
        [[-(queue == served) for served, _, _ in skills] for queue in queues],
        [[pool == server for _, server, _ in skills] for pool in pools],
        list(queues.values()),
        service_rates=[rate for *_, rate in skills],
        servers=[servers for servers, _ in pools.values()],
        events="exclusive",
        queue_names=list(queues),
        activity_names=[f"{queue} at {pool}" for queue, pool, _ in skills],
        resource_names=list(pools),
        **keywords,
    )


def hospital() -> Network:
    """A hospital with eight classes of patients and 497 beds in thirteen wards, in continuous time.

    Each ward is a pool of servers that can take one or two of the classes, and the agent shares out its beds among
    them. The arrival rates are scaled down from the original load of 0.999 to 0.95.

    Source: the hospital configuration of QGym, arXiv:2410.06170.
    """
    beds = [44, 44, 44, 44, 39, 26, 46, 50, 35, 17, 14, 44, 50]
    rates = [
        {1: 8 / 37, 3: 5 / 18}, {5: 2 / 9, 8: 1 / 5}, {3: 5 / 18}, {3: 5 / 18, 8: 1 / 4}, {2: 5 / 22}, {2: 5 / 22},
        {5: 2 / 9, 6: 8 / 37}, {2: 5 / 22, 3: 5 / 18}, {7: 2 / 9}, {1: 10 / 37}, {6: 10 / 37}, {1: 10 / 37},
        {4: 5 / 18},
    ]  # fmt: skip
    classes = {f"class {k + 1}": rate for k, rate in enumerate([19.8, 13.2, 17.5, 8.2, 17.8, 5.9, 6.2, 4.6])}
    wards = {f"ward {w + 1}": (beds[w], {f"class {k}": rate for k, rate in rates[w].items()}) for w in range(13)}
    return _pools(classes, wards).at_load(0.95)


def call_centre() -> Network:
    """A call centre with three kinds of call, impatient callers and a daily cycle, in continuous time.

    Each kind of call has a team of its own, a slower team that can help, and its peak at another time of day. A caller
    who hangs up or finds all lines taken costs 12 in sales, 4 in support and 2 in billing.

    Source: designed for crw-gym.
    """
    hours = ("morning", "afternoon", "evening")
    demand = {"sales": (2.4, 3.6, 4.8), "support": (5.4, 3.6, 1.8), "billing": (1.8, 2.7, 0.9)}
    return _pools(
        {queue: {"hour": dict(zip(hours, rates, strict=True))} for queue, rates in demand.items()},
        {
            "sellers": (4, {"sales": 1, "support": 0.5}),
            "technicians": (5, {"support": 0.8, "billing": 0.6}),
            "clerks": (2, {"billing": 1, "sales": 0.6}),
        },
        modes={"hour": {"cycle": dict.fromkeys(hours, 20)}},
        capacity=[12, 16, 10],
        abandonment=[0.5, 0.2, 0.2],
        loss_cost=[12, 4, 2],
    )


def bank2() -> Network:
    """A bank's call centre with two classes of callers and two pools of 100 agents, with rates per hour.

    The generalists can help the specialists with the first class, but more slowly, and their own callers then wait.
    Only waiting costs anything, and waiting callers hang up. No fixed priority is optimal.

    Source: the second two-class system of Ata and Kasikaralar, arXiv:2605.09799.
    """
    return _pools(
        {"first": 1805, "second": 855},
        {"specialists": (100, {"first": 15}), "generalists": (100, {"first": 10, "second": 15})},
        costs=0,
        waiting_cost=[50, 26.67],
        abandonment=[10, 5],
        capacity=[260, 180],
    )


def bank13() -> Network:
    """A bank's call centre with 13 classes of callers and 367 agents in nine pools, with rates per hour.

    Each pool can answer some of the classes, at rates of its own. Only waiting costs anything, and waiting callers hang
    up. The capacities are ours. Under any policy, a queue is full for less than a millionth of the time.

    Source: the main system of Ata and Kasikaralar, arXiv:2605.09799, as their published code configures it.
    """
    agents = [93, 89, 28, 27, 15, 31, 19, 45, 20]
    classes = [  # the arrival rate, the abandonment rate, the waiting cost, and the service rate in each pool
        (1398.7, 7.01, 36.69, {1: 16.47, 3: 16.05, 6: 16.07, 7: 16.29, 9: 16.79}),
        (1568.3, 7.74, 37.9, {1: 16.72, 2: 16.36, 3: 14.82, 4: 16.65, 5: 16.14, 9: 17.26}),
        (1054.3, 7.74, 37.9, {1: 15.91, 2: 17.28, 4: 16.74, 5: 16.47, 6: 18.13, 7: 15.19, 8: 26.71, 9: 16.72}),
        (182.7, 36.26, 92.27, {2: 13.21, 3: 11.9, 5: 13.58, 7: 12.49, 9: 15.04}),
        (403.5, 5.73, 41.46, {2: 15.61, 4: 15.45, 5: 17.01, 7: 14.73}),
        (35.0, 6.12, 46.46, {4: 15.37}),
        (455.9, 4.57, 30.01, {5: 14.12, 6: 15.18, 7: 13.43}),
        (186.2, 8.25, 35.65, {7: 10.86}),
        (50.4, 7.38, 29.84, {3: 9.13}),
        (427.0, 9.78, 37.99, {1: 17.57, 4: 15.87, 8: 9.63}),
        (42.0, 7.62, 30.16, {9: 10.86}),
        (31.1, 13.37, 37.82, {9: 11.36}),
        (42.8, 17.54, 71.59, {9: 11.21}),
    ]
    arrivals, abandonment, waiting_cost, skills = zip(*classes, strict=True)
    names = [f"class {k + 1}" for k in range(len(classes))]
    pools = {
        f"pool {p}": (servers, {name: rates[p] for name, rates in zip(names, skills, strict=True) if p in rates})
        for p, servers in enumerate(agents, 1)
    }
    # A caller leaves at least at the least of these rates, so a queue is no longer than an M/M/∞ queue with this mean.
    longest = np.array([rate / min(theta, *rates.values()) for rate, theta, _, rates in classes])
    return _pools(
        dict(zip(names, arrivals, strict=True)),
        pools,
        costs=0,
        waiting_cost=waiting_cost,
        abandonment=abandonment,
        capacity=np.ceil(longest + 5 * np.sqrt(longest) + 4),
    )


def overflow5() -> Network:
    """A hospital with five wards, each with its own class of patients, and rates per day.

    A patient who finds no bed waits, at a cost of 48 a day, or is sent to one of three other wards. That costs 30 for
    the first choice of the class, and 35 for the others. A patient keeps the bed until the end of the stay, so an
    overflow may make the ward's own patients wait later.

    Source: designed for crw-gym, after the five wards of Sun, Dai and Shi (arXiv:2410.13767), without their hourly
    profiles.
    """
    beds = {1: 60, 2: 64, 3: 67, 4: 62, 5: 62}
    other_wards = {1: (5, 2, 3), 2: (3, 4, 5), 3: (2, 1, 5), 4: (2, 1, 3), 5: (1, 2, 3)}
    wards = {
        f"ward {w}": (beds[w], {f"class {k}": 0.25 for k, others in other_wards.items() if w == k or w in others})
        for w in beds
    }
    overflow_costs = {
        f"class {k} at ward {w}": 30 if w == others[0] else 35 for k, others in other_wards.items() for w in others
    }
    arrivals = {f"class {k}": 14 for k in other_wards}
    return _pools(arrivals, wards, costs=0, waiting_cost=48, activity_costs=overflow_costs, preemptive=False)
