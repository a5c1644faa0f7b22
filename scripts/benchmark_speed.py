"""Measure crw-gym beside its peers in one run, and how it scales. Prints Markdown tables.

It takes about a minute. Rows whose peer is not installed (Ciw, Stable-Baselines3) are left out.
"""

import importlib.util
import itertools
import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import optimize

import baselines
from baselines import MaxWeight, MuMaxWeight, Priority, evaluate
from baselines.plumbing.parallel import cores
from baselines.reports.tables import Table, as_markdown
from crw_gym import Network

Work = Callable[[], float]  # does some work, and says how much
FIG11 = "CRW-Fig11-v0"


def rates(*works: Work, rounds: int = 7) -> list[float]:
    """The median work per second of each. They take turns, so a busy spell hits all alike."""

    def rate(work: Work) -> float:
        began = time.perf_counter()
        return work() / (time.perf_counter() - began)

    return np.median([[rate(work) for work in works] for _ in range(rounds + 1)][1:], axis=0).tolist()


def single(env: gym.Env[Any, Any], steps: int = 20_000) -> Work:
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(min(steps, 1_000))]

    def work() -> float:
        for action in itertools.islice(itertools.cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return work


def batched(envs: Any, steps: int = 2_000) -> Work:
    """For Gymnasium's vector environments and SB3's."""
    envs.reset()
    space = getattr(envs, "single_action_space", envs.action_space)
    actions = np.random.default_rng(0).integers(space.n, size=(200, envs.num_envs))

    def work() -> float:
        for t in range(steps):
            envs.step(actions[t % 200])
        return steps * envs.num_envs

    return work


def fused(policy: Any, env: Any, slots: int, replications: int = 100) -> Work:
    agent = policy(env)
    return lambda: len(evaluate(agent, env, slots=slots, replications=replications).costs) * slots


def fused_jobs() -> Work:
    env = gym.make("CRW-Tandem-v0")
    return lambda: evaluate(Priority(env), env, slots=300_000).throughput * 300_000 * 100


def ciw_jobs() -> float:
    import ciw

    exponential = ciw.dists.Exponential
    tandem = ciw.create_network(
        arrival_distributions=[exponential(9), None],
        service_distributions=[exponential(11), exponential(10)],
        routing=[[0.0, 1.0], [0.0, 0.0]],
        number_of_servers=[1, 1],
    )
    simulation = ciw.Simulation(tandem)
    simulation.simulate_until_max_time(500)
    return len(simulation.nodes[-1].all_individuals)


def decisions(env_id: str) -> tuple[Work, Work]:
    """MaxWeight's decisions on states of its own, by our kernel and by `scipy.optimize.milp`."""
    envs: Any = gym.make_vec(env_id, 50)
    agent, network, (states, _) = MaxWeight(envs), envs.network, envs.reset(seed=0)
    for _ in range(1_000):
        states = envs.step(agent.predict(states)[0])[0]
    rows = np.vstack([network.C, np.maximum(-network.B, 0)])

    def milp() -> float:
        for x in states:
            limits = (rows, -np.inf, np.concatenate([np.ones(len(network.C)), x]))
            optimize.milp(x @ network.B * network.service_rates, constraints=limits, integrality=1, bounds=(0, 1))
        return len(states)

    many = np.tile(states, (200, 1))[np.random.default_rng(0).permutation(10_000)]
    return lambda: len(agent.control(many)), milp


def races() -> Iterator[tuple[str, str, Work, Work]]:
    cartpole = single(gym.make("CartPole-v1"))
    yield "Fig. 1.1, one environment", "CartPole-v1", single(gym.make(FIG11), 60_000), cartpole
    for n in (64, 1_024):
        ours, theirs = (batched(gym.make_vec(env_id, n)) for env_id in (FIG11, "CartPole-v1"))
        yield f"{n:,} environments", f"CartPole's native {n:,}", ours, theirs
    yield (
        "fused μ-MaxWeight on Fig. 1.1, all cores",
        "CartPole-v1",
        fused(MuMaxWeight, gym.make(FIG11), 400_000),
        cartpole,
    )
    slowest = fused(MuMaxWeight, gym.make("CRW-Reentrant21-v0"), 500_000, 10)
    yield "fused μ-MaxWeight on Reentrant21, all cores", "CartPole-v1", slowest, cartpole
    if importlib.util.find_spec("ciw"):
        yield "fused priority on the tandem, jobs", "Ciw", fused_jobs(), ciw_jobs
    if importlib.util.find_spec("stable_baselines3"):
        from stable_baselines3.common.vec_env import DummyVecEnv

        dummy = batched(DummyVecEnv([partial(gym.make, FIG11)] * 64), 300)
        yield "make_sb3_vec_env, 64", "DummyVecEnv, 64", batched(baselines.make_sb3_vec_env(FIG11, 64)), dummy
    for name in ("Switch8", "Mesh"):
        yield f"decisions on {name}, one core", "scipy.optimize.milp", *decisions(f"CRW-{name}-v0")


def parallel_pairs(queues: int) -> gym.Env[Any, Any]:
    """Stations that each serve two queues."""
    network = Network(-np.eye(queues), np.repeat(np.eye(queues // 2), 2, axis=1), 0.3, service_rates=0.8)
    return gym.make("CRW-v0", network=network, actions="resource")


def growth() -> Iterator[tuple[str, Callable[[], Work]]]:
    for slots in (10**4, 10**5, 10**6):
        yield f"fused, 100 × {slots:,} slots", partial(fused, MuMaxWeight, gym.make(FIG11), slots)
    for n in (16, 256, 4_096):
        yield f"{n:,} environments", lambda n=n: batched(gym.make_vec(FIG11, n), 200)  # type: ignore[misc]
    for m in (10, 100, 1_000):
        yield f"one environment, {m:,} queues", partial(single, parallel_pairs(m), 2_000)
    for m in (10, 100, 1_000):
        yield (
            f"fused MaxWeight on one core, {m:,} queues",
            partial(fused, MaxWeight, parallel_pairs(m), 2_000_000 // m, 1),
        )


def peak_megabytes(prepare: Callable[[], Work]) -> float:
    tracemalloc.start()
    prepare()()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    print(f"{platform.machine()}, {cores()} of {os.cpu_count()} cores, Python {platform.python_version()}\n")
    rows = []
    for work, peer, *contestants in races():
        ours, theirs = rates(*contestants)
        rows.append([work, peer, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:,.1f}×"])
    print(as_markdown(Table("", ["work", "peer", "ours per second", "peer per second", "ratio"], rows, text_columns=2)))
    rows = [
        [work, f"{1e9 / rates(prepare(), rounds=3)[0]:,.1f}", f"{peak_megabytes(prepare):.2f}"]
        for work, prepare in growth()
    ]
    print(as_markdown(Table("", ["work", "ns per slot", "peak MB"], rows)))
