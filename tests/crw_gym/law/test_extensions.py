import copy
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import plain
import plain_extended as reference
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from crw_gym import Network
from crw_gym.env.steps import ARRIVALS, LOST
from crw_gym.jit import kernel, pack
from crw_gym.law.outcomes import enumerable, list_exactly, make_outcomes
from crw_gym.law.state import CONTROL

FILES = plain.ROOT / "tests/networks"


@kernel
def list_one(law, x, u, out):
    return list_exactly(law, x, u, out)


def lister_of(model):
    """From a state and a control to the next states, their chances and their charges."""
    law = enumerable(model.law())
    out = make_outcomes(law, model.state_size, 100_000)

    def lister(x, u):
        count = list_one(pack(law), np.array(x, np.int64), np.array(u, CONTROL), pack(out))
        rows = np.flatnonzero(out.weights[:count])
        return out.states[rows], out.weights[rows], out.charges[rows]

    return lister


def unordered(world):
    """The servers of a pool are alike."""
    return world._replace(jobs=tuple(tuple(sorted(jobs, key=str)) for jobs in world.jobs))


def summed(pairs):
    law = Counter()
    for world, chance in pairs:
        law[world] += chance
    return {world: chance for world, chance in law.items() if chance > 1e-12}


@settings(max_examples=80)
@given(reference.networks(), st.integers(0, 999))
def test_masks_steps_and_chances_match_the_plain_reading(network, seed):
    env, random = plain.make(network, actions="index"), np.random.default_rng(seed)
    model, rows, controls = env.unwrapped.model, env.unwrapped.engine.rows, reference.controls(network)
    lister = lister_of(model)
    assert np.array_equal(env.unwrapped.controls, controls)
    obs, info = env.reset(seed=seed)
    assert obs[: network.num_queues].tolist() == network.initial.tolist()
    for t in range(60):
        world, totals = reference.read_state(env, rows.x[0]), rows.clock[0, [ARRIVALS, LOST]]
        assert env.observation_space.contains(obs)
        assert obs == pytest.approx(reference.observe(network, world))
        assert info["action_mask"].tolist() == [
            reference.admissible(network, world.lengths, u, world) for u in controls
        ]
        action, x = random.choice(np.flatnonzero(info["action_mask"])), rows.x[0].copy()
        obs, reward, *_, info = env.step(action)
        if t % 15 == 14:
            law = summed((unordered(w), p) for w, p in reference.slot(network, world, controls[action]).items())
            after, (arrived, lost) = reference.read_state(env, rows.x[0]), rows.clock[0, [ARRIVALS, LOST]] - totals
            charge = round(-reward - network.costs @ after.lengths, 9)
            assert unordered(after._replace(charge=charge, arrived=arrived, lost=lost)) in law
            listed = summed(
                (unordered(reference.read_state(env, state)._replace(charge=round(charge, 9))), chance)
                for state, chance, charge in zip(*lister(x, controls[action]), strict=True)
            )
            assert listed == pytest.approx(summed((w._replace(arrived=0, lost=0), p) for w, p in law.items()))


@pytest.mark.slow
@given(reference.networks(), st.sampled_from(plain.LAWS), st.sampled_from(["index", "resource", "scores"]))
def test_any_action_keeps_the_limits_and_a_copy_goes_on_alike(network, law, actions):
    if actions == "resource" and network.servers.max() == 1 and network.C.sum(axis=0).max() > 1:
        actions = "index"
    if law != "buffered":
        network = network.replace(preemptive=True)
    env = plain.make(network, law=law, actions=actions, render_mode="ansi")
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(100):
        before = reference.read_state(env, env.unwrapped.engine.rows.x[0])
        assert env.observation_space.contains(env.step(env.action_space.sample())[0])
        assert law != "buffered" or reference.admissible(
            network, before.lengths, env.unwrapped.engine.rows.u[0], before
        )
    for twin in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env)):
        original, moves = copy.deepcopy(env), [env.action_space.sample() for _ in range(20)]
        np.testing.assert_equal([twin.step(a) for a in moves], [original.step(a) for a in moves])


@pytest.mark.parametrize("name", ["channels", "fading", "bursty", "rush_hour", "erratic_arrivals", "shortest_queue"])
def test_modes_and_arrivals_are_the_same_under_any_policy(name):
    histories = []
    for seed in range(2):
        env = gym.make("CRW-v0", network=FILES / f"{name}.yaml")
        engine, _, _ = env.unwrapped.engine, env.reset(seed=5), env.action_space.seed(seed)
        steps = (env.step(env.action_space.sample()) for _ in range(500))
        histories.append([(engine.rows.clock[0, ARRIVALS], *engine.scene(0)[3]) for _ in steps])
    assert histories[0] == histories[1]
    assert histories[0][-1][0] > 20


@pytest.mark.parametrize(("servers", "chance"), [(7, 0.3), (40, 0.9), (100, 0.2), (100_000, 0.4)])
def test_a_pool_completes_binomially_and_routes_each_packet(servers, chance):
    network = Network([[-1], [0]], [[1]], 0, service_rates=chance, servers=servers, routing={0: {1: 0.25, None: 0.75}})
    envs = gym.make_vec("CRW-v0", 20_000, network=network, actions="resource") if servers < 999 else None
    envs = envs or gym.make_vec("CRW-v0", 900, network=network, actions="resource")
    envs.reset(seed=0, options={"initial_state": [servers, 0]})
    obs = envs.step(np.full((envs.num_envs, 1), servers))[0]
    for counts, p in [(servers - obs[:, 0], chance), (obs[:, 1], chance / 4)]:
        spread = np.random.default_rng(0).random(len(counts)) * stats.binom.pmf(counts, servers, p)
        assert stats.kstest(stats.binom.cdf(counts - 1, servers, p) + spread, "uniform").pvalue > 1e-3


def test_a_chain_starts_from_its_stationary_distribution():
    obs, _ = gym.make_vec("CRW-v0", 6_000, network=FILES / "fading.yaml").reset(seed=0)
    assert obs[:, 2].mean() == pytest.approx(1 / 3, abs=0.02)


def test_a_cycle_under_exclusive_events_keeps_its_shares_of_time():
    modes = {"hour": {"cycle": {"day": 0.7, "night": 1.3}}}
    env = gym.make("CRW-v0", network=Network([[-1]], [[1]], 0.5, service_rates=1.61, events="exclusive", modes=modes))
    env.reset(seed=0)
    assert np.mean([env.step(1)[0][1] < 1 for _ in range(5_000)]) == pytest.approx(0.35, abs=0.005)


def test_a_pools_activities_claim_servers_in_order():
    env = gym.make("CRW-v0", network=Network(-np.eye(2), [[1, 1]], 0, servers=5), actions="resource")
    _, info = env.reset(options={"initial_state": [2, 9]})
    assert (env.action_space.nvec.tolist(), info["action_mask"].tolist()) == ([6, 6], [1, 1, 1, 0, 0, 0] + [1] * 6)
    assert env.step([4, 4])[0].tolist() == [0, 6]


def test_a_dispatcher_that_is_told_to_idle_takes_its_first_route():
    env = gym.make("CRW-v0", network=FILES / "shortest_queue.yaml")
    assert not env.reset(seed=0)[1]["action_mask"][0]
    left, right = [env.step(0)[0] for _ in range(200)][-1]
    assert (left > 30, right) == (True, 0)


def test_a_start_above_the_capacity_is_refused():
    with pytest.raises(ValueError, match="'shelf' holds at most 2, but the length 3"):
        gym.make("CRW-v0", network=FILES / "blocking.yaml").reset(options={"initial_state": [0, 3]})
