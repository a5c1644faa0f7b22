"""The best control over pools is a function of the state, however the solver came to that state."""

import itertools

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import MaxWeight
from crw_gym import Network
from crw_gym.controls.table import list_controls


def by_longest_paths(skills, gains, packets, servers):
    """Successive longest paths from the classes to the pools. Sweeps in the order of `skills` decide among ties."""
    u, packets, servers = [0] * len(skills), list(packets), list(servers)
    while True:
        at_class = {i: (0, []) for i, waiting in enumerate(packets) if waiting}  # the gain of a path, and its steps
        at_pool, unreached = {}, (-np.inf, [])
        for _, (j, (i, r)) in itertools.product(servers + packets, enumerate(skills)):
            (to_class, class_path), (to_pool, pool_path) = at_class.get(i, unreached), at_pool.get(r, unreached)
            if gains[j] > 0 and to_class + gains[j] > to_pool:
                at_pool[r] = to_class + gains[j], [*class_path, (j, 1)]
            elif u[j] and to_pool - gains[j] > to_class:
                at_class[i] = to_pool - gains[j], [*pool_path, (j, -1)]
        ends = [at_pool.get(r, unreached) for _, r in skills if servers[r]]
        gain, path = max(ends, key=lambda end: end[0], default=unreached)
        if gain <= 0:
            return u
        i, r = skills[path[0][0]][0], skills[path[-1][0]][1]
        moved = min(packets[i], servers[r], *(u[j] for j, step in path if step < 0))
        packets[i], servers[r] = packets[i] - moved, servers[r] - moved
        for j, step in path:
            u[j] += step * moved


def pools(random, rates):
    """Four pools, of which each can serve two or three of four classes, with rates from this list."""
    skills = [(i, r) for r in range(4) for i in (r, (r + 1) % 4, (r + 2) % 4)[: random.integers(2, 4)]]
    classes, resources = np.eye(4)[np.array(skills).T].transpose(0, 2, 1)
    service_rates, servers = random.choice(rates, len(skills)), random.integers(16, 25, 4)
    return skills, Network(-classes, resources, 0, service_rates=service_rates, servers=servers)


def random_walk(random, length):
    """States that differ by one packet, or by a few."""
    steps = np.eye(4, dtype=int)[random.integers(4, size=length)] * random.choice([-1, 1, 5], (length, 1))
    return abs((random.integers(80, size=4) + steps.cumsum(axis=0)) % 80 - 40)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_ties_go_as_successive_longest_paths_break_them(seed):
    """With equal rates, ties abound."""
    random = np.random.default_rng(seed)
    skills, network = pools(random, [0.5])
    states = random_walk(random, 15)
    controls = MaxWeight(plain.make(network, actions="resource")).control(states)
    for x, u in zip(states, controls, strict=True):
        assert u.tolist() == by_longest_paths(skills, [x[i] for i, _ in skills], x, network.servers)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([np.arange(1, 4) / 4, np.arange(1, 1024) / 1024]))
def test_the_control_is_best_and_does_not_depend_on_earlier_states(seed, rates):
    random = np.random.default_rng(seed)
    skills, network = pools(random, rates)
    policy, states = MaxWeight(plain.make(network, actions="resource")), random_walk(random, 300)
    controls, order = policy.control(states), random.permutation(len(states))
    assert (policy.control(states[order]) == controls[order]).all()
    for x, u in zip(states[::60], controls[::60], strict=True):
        gains = x @ -network.B * network.service_rates
        assert gains @ u == gains @ by_longest_paths(skills, gains, x, network.servers)


@pytest.mark.parametrize(("limit", "listed"), [(39, False), (40, True)])
def test_the_limit_on_listed_controls_is_exact(limit, listed):
    network = Network(-np.eye(2), np.eye(2), 0, servers=[4, 7])
    assert (list_controls(network.sparse_C, network.servers, range(2), limit) is not None) == listed
