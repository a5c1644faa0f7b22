"""A plain NumPy reading of the equations, and generated networks to hold the product against."""

import itertools
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import strategies as st

from crw_gym import Network

ROOT = Path(__file__).parent.parent
EXAMPLE_NETWORKS = sorted(path for path in (ROOT / "examples").iterdir() if path.suffix in (".yaml", ".json"))
IDS = [env_id for env_id in gym.registry if env_id.startswith("CRW-") and env_id != "CRW-v0"]
# Each kind of network compiles kernels of its own, so a test of every id takes most of them only with --slow.
USUAL_IDS = {"CRW-Fig11-v0", "CRW-Tandem-v0", "CRW-CrissCrossBM-v0", "CRW-Downlink2-v0", "CRW-CallCentre-v0"}
EACH_ID = [env_id if env_id in USUAL_IDS else pytest.param(env_id, marks=pytest.mark.slow) for env_id in IDS]
LAWS = ["buffered", "reflected", "constrained"]


def make(network, **keywords):
    """A generated network may well be overloaded, or have an activity that can never run."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The load is|Packets|Activity .* can never run")
        return gym.make("CRW-v0", network=network, **keywords)


def controls(C):
    every = (np.arange(2 ** C.shape[1])[:, None] >> np.arange(C.shape[1])) & 1
    return every[(every @ C.T <= 1).all(axis=1)]


def completions(network, u):
    """Every set of activities that can complete in one slot under u."""
    if network.events == "exclusive":
        return np.vstack([0 * u, np.diag(u)])
    options = [
        (0,) if not on else (1,) if rate == 1 else (0, 1) for on, rate in zip(u, network.service_rates, strict=True)
    ]
    return np.array(list(itertools.product(*options)))


def admissible(network, law, x, u):
    if law == "buffered":
        return bool((np.maximum(-network.B, 0) @ u <= x).all())
    return law == "reflected" or bool((x + completions(network, u) @ network.B.T >= 0).all())


def repaired(network, law, x, u):
    if admissible(network, law, x, u):
        return u
    kept = np.zeros_like(u)
    for j in np.flatnonzero(u):
        kept[j] = 1
        kept[j] = admissible(network, law, x, kept)
    return kept


def next_states(network, x, u):
    """All that (2.1) allows, before arrivals."""
    return np.maximum(x + completions(network, u) @ network.B.T, 0)


def mean_B(network):
    total = network.arrival_rates.sum() + network.service_rates.sum() if network.events == "exclusive" else 1
    return network.B * network.service_rates / total


def minimisers(network, law, x, mu):
    """The admissible controls that minimise (4.1), in order."""
    allowed = np.array([u for u in controls(network.C) if admissible(network, law, x, u)])
    drifts = allowed @ (mu @ mean_B(network))
    return allowed[drifts <= drifts.min() + 1e-12 * np.abs(mu).max()]


@st.composite
def networks(draw, max_queues=4, max_activities=6):
    """With forks, joins, several packets at once, several activities on a queue and overlapping resources."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, size = random.integers(1, max_queues + 1), random.integers(1, max_activities + 1)
    B = random.choice([-2, -1, 0, 1, 2], (m, size), p=[0.05, 0.15, 0.5, 0.25, 0.05])
    B[random.integers(m, size=size), np.arange(size)] = -1
    return Network(
        B,
        random.random((random.integers(1, 5), size)) < 0.4,
        random.choice([0, 0.25, 0.5], m),
        service_rates=random.choice([0.5, 0.75, 1, 1], size),
        costs=random.integers(1, 4, m),
        events=draw(st.sampled_from(["independent", "exclusive"])),
    )


def line(stations, **keywords):
    return Network(np.eye(stations, k=-1) - np.eye(stations), np.eye(stations), np.eye(stations)[0] / 2, **keywords)


def by_hand(agent, env, seed, slots, warmup=0):
    """The average cost and queue lengths of one replication, stepped from Python."""
    obs, _ = env.reset(seed=seed)
    cost, area = 0.0, 0.0
    for t in range(warmup + slots):
        obs, reward, *_ = env.step(agent.predict(obs)[0])
        if t >= warmup:
            cost, area = cost - reward, area + obs.astype(float)
    return cost / slots, area / slots


def agrees(result, expected, error=0.0):
    """Whether a simulated cost is within 1.7 of the joint 95% half-width, which is a 99.9% interval."""
    return abs(result.mean_cost - expected) <= 1.7 * np.hypot(result.ci95, error) and result.ci95 < 0.03 * expected


class Unfused:
    """Hides that an agent is one of ours, so that it is stepped from Python."""

    def __init__(self, agent):
        self.predict = agent.predict
