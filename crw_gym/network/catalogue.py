"""The built-in networks. `CATALOGUE` maps each Gymnasium id to an `Entry`, whose builder makes the network.

The docstring of a builder is the manual's description of its ids, so it is written for users.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from crw_gym.network.description import Network
from crw_gym.network.service_systems import bank2, bank13, call_centre, hospital, overflow5


def fig11(c5: float) -> Network:
    """A line of four queues, with a loop through a fifth that only delays packets.

    Packets arrive at Q1 with probability 0.7 per slot, and every service takes one slot. The server of Q3 sends each
    packet either on to Q4 and the exit, or through Q5 back to Q2. A good policy never uses that loop. Holding a packet
    costs 1 per slot, except that Q5 costs 5 in the weighted variant.

    Source: Wunder, Zhou and Kasparick, *Stability and Cost Optimization in Controlled Random Walks Using Scheduling
    Fields*, arXiv:1301.1917, Fig. 1.1 and section 5.1.
    """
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
    """Two queues in series, each with its own server, in continuous time.

    A packet costs three times as much in the second queue as in the first, so the first station should sometimes idle
    although it has work. The arrival rate is 9, and the service rates are 11 and 10.

    Source: Wunder, Zhou and Kasparick, *Stability and Cost Optimization in Controlled Random Walks Using Scheduling
    Fields*, arXiv:1301.1917, section 5. The rates are our own.
    """
    return Network([[-1, 0], [1, -1]], np.eye(2), [9, 0], service_rates=[11, 10], costs=[1, 3], events="exclusive")


def criss_cross(arrival_rate: float, downstream_rate: float) -> Network:
    """The criss-cross network: three classes of jobs at two stations, in continuous time.

    The first station chooses between serving Q3, whose jobs then leave, and serving Q1, whose jobs keep the second
    station busy. In the balanced variants both stations have the same load, and in the imbalanced ones the second is
    faster. Light, medium and heavy traffic are the loads 0.3, 0.6 and 0.9.

    Source: Dai and Gluzman, *Queueing Network Controls via Deep Reinforcement Learning*, arXiv:2008.01644.
    """
    return Network(
        [[-1, 0, 0], [1, -1, 0], [0, 0, -1]],
        [[1, 0, 1], [0, 1, 0]],
        [arrival_rate, 0, arrival_rate],
        service_rates=[2, downstream_rate, 2],
        events="exclusive",
    )


def n_model() -> Network:
    """The N-model: two queues and two servers, of which the second can help the first, in continuous time.

    The first queue costs three times as much as the second, and gets more work than its own server can do. The second
    server helps at half speed, but if it always does so, its own queue grows without bound.

    Source: Dai and Gluzman, *Queueing Network Controls via Deep Reinforcement Learning*, arXiv:2008.01644.
    """
    return Network(
        [[-1, -1, 0], [0, 0, -1]],
        [[1, 0, 0], [0, 1, 1]],
        [1.235, 0.38],
        service_rates=[1, 0.5, 1],
        costs=[3, 1],
        events="exclusive",
    )


def reentrant(stations: int) -> Network:
    """The extended six-class network: a row of stations that each serve three classes of jobs, in continuous time.

    Two flows pass every station, and one of them returns to pass every station again. Each station has load 0.9 and
    decides which class to serve. The number in the id counts the queues, so the family shows how a method scales.

    Source: Dai and Gluzman, *Queueing Network Controls via Deep Reinforcement Learning*, arXiv:2008.01644. The routing
    is that of their code.
    """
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
    """A re-entrant line, in which a single flow passes a row of stations three times, in continuous time.

    The stations and their rates are those of the extended six-class network. Each decides which of the three passes to
    serve. The number in the id counts the queues.

    Source: Re-entrant-2 in Che, Dong and Namkoong, *Differentiable Discrete Event Simulation for Queuing Network
    Control*, arXiv:2409.03740.
    """
    network = reentrant(stations)
    B = network.B.copy()
    B[2, -2] = 1
    return network.replace(B=B, arrival_rates={0: 9 / 140})


def reentrant_hyper(stations: int) -> Network:
    """The extended six-class network with hyperexponential service and interarrival times.

    Each time has 1.8 or 0.2 times the usual mean, with equal probability. The load stays 0.9, but the times vary more,
    and the agent does not see which kind of job is in service.

    Source: Che, Dong and Namkoong, *Differentiable Discrete Event Simulation for Queuing Network Control*,
    arXiv:2409.03740.
    """
    mix = {1.8: 0.5, 0.2: 0.5}
    return reentrant(stations).replace(mix=dict.fromkeys(range(3 * stations), mix), arrival_mix={0: mix, 2: mix})


def rybko_stolyar() -> Network:
    """The Rybko-Stolyar network: two flows pass two stations in opposite directions, in continuous time.

    Each flow has a fast service and then a slow one. If both stations give priority to the jobs that are about to
    leave, they starve each other in turn and the queues grow without bound, although neither station is overloaded.

    Source: Meyn, *Control Techniques for Complex Networks*, example 4.2.4, at the default rates of the SNC library.
    """
    return Network(
        [[-1, 0, 0, 0], [1, -1, 0, 0], [0, 0, -1, 0], [0, 0, 1, -1]],
        [[1, 0, 0, 1], [0, 1, 1, 0]],
        [2, 0, 2, 0],
        service_rates=[10, 3, 10, 3],
        events="exclusive",
    )


def switch(n: int) -> Network:
    """An input-queued switch with n inputs and n outputs, under uniform traffic at load 0.9.

    Queue i·n + j holds the packets at input i that are bound for output j. In a slot each input sends at most one
    packet and each output receives at most one, so a control is a matching of inputs to outputs.

    Source: a standard model of scheduling.
    """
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
    """A 3 × 3 wireless grid, which two flows cross between opposite corners by any path.

    The agent both routes and schedules. A node can be on only one link at a time. A link delivers its packet with
    probability 0.9 along the rim, and 0.7 to or from the centre.

    Source: designed for crw-gym.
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
    """The 3 × 3 wireless grid with two flows, where each of the twelve links fades as a two-state Markov chain.

    A link is clear for 15 slots on average and then faded for 5, in both directions at once. While faded it delivers
    with probability 0.1 only. The agent sees the state of every link, and can wait or route around it.

    Source: designed for crw-gym.
    """
    network = mesh()
    links = ["link " + "-".join(sorted(name[1:].split(">"))) for name in network.activity_names]
    chain = {"moves": {"clear": {"faded": 1 / 15}, "faded": {"clear": 1 / 5}}}
    rates = [{link: {"clear": p, "faded": 0.1}} for link, p in zip(links, network.service_rates, strict=True)]
    return network.replace(modes=dict.fromkeys(sorted(links), chain), service_rates=rates)


def _one_radio(arrival_rates: list[float], channels: list[dict[str, float]], **keywords: Any) -> Network:
    """Build one server for several users, whose channels are sampled in each slot and seen before it chooses."""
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
    """A wireless downlink, on which one radio serves one user in each slot.

    Each user's channel can carry a random number of packets, which is sampled afresh in every slot. The agent sees
    these numbers before it chooses, and must weigh a good channel against a long queue.

    Source: the single-hop networks SH1 (two users) and SH2 (four users) of Wigmore's GDRL4Nets.
    """
    channels = [{str(packets): chance for packets, chance in enumerate(link)} for link in chances]
    batches = {j: {f"channel {j + 1}": {state: int(state) for state in channel}} for j, channel in enumerate(channels)}
    return _one_radio(arrival_rates, channels, batches=batches)


def on_off() -> Network:
    """Two queues that share one server, and are connected to it at random.

    In each slot the queues are connected with probabilities 0.7 and 0.5, and the agent sees which are. Serving a
    connected queue succeeds with probability 0.3 for the first and 0.8 for the second.

    Source: Pavse and others, a two-queue problem from the code of STOP.
    """
    rates = [{"channel 1": {"on": 0.3, "off": 0}}, {"channel 2": {"on": 0.8, "off": 0}}]
    return _one_radio([0.2, 0.1], [{"off": 0.3, "on": 0.7}, {"off": 0.5, "on": 0.5}], service_rates=rates)


def make_to_stock() -> Network:
    """One machine that makes two products ahead of their orders.

    An item in stock costs 1 per slot, and a waiting order 8 or 4, so it pays to keep some stock. Making an item only
    lengthens a queue. MaxWeight therefore never does it, and its orders pile up.

    Source: designed for crw-gym.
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
    """A dispatcher that must send each arrival to one of three servers, in continuous time.

    Jobs arrive at rate 5.6, and the servers have the rates 4, 2 and 1. A job stays in the queue that it was sent to,
    and the shortest queue is often that of the slowest server.

    Source: designed for crw-gym.
    """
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


def polling() -> Network:
    """A polling system: one machine makes three products in turn, with a set-up between them, in continuous time.

    A token says which product the machine is set up for. The agent may make that product, wait, or start the set-up for
    the next. A job and a set-up each take one unit of time on average, and the jobs alone take 70% of the time. So the
    machine is unstable with a set-up for every two jobs. Holding a job costs 16, 4 or 1, so it does not pay to empty
    every queue before moving on.

    Source: designed for crw-gym.
    """
    unit, next_product = np.eye(3), np.roll(np.eye(3), 1, axis=0)
    return Network(
        np.block([[-unit, 0 * unit], [-unit, next_product - unit]]),
        np.ones((1, 6)),
        [0.15, 0.25, 0.3, 0, 0, 0],
        costs=[16, 4, 1, 0, 0, 0],
        routing={k: {3 + k: 1} for k in range(3)},  # making a product gives the token back
        initial=[0, 0, 0, 1, 0, 0],
        events="exclusive",
        queue_names=["a", "b", "c", "at a", "at b", "at c"],
        activity_names=["make a", "make b", "make c", "set up b", "set up c", "set up a"],
        resource_names=["machine"],
    )


def fork_join() -> Network:
    """A fork-join network, in which each job splits into two parts that are served apart and then joined again.

    One station forks, works on the left part and joins, while a specialist works on the right part. The join takes from
    two queues at once, which breaks the topology condition of Theorem 3.2 in Wunder, Zhou and Kasparick
    (arXiv:1301.1917).

    Source: designed for crw-gym.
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
    """One id of the catalogue.

    Attributes:
        summary: A phrase that describes the network in lists.
        build: The function that makes the network. `network` calls it on first use.
        actions: The environment's default encoding of actions.
    """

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
    "Fig11Weighted": Entry("Fig. 1.1, with five times the cost in the loop", partial(fig11, 5)),
    "Tandem": Entry("two queues in series, from the paper's section 5", tandem),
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
        f"Reentrant{3 * n}Hyper": Entry(f"hyperexponential Reentrant{3 * n}", partial(reentrant_hyper, n), "resource")
        for n in (2, 4, 7)
    },
    "RybkoStolyar": Entry("two crossing flows that priorities can destabilise", rybko_stolyar),
    "Switch4": Entry("a 4 × 4 input-queued switch", partial(switch, 4)),
    "Switch8": Entry("an 8 × 8 input-queued switch", partial(switch, 8), "scores"),
    "Mesh": Entry("a 3 × 3 wireless grid with two flows", mesh, "scores"),
    "ForkJoin": Entry("jobs that split and are joined again", fork_join),
    "Downlink2": Entry("one radio that sees two users' channels", partial(downlink, [0.3, 0.7], _CHANNELS2)),
    "Downlink4": Entry(
        "one radio that sees four users' channels", partial(downlink, [0.25, 0.5, 0.5, 0.5], _CHANNELS4)
    ),
    "OnOff2": Entry("two queues that are connected at random", on_off),
    "MeshFading": Entry("the wireless grid, with links that fade", mesh_fading, "scores"),
    "Hospital": Entry("eight classes of patients in 13 wards", hospital, "resource"),
    "CallCentre": Entry("three teams, impatient callers and a daily cycle", call_centre, "resource"),
    "MakeToStock": Entry("two products made ahead on one machine", make_to_stock),
    "LoadBalancer": Entry("arrivals routed to three unequal servers", load_balancer),
    "Bank2": Entry("two classes of impatient callers and two large pools", bank2, "resource"),
    "Bank13": Entry("a bank's call centre with 13 classes and nine pools", bank13, "resource"),
    "Overflow5": Entry("five wards whose patients may be sent to another", overflow5, "resource"),
    "Polling": Entry("three products on one machine with set-up times", polling),
}
CATALOGUE = {f"CRW-{name}-v0": entry for name, entry in _ENTRIES.items()}
