"""The policies on networks with modes, durations, pools, buffers and prices."""

import itertools
import math

import gymnasium as gym
import numpy as np
import plain
import plain_extended as reference
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from baselines import (
    CMu,
    FieldPolicy,
    LongestQueue,
    MaxWeight,
    MuMaxWeight,
    PerturbedMaxWeight,
    Priority,
    Random,
    evaluate,
)
from crw_gym import Network

FILES = plain.ROOT / "tests/networks"


def completions(network, world):
    """Per slot and server, under the observed modes."""
    hidden = [range(len(mode.states)) if not mode.observed else [None] for mode in network.modes]
    total = 0
    for states in itertools.product(*hidden):
        chance = math.prod(mode.chances[s] for mode, s in zip(network.modes, states, strict=True) if s is not None)
        values = [
            v if s is None else int(mode.lengths[:s].sum()) if mode.kind == "cycle" else s
            for mode, v, s in zip(network.modes, world.modes, states, strict=True)
        ]
        there = world._replace(modes=values)
        sizes = [sum(map(math.prod, reference.now(network, there, t.batch).items())) for t in network.service_timings]
        total += chance * np.multiply([reference.now(network, there, t.rate) for t in network.service_timings], sizes)
    return total / network.event_rate


@given(reference.networks(), st.integers(0, 999))
def test_a_field_policy_minimises_drift_plus_penalty(network, seed):
    env, random = plain.make(network), np.random.default_rng(seed)
    obs, _ = env.reset(seed=seed)
    effects, every = network.B.astype(float), reference.controls(network)
    for j, shares in network.routing.items():
        effects[:, j] += [shares.get(i, 0) for i in range(network.num_queues)]
    for _ in range(5):
        for _ in range(20):
            obs = env.step(random.integers(env.action_space.n))[0]
        world, mu = (
            reference.read_state(env, env.unwrapped.engine.rows.x[0]),
            random.integers(-3, 6, network.num_queues),
        )
        drifts = (mu @ effects + 0.5 * network.activity_costs) * completions(network, world)
        allowed = every[[reference.admissible(network, world.lengths, u, world) for u in every]]
        busy = allowed @ network.C[~network.idle].sum(axis=0)
        u = FieldPolicy(env, lambda _, mu=mu: mu, penalty=0.5).control(obs)
        assert u.tolist() in allowed.tolist()
        assert drifts @ u == pytest.approx((allowed[busy == busy.max()] @ drifts).min(), abs=1e-9)
        assert all(
            policy(env).control(obs).tolist() in allowed.tolist() for policy in (Priority, CMu, LongestQueue, Random)
        )


def test_gains_that_are_all_but_tied_still_fill_the_pools():
    """Random ties nudge equal gains apart by about the tolerance. Here each ward takes every class."""
    B, C = np.tile(-np.eye(6), 5), np.repeat(np.eye(5), 6, axis=1)
    env = plain.make(Network(B, C, 0, servers=7), actions="resource")
    states = np.random.default_rng(0).integers(0, 12, (20_000, 6))
    controls = FieldPolicy(env, np.ones_like, ties="random").control(states)
    assert controls.sum(axis=1).tolist() == np.minimum(states.sum(axis=1), 35).tolist()


@settings(max_examples=30)
@given(st.sampled_from(["skills", "joins"]), st.sampled_from(plain.LAWS), st.integers(0, 2**32))
def test_the_best_control_over_pools_matches_milp(shape, law, seed):
    random = np.random.default_rng(seed)
    size, most = (24, 60) if shape == "skills" else (7, 9)
    B, C = np.zeros((6, size)), np.zeros((5, size))
    if shape == "joins":
        B[random.integers(6, size=size), range(size)] = random.choice([-2, -1, 1], size)
        C[random.integers(5, size=size), range(size)] = random.random(size) < 0.5
    B[random.integers(6, size=size), range(size)], C[random.integers(5, size=size), range(size)] = -1, 1
    capacity = np.where(random.random(6) < 0.5, most, np.inf)
    network = Network(
        B,
        C,
        0,
        service_rates=random.choice([0.25, 0.5, 1], size),
        servers=random.integers(2, most, 5),
        capacity=capacity,
    )
    x, mu = random.integers(0, most, 6), random.integers(0, 9, 6)
    A, b = reference.limits(network, x)
    A[5:11] = {"buffered": A[5:11], "reflected": 0, "constrained": np.where(network.service_rates == 1, -B, A[5:11])}[
        law
    ]
    drifts, agent = (
        mu @ B * network.service_rates,
        FieldPolicy(plain.make(network, law=law, actions="resource"), lambda _: mu),
    )
    best = optimize.milp(drifts + 1e-4, constraints=(A, -np.inf, b), integrality=1, options={"mip_rel_gap": 0})
    assert (A @ agent.control(x) <= b).all()
    assert (drifts + 1e-4) @ agent.control(x) == pytest.approx(best.fun, abs=1e-6)


@settings(max_examples=25)
@given(reference.networks(), st.sampled_from([MuMaxWeight, CMu]), st.sampled_from(["index", "auto", "scores"]))
def test_single_vector_and_fused_runs_are_identical(network, policy, actions):
    env = plain.make(network, actions=actions)
    fused, batched = (evaluate(a, env, slots=300, replications=2) for a in (policy(env), plain.Unfused(policy(env))))
    assert fused.costs.tolist() == batched.costs.tolist()
    assert fused.costs[0] == plain.by_hand(policy(env), env, fused.seeds[0], 300)[0]
    assert (fused.throughput, *fused.mean_queues) == pytest.approx((batched.throughput, *batched.mean_queues))


def test_cmu_is_opportunistic():
    agent = CMu(FILES / "channels.yaml")
    assert agent.control([[3, 3, 1, 0], [3, 3, 1, 2], [3, 3, 0, 1]]).tolist() == [[1, 0], [0, 1], [0, 1]]


def test_only_perturbed_maxweight_makes_stock():
    path = FILES / "make_to_stock.yaml"
    assert MaxWeight(path).control([0, 4]).tolist() == [0, 0]
    assert PerturbedMaxWeight(path, [3, 0]).control([[2, 0], [3, 0], [3, 1]]).tolist() == [[1, 0], [0, 0], [0, 1]]
    assert PerturbedMaxWeight(path).field([0, 0]).tolist() == [-5, 0]


def test_the_penalty_sets_the_threshold_of_admission():
    for penalty, last in [(1, 10), (0.5, 5)]:
        controls = MaxWeight(FILES / "admission.yaml", penalty=penalty).control([[last], [last + 1]])
        assert controls[:, :2].tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("obs", "words"), [([1, 1], "2 observed modes"), ([1, 1, 2, 0], r"below \[2, 3\]"), ([1, 1, 0.5, 0], "index")]
)
def test_an_impossible_observation_is_refused(obs, words):
    with pytest.raises(ValueError, match=words):
        MaxWeight(FILES / "channels.yaml").predict(np.array(obs))


def run(network, **keywords):
    env = gym.make("CRW-v0", network=network)
    return evaluate(Priority(env), env, **{"slots": 200_000, "warmup": 5_000, "replications": 12} | keywords)


@pytest.mark.parametrize(
    ("capacity", "patience", "shape"),
    [(8, 0, {}), (8, 0, {"stages": 3}), (8, 0, {"mix": {0: {1.5: 0.5, 0.5: 0.5}}}), (None, 0, {}), (30, 0.5, {})],
    ids=["B", "B, Erlang", "B, mixed", "C", "A"],
)
def test_erlangs_formulas(capacity, patience, shape):
    """The loss formula holds for any service time with the same mean."""
    lengths = np.arange(1 + (capacity or 300))
    mass = np.cumprod([1, *6 / (np.minimum(lengths, 8) + patience * np.maximum(lengths - 8, 0))[1:]])
    mass /= mass.sum()
    losses = 6 * mass[-1] + patience * mass @ np.maximum(lengths - 8, 0)
    limits = {"capacity": capacity, "abandonment": patience, "loss_cost": 5 * bool(capacity)}
    assert plain.agrees(
        run(Network([[-1]], [[1]], 6, events="exclusive", servers=8, **limits, **shape)), mass @ lengths + 5 * losses
    )


def test_a_blocking_tandem_with_impatient_customers_has_the_cost_of_its_chain():
    states, rates = list(np.ndindex(7, 3)), np.zeros((21, 21))
    for a, b in states:
        cutting = a > 0 and b < 2
        moves = {(a + 1, b): 1.2, (a - 1, b + 1): 1.5 * cutting, (a - 1, b): 0.3 * (a - cutting), (a, b - 1): 1}
        for target in moves.keys() & set(states):
            rates[states.index((a, b)), states.index(target)] = moves[target]
    mass = np.linalg.lstsq(np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(21)]), np.eye(22)[-1])[0]
    tandem = Network(
        [[-1, 0], [1, -1]],
        np.eye(2),
        [1.2, 0],
        service_rates=[1.5, 1],
        events="exclusive",
        capacity=[6, 2],
        abandonment=[0.3, 0],
    )
    assert plain.agrees(run(tandem), mass @ np.sum(states, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Erlang", "hyperexponential"])
def test_a_tandem_agrees_with_ciw(kind):
    ciw = pytest.importorskip("ciw")
    if kind == "Erlang":
        shape, times = {"stages": 3}, [ciw.dists.Gamma(3, 1 / (3 * rate)) for rate in (2, 1.6)]
    else:
        shape = {"mix": dict.fromkeys((0, 1), {1.8: 0.5, 0.2: 0.5})}  # noqa: RUF024
        times = [
            ciw.dists.MixtureDistribution([ciw.dists.Exponential(rate / k) for k in (1.8, 0.2)], [0.5, 0.5])
            for rate in (2, 1.6)
        ]
    line = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.8), None],
        number_of_servers=[1, 1],
        routing=[[0.0, 1.0], [0.0, 0.0]],
        service_distributions=times,
    )
    ciw.seed(0)
    (simulation := ciw.Simulation(line)).simulate_until_max_time(30_000)
    stays = (
        np.bincount(
            *zip(
                *((int(r.arrival_date // 1_000), r.exit_date - r.arrival_date) for r in simulation.get_all_records()),
                strict=True,
            )
        )
        / 1_000
    )
    tandem = Network([[-1, 0], [1, -1]], np.eye(2), [0.8, 0], service_rates=[2, 1.6], events="exclusive", **shape)
    assert plain.agrees(run(tandem, slots=600_000), stays.mean(), 2 * stays.std() / 30**0.5)


def test_a_policy_reads_the_right_mode_on_a_network_with_another_hidden_one():
    network = gym.make("CRW-v0", network=FILES / "fading.yaml").unwrapped.network
    hidden = {"weather": {"draw": {"good": 0.5, "bad": 0.5}, "observed": False}, "sky": network.modes[0].argument}
    other, agent = network.replace(modes=hidden), MaxWeight(network)
    runs = [evaluate(a, other, slots=500, replications=2).costs.tolist() for a in (agent, MaxWeight(other))]
    assert runs[0] == runs[1]


def test_the_field_takes_an_observation_with_held_servers():
    agent = MaxWeight(Network([[-1]], [[1]], 0.2, service_rates=0.5, servers=2, preemptive=False), weights=2)
    assert agent.field([[3, 2], [1.5, 1], [0, 0]]).tolist() == [[6], [3], [0]]
