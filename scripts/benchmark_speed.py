"""Measure crw-gym beside its peers in one run, and how it scales. Prints Markdown tables.

It takes a few minutes. Rows whose peer is not installed (Ciw, Stable-Baselines3, an MDP package) are left out.
Name tables to get only those: peers, start, solver, variance, slotted, growth, shortcuts, resets, jobs.
In peers, growth and shortcuts, a text after a colon picks the rows that contain it, as in peers:Hospital.
"""

import compileall
import contextlib
import importlib.util
import io
import itertools
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import benchmark_solver
import benchmark_variance
import gymnasium as gym
import numpy as np
from scipy import optimize

import baselines
from baselines import MaxWeight, MuMaxWeight, Priority, Random, RulePolicy, evaluate
from baselines.environments import EnvLike, model_of
from baselines.evaluation.agent import Agent
from baselines.evaluation.rollout import Rollout
from baselines.infrastructure.parallel import cores
from baselines.infrastructure.table import Table, as_markdown
from baselines.policy import Policy
from crw_gym import Network
from crw_gym.env import shortcuts
from crw_gym.network.catalogue import CATALOGUE

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

Work = Callable[[], float]  # does some work, and returns the number of steps, slots, jobs or decisions in it
FIG11, TANDEM = "CRW-Fig11-v0", "CRW-Tandem-v0"
ROOT = Path(__file__).resolve().parent.parent
RELEASE = "50686a3"  # the commit of the first release


def rates(*works: Work, rounds: int = 7, clock: Callable[[], float] = time.perf_counter) -> list[float]:
    """The median work per second of each, after a round that warms up. They take turns, so noise affects all alike."""

    def rate(work: Work) -> float:
        began = clock()
        return work() / (clock() - began)

    return np.median([[rate(work) for work in works] for _ in range(rounds + 1)][1:], axis=0).tolist()


def single(env: gym.Env, steps: int = 20_000) -> Work:
    """Steps of one environment under random actions."""
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(min(steps, 1_000))]

    def work() -> float:
        for action in itertools.islice(itertools.cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return work


def batched(envs: "gym.vector.VectorEnv | VecEnv", steps: int = 2_000) -> Work:
    """Steps of a vector environment, Gymnasium's or SB3's, under random actions."""
    envs.reset()
    space = getattr(envs, "single_action_space", envs.action_space)
    assert isinstance(space, gym.spaces.Discrete)
    actions = np.random.default_rng(0).integers(space.n, size=(200, envs.num_envs))

    def work() -> float:
        for t in range(steps):
            envs.step(actions[t % 200])
        return steps * envs.num_envs

    return work


def predict_and_step(steps: int = 9_000) -> Work:
    agent = MuMaxWeight(env := gym.make(FIG11))

    def work() -> float:
        obs, _ = env.reset(seed=0)
        for _ in range(steps):
            obs = env.step(agent.predict(obs)[0])[0]
        return steps

    return work


def fused(policy: Callable[[EnvLike], Agent], env: EnvLike, slots: int, replications: int = 100) -> Work:
    """Slots of `evaluate`, for the agent that `policy` makes from the environment."""
    agent = policy(model := model_of(env))  # from a network or an id, each call would build the model anew
    return lambda: len(evaluate(agent, model, slots=slots, replications=replications).costs) * slots


def fused_jobs() -> Work:
    env = gym.make("CRW-Tandem-v0")
    return lambda: evaluate(Priority(env), env, slots=300_000).throughput * 300_000 * 100


def ciw_jobs() -> float:
    """Simulate the tandem in Ciw, and return the number of jobs that left it."""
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
    envs = gym.make_vec(env_id, 50)
    agent, network = MaxWeight(envs), CATALOGUE[env_id].network
    states, _ = envs.reset(seed=0)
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


def threshold(obs: np.ndarray) -> int:
    return 3 if obs[1] < 14 else 2


def scaled_hospital(times: int) -> Network:
    """The hospital on a larger scale, with its beds in use from the start."""
    network = CATALOGUE["CRW-Hospital-v0"].network
    arrivals = times * network.arrival_rates
    return network.replace(servers=times * network.servers, arrival_rates=arrivals, initial=(4.3 * arrivals).round())


def comparisons() -> Iterator[tuple[str, str, Work, Work]]:
    """The rows of the first table: a name for our work and for the peer's, and then the two."""
    cartpole = single(gym.make("CartPole-v1"))
    yield "Fig. 1.1, one environment", "CartPole-v1", single(gym.make(FIG11), 60_000), cartpole
    yield "Fig. 1.1, μ-MaxWeight's predict and step", "CartPole-v1", predict_and_step(), cartpole
    for n in (64, 1_024):
        ours, theirs = (batched(gym.make_vec(env_id, n)) for env_id in (FIG11, "CartPole-v1"))
        yield f"{n:,} environments", f"CartPole's native {n:,}", ours, theirs
    yield (
        "fused μ-MaxWeight on Fig. 1.1, all cores",
        "CartPole-v1",
        fused(MuMaxWeight, gym.make(FIG11), 400_000),
        cartpole,
    )
    slowest = fused(MuMaxWeight, gym.make("CRW-Reentrant21-v0"), 4_000_000, 10)
    yield "fused μ-MaxWeight on Reentrant21, all cores", "CartPole-v1", slowest, cartpole
    few, many = (fused(MaxWeight, parallel_pairs(m, "exclusive"), 2_000_000, 2) for m in (20, 1_000))
    yield "fused MaxWeight on 1,000 queues, exclusive events", "the same on 20", many, few
    downlink = CATALOGUE["CRW-Downlink4-v0"].network
    batches = {j: dict(enumerate(mode.chances)) for j, mode in enumerate(downlink.modes)}
    without_modes = downlink.replace(modes=None, batches=batches).at_load(downlink.load)
    seen, unseen = (fused(MuMaxWeight, network, 50_000, 10) for network in (downlink, without_modes))
    yield "fused μ-MaxWeight on Downlink4", "its queues without modes", seen, unseen
    for name in ("Hospital", "Bank13"):
        pooled = fused(MaxWeight, f"CRW-{name}-v0", 150_000, 10)
        yield f"fused MaxWeight on {name}, all cores", "CartPole-v1", pooled, cartpole
    small, large = (fused(MaxWeight, scaled_hospital(times), 200_000, 2) for times in (1, 100))
    yield "fused MaxWeight on Hospital with 100 times the beds and patients", "Hospital", large, small
    rule = fused(lambda env: RulePolicy(env, lambda x: [x[1] < 14, 1]), TANDEM, 100_000)
    yield "a RulePolicy on the tandem", "the rule as a function", rule, fused(lambda env: threshold, TANDEM, 1_000)
    if importlib.util.find_spec("ciw"):
        yield "fused priority on the tandem, jobs", "Ciw", fused_jobs(), ciw_jobs
    if importlib.util.find_spec("stable_baselines3"):
        from stable_baselines3.common.vec_env import DummyVecEnv

        dummy = batched(DummyVecEnv([partial(gym.make, FIG11)] * 64), 300)
        yield "make_sb3_vec_env, 64", "DummyVecEnv, 64", batched(baselines.make_sb3_vec_env(FIG11, 64)), dummy
    for name in ("Switch8", "Mesh"):
        yield f"decisions on {name}, one core", "scipy.optimize.milp", *decisions(f"CRW-{name}-v0")


def parallel_pairs(queues: int, events: str = "independent") -> gym.Env:
    """Stations that each serve two queues."""
    network = Network(-np.eye(queues), np.repeat(np.eye(queues // 2), 2, axis=1), 0.3, service_rates=0.8, events=events)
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


def peers(only: str = "") -> Table:
    rows = []
    for work, peer, *works in (row for row in comparisons() if only in row[0]):
        ours, theirs = rates(*works, rounds=5)
        rows.append([work, peer, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:,.{2 if ours < theirs else 1}f}×"])
    return Table("", ["work", "peer", "ours per second", "peer per second", "ratio"], rows, text_columns=2)


def first_runs(tree: Path) -> list[float]:
    """The seconds of the README's example in a new process on this source tree, with an empty cache and a full one."""
    readme = (ROOT / "README.md").read_text("utf-8")
    example = next(code for code in re.findall(r"```python\n(.*?)```", readme, re.S) if "env.step" in code)
    for package in ("crw_gym", "baselines"):
        compileall.compile_dir(tree / package, quiet=2)  # as installing it would
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            began, environment = time.perf_counter(), os.environ | {"CRW_GYM_CACHE": cache}
            subprocess.run([sys.executable, "-c", example], cwd=tree, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    return seconds


def start() -> Table:
    """The first run, and that of the first release if git has it. The two take turns, and the best of two counts."""
    with tempfile.TemporaryDirectory() as folder:
        trees = {"this version": ROOT}
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            command = ["git", "archive", "--format=zip", RELEASE, "crw_gym", "baselines"]
            archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
            zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
            trees["the first release"] = Path(folder)
        seconds = np.min([[first_runs(tree) for tree in trees.values()] for _ in range(2)], axis=0)
    rows = [
        [name, f"{empty:.1f} s", f"{full:.1f} s", f"{empty / seconds[-1, 0]:.2f}" if len(trees) > 1 else ""]
        for name, (empty, full) in zip(trees, seconds, strict=True)
    ]
    return Table("", ["the README's example", "empty cache", "second run", "first run over the release's"], rows)


def resets() -> Table:
    """A new load at a reset, against a new environment at that load. No load comes up twice."""
    rows, loads = [], (0.3 + k * 1e-5 for k in itertools.count())
    for name in ("Fig11", "CrissCrossBM", "LoadBalancer", "Reentrant6", "CallCentre"):
        env = gym.make(env_id := f"CRW-{name}-v0")
        changed, made = rates(
            lambda: len([env.reset(options={"load": next(loads)}) for _ in range(20)]),  # noqa: B023
            lambda: len([gym.make(env_id, load=next(loads)).reset() for _ in range(5)]),
        )
        rows.append([name, f"{1e3 / changed:.1f}", f"{1e3 / made:.1f}", f"{changed / made:.1f}×"])
    return Table("", ["network", "ms for a reset", "ms for gym.make", "ratio"], rows)


def solver() -> Table:
    race = benchmark_solver.race()
    rows = []
    if race:
        times = f"{race.ours:.2f}", f"{race.theirs:.1f}", f"{race.theirs / race.ours:,.0f}×"
        rows.append([f"{race.states:,} states of CrissCrossBH", benchmark_solver.FASTEST, *times])
    return Table("", ["solving", "peer", "our seconds", "its seconds", "ratio"], rows, text_columns=2)


def slotted() -> Table:
    """`steady_state` of μ-MaxWeight to 0.2%, in CPU time, beside CartPole just before and after it."""
    rows, cartpole = [], partial(rates, single(gym.make("CartPole-v1")), rounds=2, clock=time.process_time)
    for name in benchmark_variance.SLOTTED:
        (before,), (seconds, ratio), (after,) = cartpole(), benchmark_variance.slotted_run(name), cartpole()
        rows.append([name, f"{seconds:.1f}", f"{seconds * (before + after) / 2e6:.2f}", f"{ratio:,.0f}"])
    return Table("", ["network", "CPU seconds", "millions of CartPole steps", "variance divided by"], rows)


def variance() -> Table:
    rows = [[name, f"{ratio:,.0f}"] for name, ratio, _ in benchmark_variance.variance_rows()]
    notes = [f"A Python function on the tandem reaches 0.2% in {benchmark_variance.function_slots():,} slots."]
    return Table("", ["network", "variance divided by"], rows, notes)


def scaling(only: str = "") -> Table:
    rows = [
        [work, f"{1e9 / rates(prepare(), rounds=3)[0]:,.1f}", f"{peak_megabytes(prepare):.2f}"]
        for work, prepare in growth()
        if only in work
    ]
    return Table("", ["work", "ns per slot", "peak MB"], rows)


def rollout(policy: Callable[[EnvLike], Policy], env: EnvLike, slots: int) -> Work:
    """One replication, which each round takes further."""
    agent = policy(env)
    run = Rollout(agent, agent.env_model, [0])
    return lambda: len(run.run(slots).cost) * slots


def shortcut_cases() -> Iterator[tuple[shortcuts.Shortcut, str, Callable[[], Work]]]:
    """Each shortcut that is meant to save time, with work to which it applies."""
    yield shortcuts.STEP_CACHE, "Fig11, one environment", lambda: single(gym.make(FIG11))
    yield shortcuts.STEP_CACHE, "Fig11, 64 environments", lambda: batched(gym.make_vec(FIG11, 64))
    yield shortcuts.STEP_CACHE, "Fig11, 1,024 environments", lambda: batched(gym.make_vec(FIG11, 1_024), 200)
    for shortcut, policy, name, slots in [
        (shortcuts.TRANSITION_CACHE, MuMaxWeight, "Fig11", 500_000),
        (shortcuts.TRANSITION_CACHE, MuMaxWeight, "Tandem", 1_000_000),
        (shortcuts.IDLE_EVENTS, MuMaxWeight, "CallCentre", 100_000),
        (shortcuts.IDLE_EVENTS, Random, "Reentrant21", 200_000),
        (shortcuts.EVENT_SKIPPING, Priority, "Reentrant21", 300_000),
        (shortcuts.EVENT_SKIPPING, MuMaxWeight, "Reentrant6", 500_000),
        (shortcuts.EVENT_SKIPPING, MuMaxWeight, "Reentrant21", 300_000),
        (shortcuts.EAGER_DECISIONS, MaxWeight, "Reentrant6", 1_000_000),
        (shortcuts.EAGER_DECISIONS, MuMaxWeight, "Reentrant6", 1_000_000),
        (shortcuts.EAGER_DECISIONS, MaxWeight, "Reentrant21", 1_000_000),
        (shortcuts.EAGER_DECISIONS, MuMaxWeight, "Reentrant21", 1_000_000),
    ]:
        yield shortcut, f"{policy.__name__} on {name}", partial(rollout, policy, f"CRW-{name}-v0", slots)


def shortcut_gains(only: str = "") -> Table:
    """CPU time with each shortcut, and with that one alone switched off."""
    rows = []
    for shortcut, work, prepare in (row for row in shortcut_cases() if only in f"{row[0].name}: {row[1]}"):
        with shortcuts.switched_off(shortcut):
            without = prepare()
        fast, slow = rates(prepare(), without, clock=time.process_time)
        rows.append([shortcut.name, work, f"{1e9 / fast:,.1f}", f"{1e9 / slow:,.1f}", f"{fast / slow:.1f}×"])
    return Table("", ["shortcut", "work", "ns per slot", "without it", "gain"], rows, text_columns=2)


def timed(measure: Callable[..., object], name: str, slots: int) -> Work:
    """Slots of `evaluate` or `job_times` under μ-MaxWeight. Those in which the last jobs leave are not counted."""
    agent = MuMaxWeight(f"CRW-{name}-v0")

    def work() -> float:
        measure(agent, agent.env_model, slots=slots, replications=20, warmup=slots // 10)
        return 22 * slots

    return work


def job_times_speed() -> Table:
    """CPU time of `job_times`, and of `evaluate` on the same slots."""
    lengths = dict.fromkeys(["Fig11", "Tandem", "CrissCrossBH", "ForkJoin", "Reentrant6", "Reentrant21"], 200_000)
    lengths |= dict.fromkeys(["Downlink4", "CallCentre", "Bank2", "Hospital"], 20_000)
    rows = []
    for name, slots in lengths.items():
        works = (timed(measure, name, slots) for measure in (baselines.job_times, evaluate))
        ours, plain = rates(*works, rounds=3, clock=time.process_time)
        rows.append([name, f"{slots:,}", f"{1e9 / ours:,.0f}", f"{1e9 / plain:,.0f}", f"{ours / plain:.2f}×"])
    return Table("", ["network", "slots", "ns per slot of job_times", "of evaluate", "ratio of speeds"], rows)


if __name__ == "__main__":
    print(f"{platform.machine()}, {cores()} of {os.cpu_count()} cores, Python {platform.python_version()}\n")
    tables: dict[str, Callable[..., Table]]
    tables = {"peers": peers, "start": start, "solver": solver, "variance": variance, "growth": scaling}
    tables |= {"shortcuts": shortcut_gains, "resets": resets, "slotted": slotted, "jobs": job_times_speed}
    for name in sys.argv[1:] or tables:
        table, *only = name.split(":", 1)
        if table not in tables or (only and table not in ("peers", "growth", "shortcuts")):
            sys.exit(f"There is no table {name!r}.\n\n{__doc__}")
        print(as_markdown(tables[table](*only)), flush=True)
