"""The built-in networks. Sources are listed in docs/networks.md."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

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
        for n in range(2, 8)
    },
    "RybkoStolyar": Entry("two crossing flows that priorities can destabilise", rybko_stolyar),
    "Switch4": Entry("a 4 × 4 input-queued switch", partial(switch, 4)),
    "Switch8": Entry("an 8 × 8 input-queued switch", partial(switch, 8), "scores"),
    "Mesh": Entry("a 3 × 3 wireless grid with two flows", mesh, "scores"),
    "ForkJoin": Entry("jobs that split and are joined again", fork_join),
}
CATALOGUE = {f"CRW-{name}-v0": entry for name, entry in _ENTRIES.items()}
