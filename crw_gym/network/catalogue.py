"""The built-in networks. Sources are listed in docs/networks.md."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from crw_gym.network.description import Network


def fig11(c5: float) -> Network:
    """Fig. 1.1 of Wunder, Zhou and Kasparick: a line of four queues, with a loop through Q5 that only delays."""
    B = [
        [-1, 0, 0, 0, 0, 0],
        [1, -1, 0, 0, 1, 0],
        [0, 1, -1, -1, 0, 0],
        [0, 0, 1, 0, 0, -1],
        [0, 0, 0, 1, -1, 0],
    ]
    C = [
        [1, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 0, 1, 1, 0, 0],
        [0, 0, 0, 0, 0, 1],
        [0, 0, 0, 0, 1, 0],
    ]
    return Network(B, C, [0.7, 0, 0, 0, 0], costs=[1, 1, 1, 1, c5])


def tandem() -> Network:
    """Section 5 of the paper. The second queue is dearer, so the first station should sometimes idle."""
    return Network([[-1, 0], [1, -1]], np.eye(2), [9, 0], service_rates=[11, 10], costs=[1, 3], events="exclusive")


def criss_cross(arrival_rate: float, downstream_rate: float) -> Network:
    """Dai and Gluzman. One station must choose between finishing a job and feeding the other station."""
    return Network(
        [[-1, 0, 0], [1, -1, 0], [0, 0, -1]],
        [[1, 0, 1], [0, 1, 0]],
        [arrival_rate, 0, arrival_rate],
        service_rates=[2, downstream_rate, 2],
        events="exclusive",
    )


def n_model() -> Network:
    """Dai and Gluzman. Server 2 can help server 1, and starves its own queue if it always does."""
    return Network(
        [[-1, -1, 0], [0, 0, -1]],
        [[1, 0, 0], [0, 1, 1]],
        [1.235, 0.38],
        service_rates=[1, 0.5, 1],
        costs=[3, 1],
        events="exclusive",
    )


def reentrant(stations: int) -> Network:
    """The extended six-class network of Dai and Gluzman: two flows pass every station, one of them twice."""
    size = 3 * stations
    B = np.eye(size, k=-3) - np.eye(size)
    B[1, size - 3] = 1
    return Network(
        B,
        np.repeat(np.eye(stations), 3, axis=1),
        [9 / 140 if k in (0, 2) else 0 for k in range(size)],
        service_rates=np.resize([1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1], size),
        events="exclusive",
    )


def reentrant_line(stations: int) -> Network:
    """Re-entrant-2 of Che, Dong and Namkoong: the same stations, with one flow that passes each three times."""
    network = reentrant(stations)
    B = network.B.copy()
    B[2, -2] = 1
    return network.replace(B=B, arrival_rates={0: 9 / 140})


def reentrant_hyper(stations: int) -> Network:
    """Che, Dong and Namkoong: the extended six-class network, with hyperexponential services and gaps."""
    mix = {1.8: 0.5, 0.2: 0.5}
    return reentrant(stations).replace(mix=dict.fromkeys(range(3 * stations), mix), arrival_mix={0: mix, 2: mix})


def rybko_stolyar() -> Network:
    """Example 4.2.4 of Meyn, at the SNC library's rates. Priority to the exits diverges below load 1."""
    return Network(
        [[-1, 0, 0, 0], [1, -1, 0, 0], [0, 0, -1, 0], [0, 0, 1, -1]],
        [[1, 0, 0, 1], [0, 1, 1, 0]],
        [2, 0, 2, 0],
        service_rates=[10, 3, 10, 3],
        events="exclusive",
    )


def switch(n: int) -> Network:
    """An input-queued switch. Queue i·n + j joins input i to output j, and a control is a matching."""
    pairs = [f"{i}>{j}" for i in range(n) for j in range(n)]
    return Network(
        -np.eye(n * n),
        np.vstack([np.repeat(np.eye(n), n, axis=1), np.tile(np.eye(n), n)]),
        0.9 / n,
        queue_names=pairs,
        activity_names=pairs,
        resource_names=[f"{side}{k}" for side in ("in", "out") for k in range(n)],
    )


def mesh() -> Network:
    """Ours. Flows a and b cross a 3 × 3 wireless grid between opposite corners, by any path.

    A node is on one link at a time. A link delivers with chance 0.9 along the rim and 0.7 at the centre.
    """
    flows = {"a": (0, 8), "b": (2, 6)}
    queues = [(flow, node) for flow, (_, sink) in flows.items() for node in range(9) if node != sink]
    links = [
        (flow, node, to)
        for (flow, node), to in itertools.product(queues, range(9))
        if abs(node // 3 - to // 3) + abs(node % 3 - to % 3) == 1
    ]
    return Network(
        [[(queue == (flow, to)) - (queue == (flow, node)) for flow, node, to in links] for queue in queues],
        [[node in link[1:] for link in links] for node in range(9)],
        [0.1 * (node == flows[flow][0]) for flow, node in queues],
        service_rates=[0.7 if 4 in link[1:] else 0.9 for link in links],
        queue_names=[f"{flow}{node}" for flow, node in queues],
        activity_names=[f"{flow}{node}>{to}" for flow, node, to in links],
        resource_names=[f"node{node}" for node in range(9)],
    ).at_load(0.8)


def mesh_fading() -> Network:
    """Ours. Each of the twelve links of the mesh fades, in both directions, as a chain that the agent sees.

    A link is clear for 15 slots on average and then faded for 5, when it delivers with chance 0.1 only.
    """
    network = mesh()
    links = ["link " + "-".join(sorted(name[1:].split(">"))) for name in network.activity_names]
    chain = {"moves": {"clear": {"faded": 1 / 15}, "faded": {"clear": 1 / 5}}}
    return network.replace(
        modes=dict.fromkeys(sorted(links), chain),
        service_rates=[
            {link: {"clear": p, "faded": 0.1}} for link, p in zip(links, network.service_rates, strict=True)
        ],
    )


def _one_radio(arrival_rates: list[float], channels: list[dict[str, float]], **keywords: Any) -> Network:
    """User k has a channel that is drawn afresh in each slot, and is seen before the radio chooses one user."""
    users = range(1, len(channels) + 1)
    return Network(
        -np.eye(len(users)),
        np.ones((1, len(users))),
        arrival_rates,
        modes={f"channel {k}": {"draw": channel} for k, channel in zip(users, channels, strict=True)},
        queue_names=[f"user {k}" for k in users],
        activity_names=[f"send {k}" for k in users],
        resource_names=["radio"],
        **keywords,
    )


def downlink(arrival_rates: list[float], chances: list[list[float]]) -> Network:
    """SH1 and SH2 of Wigmore's GDRL4Nets. Each user's link can carry 0, 1, 2, … packets, with these chances."""
    channels = [{str(packets): chance for packets, chance in enumerate(link)} for link in chances]
    batches = {j: {f"channel {j + 1}": {state: int(state) for state in channel}} for j, channel in enumerate(channels)}
    return _one_radio(arrival_rates, channels, batches=batches)


def on_off() -> Network:
    """Pavse and others. Two queues are connected at random, and the service of a connected one may still fail."""
    rates = [{"channel 1": {"on": 0.3, "off": 0}}, {"channel 2": {"on": 0.8, "off": 0}}]
    return _one_radio([0.2, 0.1], [{"off": 0.3, "on": 0.7}, {"off": 0.5, "on": 0.5}], service_rates=rates)


def _pools(queues: dict[str, Any], pools: dict[str, tuple[int, dict[str, float]]], **keywords: Any) -> Network:
    """Parallel service in continuous time. A queue has its arrival rate, a pool its servers and their rate by queue."""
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
    """QGym's hospital: eight classes of patients, and thirteen wards that each take one or two of them."""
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
    """Ours. Three kinds of call, each with a team of its own and a slower one that can help.

    Each kind has its peak at another time of day. Callers hang up or find all lines taken, at a price.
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


def make_to_stock() -> Network:
    """Ours. One machine makes two products, and an order that waits costs far more than an item on the shelf.

    Making an item only lengthens a queue, so MaxWeight never does it, and the orders pile up.
    """
    return Network(
        [[1, 0, -1, 0], [0, 1, 0, -1], [0, 0, -1, 0], [0, 0, 0, -1]],
        [[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
        [0, 0, 0.2, 0.15],
        service_rates=[0.5, 0.5, 1, 1],
        costs=[1, 1, 8, 4],
        queue_names=["stock a", "stock b", "orders a", "orders b"],
        activity_names=["make a", "make b", "deliver a", "deliver b"],
        resource_names=["machine", "counter a", "counter b"],
    )


def load_balancer() -> Network:
    """Ours. Each arrival must be sent to one of three servers, and the shortest queue is often the slowest."""
    speeds = ["fast", "medium", "slow"]
    return Network(
        np.hstack([np.eye(3), -np.eye(3)]),
        [[1, 1, 1, 0, 0, 0], *np.eye(3, 6, k=3)],
        0,
        service_rates=[5.6, 5.6, 5.6, 4, 2, 1],
        idle={"router": False},
        events="exclusive",
        queue_names=speeds,
        activity_names=[f"{verb} {speed}" for verb in ("go", "serve") for speed in speeds],
        resource_names=["router", *(f"{speed} server" for speed in speeds)],
    )


def fork_join() -> Network:
    """Ours. A job splits in two and is joined again. One station forks, works on the left branch and joins.

    The join takes from two queues, which breaks the topology condition of Theorem 3.2.
    """
    return Network(
        [[-1, 0, 0, 0], [1, -1, 0, 0], [1, 0, -1, 0], [0, 1, 0, -1], [0, 0, 1, -1]],
        [[1, 1, 0, 1], [0, 0, 1, 0]],
        [0.2, 0, 0, 0, 0],
        service_rates=[1, 0.5, 0.27, 1],
        queue_names=["jobs", "left", "right", "left done", "right done"],
        activity_names=["fork", "work left", "work right", "join"],
        resource_names=["shared", "specialist"],
    )


@dataclass
class Entry:
    summary: str
    build: Callable[[], Network]
    actions: str = "index"

    @cached_property
    def network(self) -> Network:
        return self.build()


_TRAFFIC = {"L": ("light", 0.3), "M": ("medium", 0.6), "H": ("heavy", 0.9)}
_BALANCE = {"I": ("imbalanced", 1.5), "B": ("balanced", 1.0)}
_CHANNELS2 = [[0.5, 0.5], [0.2, 0.5, 0.3]]
_CHANNELS4 = [[0.3, 0.7], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8], [0.25] * 4]
_ENTRIES = {
    "Fig11": Entry("the paper's Fig. 1.1: a line with a useless loop", partial(fig11, 1)),
    "Fig11Weighted": Entry("the same, with Q5 five times as dear", partial(fig11, 5)),
    "Tandem": Entry("two queues in series, from section 5", tandem),
    **{
        f"CrissCross{b}{t}": Entry(f"criss-cross, {balance}, {traffic} traffic", partial(criss_cross, rate, nu))
        for t, (traffic, rate) in _TRAFFIC.items()
        for b, (balance, nu) in _BALANCE.items()
    },
    "NModel": Entry("two servers, one of which can help the other", n_model),
    **{
        f"Reentrant{3 * n}": Entry(f"a re-entrant line of {n} stations", partial(reentrant, n), "resource")
        for n in (2, 3, 4, 5, 6, 7, 10)
    },
    **{
        f"ReentrantLine{3 * n}": Entry(f"one flow, thrice through {n} stations", partial(reentrant_line, n), "resource")
        for n in (2, 5, 10)
    },
    **{
        f"Reentrant{3 * n}Hyper": Entry(f"Reentrant{3 * n} with erratic times", partial(reentrant_hyper, n), "resource")
        for n in (2, 4, 7)
    },
    "RybkoStolyar": Entry("two crossing flows that priorities can destabilise", rybko_stolyar),
    "Switch4": Entry("a 4 × 4 input-queued switch", partial(switch, 4)),
    "Switch8": Entry("an 8 × 8 input-queued switch", partial(switch, 8), "scores"),
    "Mesh": Entry("a 3 × 3 wireless grid with two flows", mesh, "scores"),
    "ForkJoin": Entry("jobs that split and are joined again", fork_join),
    "Downlink2": Entry("one radio that sees two users' channels", partial(downlink, [0.3, 0.7], _CHANNELS2)),
    "Downlink4": Entry("the same, with four users", partial(downlink, [0.25, 0.5, 0.5, 0.5], _CHANNELS4)),
    "OnOff2": Entry("two queues that are connected at random", on_off),
    "MeshFading": Entry("the wireless grid, with links that fade", mesh_fading, "scores"),
    "Hospital": Entry("eight classes of patients in 13 wards", hospital, "resource"),
    "CallCentre": Entry("three teams, impatient callers and a daily cycle", call_centre, "resource"),
    "MakeToStock": Entry("two products made ahead on one machine", make_to_stock),
    "LoadBalancer": Entry("arrivals routed to three unequal servers", load_balancer),
}
CATALOGUE = {f"CRW-{name}-v0": entry for name, entry in _ENTRIES.items()}
