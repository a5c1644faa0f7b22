"""The fluid value function against closed forms and a plain linear program, and the policies that are built on it."""

import json
import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from baselines import HMaxWeight, MuMaxWeight, evaluate, load_agent, steady_state
from baselines.benchmark.fingerprint import fingerprint
from baselines.environments import model_for, model_of
from baselines.policy import NotApplicable
from baselines.policy.conditions import non_negative
from baselines.policy.fluid import value
from baselines.policy.fluid.model import fluid_model
from crw_gym import Network, random_network

CRISS_CROSS = "CRW-CrissCrossBH-v0"
ONE_MORE_RESOURCE = {"resource_names": ["desk", "room"], "idle": True, "preemptive": True}
PARALLEL = random_network("parallel", 5, seed=100)  # servers that share work are a known limit of the method
TANDEM = model_of("CRW-Tandem-v0").network


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def network_of(name):
    if isinstance(name, Network):
        return name
    return model_of(f"CRW-{name}-v0" if name[0].isupper() else plain.ROOT / f"tests/networks/{name}.yaml").network


def plain_value(network, x, horizon, steps=300):
    """J(x) and its gradient, from equal time steps. The variables are each step's servers and its final lengths."""
    B, alpha, dt = network.mean_B * network.event_rate, network.mean_arrivals * network.event_rate, horizon / steps
    m, every, forced = len(x), sparse.eye_array(steps), list(network.dispatchers)
    moves = sparse.kron(every - sparse.eye_array(steps, k=-1), np.eye(m))
    result = optimize.linprog(
        np.append(np.zeros(steps * B.shape[1]), np.tile(dt * network.holding_weights, steps)),
        sparse.hstack([sparse.kron(every, network.C), sparse.csr_array((steps * len(network.C), steps * m))]),
        np.tile(network.servers, steps),
        sparse.block_array([[sparse.kron(every, -dt * B), moves], [sparse.kron(every, network.C[forced]), None]]),
        np.concatenate([x + dt * alpha, np.tile(dt * alpha, steps - 1), np.ones(steps * len(forced))]),
    )
    assert result.x[-m:].max() < 1e-6  # the horizon was long enough
    return result.fun + dt / 2 * network.holding_weights @ x, result.eqlin.marginals[
        :m
    ] + dt / 2 * network.holding_weights


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@settings(max_examples=12)
@given(st.floats(0.05, 0.98), st.floats(1, 3), st.floats(1, 5), st.floats(0.01, 0.99), st.sampled_from([1e-4, 1, 1e4]))
def test_the_program_gives_the_tandems_closed_form(load, nu1, c2, x1, unit):
    network = TANDEM.replace(arrival_rates=[load * unit, 0], service_rates=[nu1 * unit, unit], costs=[1, c2])
    d1, d2, x2 = 1 / (1 - load) / unit, (c2 - 1) / unit, 1 - x1
    cost, gradient = fluid_model(network).solve(np.array([x1, x2]))
    assert cost == pytest.approx((d1 + d2 * x2**2) / 2, rel=0.005)
    assert gradient == pytest.approx([d1, d1 + d2 * x2], rel=0.04)


def test_the_general_method_gives_the_tandems_closed_form():
    slopes = value.fluid_slopes(TANDEM)
    for y in np.random.default_rng(1).uniform(0, 50, (50, 2)):
        assert value.gradient(slopes, y) == pytest.approx([y.sum(), y.sum() + 0.2 * y[1]], rel=0.05)


@pytest.mark.slow
def test_a_tandem_whose_first_server_is_the_bottleneck_gets_the_general_method():
    # With equal costs, and the second queue empty, only the first queue counts: J = x1² / 2 (ν1 - α).
    agent = MuMaxWeight(TANDEM.replace(service_rates=[9.5, 20], costs=1), h0="fluid")
    assert agent.gradient(np.array([3.0, 0]))[0] == pytest.approx(3 / 0.5, rel=0.03)


@pytest.mark.parametrize(
    "name",
    [
        "CrissCrossBH",
        *map(slow, ["Fig11Weighted", "NModel", "RybkoStolyar", "Reentrant6", "LoadBalancer", "CallCentre"]),
        *map(slow, ["pool", "groups", "bursty", "shortest_queue", "no_preemption", "waiting_only", "worsening"]),
        *map(slow, [random_network("reentrant", 5, seed=100), PARALLEL]),
    ],
)
def test_h0_agrees_with_a_finely_discretised_program(name):
    network = network_of(name)
    agent, model = MuMaxWeight(network, h0="fluid"), fluid_model(network)
    for x in np.random.default_rng(1).uniform(0.2, 10, (3, network.num_queues)):
        cost, gradient = plain_value(network, x, 1.5 * model.draining_time(x))
        assert x.sum() ** 2 * model.solve(x / x.sum())[0] == pytest.approx(cost, rel=0.005)
        assert agent.gradient(x) @ x / 2 == pytest.approx(cost, rel=0.04)
        assert distance(agent.gradient(x), gradient) < (0.15 if name is PARALLEL else 0.1)


def test_shifts_count_with_their_mean_staff():
    # The roster has 2.25 servers of rate 0.25 on average, and 0.45 calls arrive. One queue has J = x² / 2 (ν - α).
    network = network_of("shifts")
    with_room = network.replace(C=[[1], [1]], servers=network.arguments["servers"] | {1: 9}, **ONE_MORE_RESOURCE)
    for each in (network, with_room):
        assert fluid_model(each).solve(np.ones(1))[0] == pytest.approx(0.5 / (2.25 * 0.25 - 0.45), rel=0.005)


def test_opportunistic_service_keeps_the_networks_load():
    network = network_of("OnOff2")
    assert (network.mean_arrivals / network.mean_completions).sum() > 1
    assert fluid_model(network).load() == pytest.approx(network.load)


@pytest.mark.parametrize(
    ("network", "reason"),
    [
        (TANDEM.replace(arrival_rates=[12, 0]), "load is 1.2,"),
        (TANDEM.replace(arrival_rates=[10, 0]), "load is 1,"),
        (TANDEM.replace(costs=0), "none of its queues has a cost"),
        ("ForkJoin", "surplus in the queue 'left'"),
        ("closed_loop", "never leave"),
        ("Polling", "holds tokens"),
        (Network([[-1], [1]], [[1]], [0.1, 0]), "can never be served"),
        (Network(-np.eye(300), np.eye(300), np.full(300, 0.1)), "600 queues and activities, and the limit is 500"),
    ],
)
def test_a_network_without_a_fluid_model_is_refused_with_the_reason(network, reason):
    model = model_for(network_of(network))
    for name in ("mu-maxweight:h0=fluid", "h-maxweight-fluid"):
        with pytest.raises(NotApplicable, match=reason):
            load_agent(name, model)


@given(st.lists(st.integers(0, 700), min_size=3, max_size=3), st.floats(0.01, 30))
def test_the_compiled_fields_are_the_papers_with_that_gradient(lengths, theta):
    x = np.array(lengths, float)
    gradient = MuMaxWeight(CRISS_CROSS, h0="fluid").gradient
    exp, log = gradient(x + theta * np.expm1(-x / theta)), gradient(x * np.log1p(x / theta))
    for agent, expected in [
        (MuMaxWeight(CRISS_CROSS, theta, "fluid"), exp * -np.expm1(-x / (theta * (1 + x.sum() - x)))),
        (HMaxWeight(CRISS_CROSS, "exp", theta, "fluid"), exp * -np.expm1(-x / theta)),
        (HMaxWeight(CRISS_CROSS, "log", theta, "fluid"), log * (np.log1p(x / theta) + x / (theta + x))),
    ]:
        assert agent.field(x) == pytest.approx(expected, rel=1e-9)


def test_the_gradient_is_that_of_a_function_of_degree_two():
    gradient, y = MuMaxWeight(CRISS_CROSS, h0="fluid").gradient, np.array([3.0, 2, 4])
    assert optimize.approx_fprime(y, lambda z: gradient(z) @ z / 2) == pytest.approx(gradient(y), rel=1e-5)


@pytest.mark.parametrize("name", ["CrissCrossBH", *map(slow, ["Reentrant6", "LoadBalancer", "Downlink2"])])
def test_the_compiled_rollout_plays_as_a_pickled_copy_does_step_by_step(name):
    env = gym.make(f"CRW-{name}-v0")
    agent = load_agent("mu-maxweight-fluid", env)
    result, copy = evaluate(agent, env, slots=3_000, replications=2), pickle.loads(pickle.dumps(agent))
    assert result.costs[1] == plain.by_hand(copy, env, result.seeds[1], 3_000)[0]


def test_the_solution_is_repeatable_and_cached_and_a_damaged_cache_is_replaced(monkeypatch, tmp_path):
    def fresh():
        value.fluid_slopes.cache_clear()
        return fingerprint(MuMaxWeight(CRISS_CROSS, h0="fluid")._field)

    monkeypatch.setattr(value, "cache_folder", lambda name: tmp_path)
    monkeypatch.setattr(value, "_STATES", 6)
    first = fresh()
    (file,) = tmp_path.iterdir()
    file.write_text("damaged")
    assert first is not None
    assert fresh() == first
    assert fingerprint(MuMaxWeight("CRW-CrissCrossBM-v0", h0="fluid")._field) != first
    monkeypatch.setattr(value, "_fit", None)
    assert fresh() == first
    value.fluid_slopes.cache_clear()


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("mu-maxweight-fluid", [True, True, None, True]),
        slow("h-maxweight-exp:h0=fluid", [False, False, False, True]),
        slow("h-maxweight-log:h0=fluid", [True, True, True, True]),
    ],
)
def test_the_command_checks_the_fluid_fields(cli, spec, expected):
    (found,) = json.loads(cli("check", CRISS_CROSS, "--agent", spec, "--json")[1])["results"]
    assert [found[name] for name in ("varies_slowly", "vanishes", "perturbation", "derivative")] == expected


@pytest.mark.parametrize(("name", "holds"), [("CrissCrossBH", True), slow("MakeToStock", False)])
def test_the_fluid_value_of_stock_is_a_negative_weight(name, holds):
    assert non_negative(MuMaxWeight(network_of(name), h0="fluid")).holds is holds


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("CrissCrossBH", 17.64), ("Reentrant6", 16.83), ("Reentrant9", 25.09)])
def test_the_tuned_agent_costs_far_less_than_with_the_linear_h0(name, most):
    env = f"CRW-{name}-v0"
    assert steady_state(load_agent("mu-maxweight-fluid", env), env, precision=0.005).mean_cost < most
