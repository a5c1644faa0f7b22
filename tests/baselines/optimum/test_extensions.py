"""The solver on modes, pools, buffers, supply and prices."""

import gymnasium as gym
import numpy as np
import plain
import plain_extended
import pytest
from hypothesis import assume, given, settings
from scipy import optimize, sparse

from baselines import evaluate, solve
from baselines.environments import model_for
from baselines.optimum.store import known_optimum
from crw_gym import Network, load_network

FILES = plain.ROOT / "tests/networks"
OPTIMA = {"channels": 4.1124, "fading": 2.8771, "admission": 3.2322, "make_to_stock": 5.9704}
# In these, serving whenever one can and joining the shorter queue is best.
OPTIMA |= {"pool": 11.5025, "impatient": 9.6296, "groups": 6.6, "rush_hour": 4.3445, "shortest_queue": 4.7292}


@pytest.mark.parametrize(("name", "cost"), OPTIMA.items())
def test_exact_optima_are_found_and_reached(name, cost):
    solution = solve(FILES / f"{name}.yaml")
    assert solution.cost == pytest.approx(cost, rel=1e-4)
    assert plain.agrees(evaluate(solution.agent, FILES / f"{name}.yaml", slots=50_000, warmup=5_000), cost)


@pytest.mark.parametrize("name", ["MakeToStock", "LoadBalancer"])
def test_simulation_confirms_the_shipped_optima(name):
    result = evaluate(solve(f"CRW-{name}-v0").agent, f"CRW-{name}-v0", slots=50_000, warmup=5_000)
    assert plain.agrees(result, known_optimum(model_for(f"CRW-{name}-v0")))


def least_cost(network):
    """Returns the optimum by a linear program over the occupation measure, built from the tests' reference model."""
    jobs = ((),) * (network.num_queues + network.num_activities)
    nothing_held = (0,) * network.num_activities
    states = [plain_extended.World(tuple(network.initial.tolist()), (0,) * len(network.modes), jobs, held=nothing_held)]
    numbers, flows, costs = {states[0]: 0}, [], []
    for state in states:
        for u in plain_extended.controls(network):
            if plain_extended.admissible(network, state.lengths, u, state):
                outcomes = {
                    after: chance for after, chance in plain_extended.slot(network, state, u).items() if chance > 1e-14
                }
                flows.append((numbers[state], len(costs), -1))
                for after, chance in outcomes.items():
                    if (after := after._replace(charge=0.0, arrived=0, lost=0)) not in numbers:
                        numbers[after] = len(states)
                        states.append(after)
                    flows.append((numbers[after], len(costs), chance))
                costs.append(network.costs @ state.lengths + sum(after.charge * p for after, p in outcomes.items()))
    rows, columns, chances = zip(*flows, strict=True)
    balance = sparse.vstack([sparse.coo_array((chances, (rows, columns))), np.ones((1, len(costs)))])
    return optimize.linprog(costs, A_eq=balance, b_eq=[0] * len(states) + [1]).fun


def fully_observed(network, **changes):
    modes = {mode.name: mode.argument | {"observed": True} for mode in network.modes}
    return network.replace(modes=modes, stages=1, mix=None, arrival_stages=1, arrival_mix=None, **changes)


@settings(max_examples=20)
@given(plain_extended.networks())
def test_mixtures_match_their_linear_program(network):
    assume(network.num_queues + len(network.modes) <= 3)
    network = fully_observed(network, capacity=2)
    solution = solve(network)
    assert (solution.cost, solution.boundary_mass) == pytest.approx((least_cost(network), 0), rel=1e-5, abs=1e-7)


def test_a_capacity_that_is_never_reached_changes_nothing():
    network = load_network(FILES / "fading.yaml").replace(capacity=[10_000, 10_000], loss_cost=5)
    solution = solve(network)
    assert solution.cost == pytest.approx(OPTIMA["fading"], rel=2e-4)
    assert max(solution.caps) < 100


def test_a_dispatcher_at_a_cap_must_pay_to_turn_arrivals_away():
    mass = 0.9 ** np.arange(3) / (0.9 ** np.arange(3)).sum()
    assert solve(FILES / "admission.yaml", 2).cost == pytest.approx(mass @ np.arange(3) + 10 * 0.9 * mass[-1])


def test_a_closed_loop_pays_only_for_what_it_earns():
    network = load_network(FILES / "closed_loop.yaml")
    assert solve(network).cost == 0  # nothing has to wear out
    network = network.replace(activity_costs=[-10, 0])
    assert solve(network).cost == pytest.approx(least_cost(network))
    assert solve(network).cost < 0


@pytest.mark.parametrize("start", [[0, 0, 300, 300], [200, 0, 0, 200]])
def test_beyond_its_table_the_agent_still_makes_stock(start):
    env = gym.make("CRW-MakeToStock-v0")
    agent, (obs, _) = solve(env).agent, env.reset(seed=0, options={"initial_state": start})
    for _ in range(8_000):
        obs = env.step(agent.predict(obs)[0])[0]
    assert obs.sum() < 25


@pytest.mark.parametrize(
    ("env", "cap", "words"),
    [
        (FILES / "bursty.yaml", None, "mode 'traffic' is hidden"),
        (FILES / "steady_service.yaml", 20, "progress of 'serve' is hidden"),
        (FILES / "erratic_arrivals.yaml", None, "arrivals at 'line' is hidden"),
        (FILES / "closed_loop.yaml", 3, "starts with 5"),
        (plain.ROOT / "tests/faults/seventeen.yaml", None, "`servers: 17`"),
        ("CRW-CallCentre-v0", None, "cycle"),
    ],
)
def test_refusals(env, cap, words):
    with pytest.raises(ValueError, match=words):
        solve(env, cap)


def test_the_pool_that_stands_for_seventeen_servers_has_the_erlang_c_cost():
    mass = np.cumprod([1, *(14 / np.minimum(np.arange(1, 500), 17))])
    pool = Network([[-1]], [[1]], [14], servers=17, events="exclusive")
    assert solve(pool).cost == pytest.approx(mass @ np.arange(500) / mass.sum(), rel=1e-4)
