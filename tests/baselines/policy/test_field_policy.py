"""Field policies against brute force, a MILP solver and the paper's formulas."""

import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from baselines import FieldPolicy, HMaxWeight, MaxWeight, MuMaxWeight
from crw_gym import Network

H = np.array([[2.0, 1], [1, 3]])
TANDEM_H0 = [
    ("linear", lambda y: y @ [1, 3]),
    ("quadratic", lambda y: (y**2) @ [1, 3] / 2),
    ("fluid", lambda y: (y.sum() ** 2 + 0.2 * y[1] ** 2) / 2),
    (H, lambda y: y @ H @ y / 2),
    (np.cos, lambda y: np.sin(y).sum()),
]


@given(plain.networks(), st.sampled_from(plain.LAWS), st.integers(0, 999))
def test_decisions_and_ties_match_brute_force(network, law, seed):
    env, random = plain.make(network, law=law), np.random.default_rng(seed)
    weights = random.integers(0, 3, network.num_queues)
    idle, serve, at_random = (MaxWeight(env, weights, ties=ties) for ties in ("idle", "serve", "random"))
    for x in random.integers(0, 3, (8, network.num_queues)):
        best = plain.minimisers(network, law, x, weights * x)
        assert np.array_equal(idle.control(x), best[0])
        assert np.array_equal(env.unwrapped.controls[idle.predict(x)[0]], best[0])
        assert np.array_equal(serve.control(x), best[best.sum(axis=1).argmax()])
        assert np.array_equal(np.unique(at_random.control([x] * 1_000), axis=0), np.unique(best, axis=0))


def test_random_ties_are_uniform_and_seeded():
    env, batch = gym.make("CRW-Switch4-v0"), np.ones((12_000, 16))
    first, again, other = (MaxWeight(env, ties="random", seed=seed).predict(batch)[0] for seed in (1, 1, 2))
    counts = np.unique(first, return_counts=True)[1]
    assert (len(counts), counts.min() > 420, counts.max() < 580) == (24, True, True)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("ties", ["idle", "serve"])
def test_a_long_table_keeps_the_order_of_ties(ties):
    env = gym.make("CRW-Mesh-v0")
    network, controls, agent = env.unwrapped.network, env.unwrapped.controls, MaxWeight(env, ties=ties)
    for x in np.random.default_rng(0).integers(0, 3, (100, 16)):
        drifts = np.where(
            (controls @ np.maximum(-network.B, 0).T <= x).all(axis=1), controls @ (x @ plain.mean_B(network)), 9
        )
        best = controls[drifts <= drifts.min() + 1e-11]
        assert np.array_equal(agent.control(x), best[0 if ties == "idle" else best.sum(axis=1).argmax()])


def large_network(shape, random):
    """A network of 60 activities, which has too many controls to list."""
    size, source = 60, random.integers(30, size=60)
    B, C = np.zeros((30, size)), np.zeros((30, size))
    B[random.integers(30, size=size), range(size)] = random.random(size) < 0.7
    B[source, range(size)] = -1
    if shape == "bipartite":
        C[source % 15, range(size)] = C[15 + random.integers(15, size=size), range(size)] = 1
    elif shape == "servers":
        B = -np.eye(30)[:, source % 12]
        C[random.integers(12, size=size), range(size)] = 1
    else:
        for _ in range(2):
            C[(np.arange(size) // 2 + random.integers(5, size=size)) % 30, range(size)] = 1
    return Network(B, C, 0, service_rates=random.choice([0.5, 1, 1], size))


@pytest.mark.slow
@settings(max_examples=24)
@given(st.sampled_from(["bipartite", "servers", "banded"]), st.sampled_from(plain.LAWS), st.integers(0, 2**32))
def test_the_minimum_is_exact_where_controls_cannot_be_listed(shape, law, seed):
    random = np.random.default_rng(seed)
    network = large_network(shape, random)
    env, x, mu = plain.make(network, law=law, actions="scores"), random.integers(0, 3, 30), random.integers(0, 6, 30)
    takes = np.maximum(-network.B, 0)
    needs = {
        "buffered": takes,
        "reflected": 0 * takes,
        "constrained": np.where(network.service_rates == 1, -network.B, takes),
    }
    rows, limits = np.vstack([network.C, needs[law]]), np.concatenate([np.ones(30), x])
    drifts = mu @ plain.mean_B(network)
    for ties, tie_break in [("idle", 1e-3), ("serve", -1e-3), ("random", 0)]:
        u = FieldPolicy(env, lambda _: mu, ties=ties).control(x)
        best = optimize.milp(
            drifts + tie_break,
            constraints=(rows, -np.inf, limits),
            integrality=1,
            bounds=(0, 1),
            options={"mip_rel_gap": 0},
        )
        assert (rows @ u <= limits).all()
        assert (drifts + tie_break) @ u == pytest.approx(best.fun, abs=1e-6)


def test_a_large_switch_matches_scipys_assignment():
    agent, states = MaxWeight("CRW-Switch8-v0"), np.random.default_rng(0).integers(0, 9, (200, 8, 8))
    served = (agent.control(states.reshape(-1, 64)) * states.reshape(-1, 64)).sum(axis=1)
    assert served.tolist() == [x[optimize.linear_sum_assignment(x, maximize=True)].sum() for x in states]


@pytest.mark.parametrize(("h0", "value"), TANDEM_H0)
@pytest.mark.parametrize(
    ("perturbation", "tilde"),
    [("exp", lambda x: x + 3 * (np.exp(-x / 3) - 1)), ("log", lambda x: x * np.log(1 + x / 3))],
)
def test_h_maxweight_is_the_gradient_of_the_perturbed_function(h0, value, perturbation, tilde):
    agent = HMaxWeight("CRW-Tandem-v0", perturbation, 3, h0)
    for x in np.array([[0, 4], [1, 1], [7.5, 0.25], [140, 2]]):
        gradient = [(value(tilde(x + step)) - value(tilde(x - step))) / 2e-6 for step in 1e-6 * np.eye(2)]
        assert agent.field(x) == pytest.approx(gradient, rel=1e-5, abs=1e-6)


@given(st.integers(0, 700), st.integers(0, 700), st.floats(0.1, 30))
def test_the_tandems_fields_are_those_of_section_5(x1, x2, theta):
    d1, d2, x = 1 / (10 - 9), (3 - 1) / 10, np.array([x1, x2])
    y = x + theta * (np.exp(-x / theta) - 1)
    slope = np.array([d1 * y.sum(), d1 * y.sum() + d2 * y[1]])
    h, mu = HMaxWeight("CRW-Tandem-v0", theta=theta, h0="fluid"), MuMaxWeight("CRW-Tandem-v0", theta, "fluid")
    assert h.field(x) == pytest.approx(slope * (1 - np.exp(-x / theta)))
    assert mu.field(x) == pytest.approx(slope * (1 - np.exp(-x / (theta * (1 + x[::-1])))))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda env: MuMaxWeight(env, theta=0), "theta.*got 0"),
        (lambda env: HMaxWeight(env, theta=np.nan), "got nan"),
        (lambda env: HMaxWeight(env, "expo"), "Did you mean 'exp'"),
        (lambda env: MaxWeight(env, ties="serv"), "Did you mean 'serve'"),
        (lambda env: MaxWeight(env, [1, 2]), r"shape \(2,\)"),
        (lambda env: MuMaxWeight(env, -1, "fluid"), "theta.*got -1"),
        (lambda env: MuMaxWeight(env, h0=np.tri(5)), "symmetric"),
        (lambda env: MaxWeight(env).predict([0.5] * 5), "0.5"),
        (lambda env: FieldPolicy(env, lambda x: x[:2]).predict([1] * 5), "5 finite numbers"),
        (lambda env: FieldPolicy(env, lambda x: x * np.nan).predict([1] * 5), "nan"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make(gym.make("CRW-Fig11-v0"))


@pytest.mark.parametrize("actions", ["index", "resource", "scores"])
def test_a_policy_acts_in_each_encoding_singly_in_batches_and_after_pickling(actions):
    env = gym.make("CRW-Fig11-v0", actions=actions, arrival_rates=0)
    agent, states = FieldPolicy(env, np.sqrt), np.random.default_rng(0).integers(0, 4, (20, 5))
    batch, state = agent.predict(states)
    unpickled = pickle.loads(pickle.dumps(agent))
    assert state is None
    for x, action in zip(states, batch, strict=True):
        env.reset(options={"initial_state": x})
        assert env.action_space.contains(unpickled.predict(x)[0])
        assert np.array_equal(unpickled.predict(x)[0], action)
        assert np.array_equal(env.step(action)[0], x + env.unwrapped.network.B @ agent.control(x))
