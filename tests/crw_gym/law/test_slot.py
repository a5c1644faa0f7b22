import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crw_gym import Network


def action_for(env, u):
    return env.unwrapped.controls.tolist().index(list(u))


def test_one_packet_goes_round_the_loop_and_out():
    env = gym.make("CRW-Fig11Weighted-v0", arrival_rates=0)
    env.reset(seed=0, options={"initial_state": [1, 0, 0, 0, 0]})
    for activity, queue in [(0, 1), (1, 2), (3, 4), (4, 1), (1, 2), (2, 3), (5, None)]:
        obs, reward, *_ = env.step(action_for(env, np.eye(6)[activity]))
        assert obs.tolist() == [i == queue for i in range(5)]
        assert reward == {4: -5, None: 0}.get(queue, -1)


@given(plain.networks(), st.sampled_from(plain.LAWS), st.integers(0, 999))
def test_controls_masks_and_steps_match_the_equations(network, law, seed):
    env, random = plain.make(network, law=law), np.random.default_rng(seed)
    idle = plain.make(network)  # the same seed brings the same arrivals, which idling shows alone
    controls = plain.controls(network.C)
    assert np.array_equal(env.unwrapped.controls, controls)
    x, info = env.reset(seed=seed, options={"initial_state": random.integers(0, 3, network.num_queues)})
    arrived, _ = idle.reset(seed=seed)
    for action in random.integers(len(controls), size=25):
        assert info["action_mask"].tolist() == [plain.admissible(network, law, x, u) for u in controls]
        assert np.array_equal(env.unwrapped.action_masks(), info["action_mask"])
        possible = plain.next_states(network, x, plain.repaired(network, law, x, controls[action]))
        arrivals = -arrived + (arrived := idle.step(0)[0])
        x, reward, *_, info = env.step(action)
        assert (x - arrivals == possible).all(axis=1).any()
        assert reward == -network.costs @ x


@pytest.mark.slow
@given(plain.networks(), st.sampled_from(plain.LAWS))
def test_cached_steps_equal_uncached_ones(network, law):
    remembering, fresh = plain.make(network, law=law), plain.make(network, law=law, render_mode="ansi")
    for env in (remembering, fresh):
        env.reset(seed=1)
    for action in np.random.default_rng(0).integers(fresh.action_space.n, size=400):
        np.testing.assert_equal(remembering.step(action), fresh.step(action))


@pytest.mark.parametrize(
    ("law", "cost"), [("reflected", 1), ("constrained", 1), ("buffered", 4)], ids=lambda value: str(value)
)
def test_the_literal_laws_let_a_packet_cross_in_one_slot(law, cost):
    env = gym.make("CRW-Fig11-v0", law=law)
    env.reset(seed=0)
    action = action_for(env, [1, 1, 1, 0, 0, 1])
    assert -np.mean([env.step(action)[1] for _ in range(10_000)]) == pytest.approx(cost * 0.7, rel=0.03)


def changes(network, action, slots=20_000, start=10**6):
    env = plain.make(network)
    first, _ = env.reset(seed=3, options={"initial_state": np.full(network.num_queues, start)})
    return np.diff([first, *(env.step(action)[0] for _ in range(slots))], axis=0).astype(int)


def follows(samples, chances):
    counts = [np.count_nonzero(samples == value) for value in chances]
    return stats.chisquare(counts, np.array(list(chances.values())) * len(samples)).pvalue > 1e-3


def test_poisson_arrivals():
    arrivals = changes(Network([[-1]], [[1]], [2.5], arrivals="poisson"), 0)[:, 0]
    chances = {k: stats.poisson.pmf(k, 2.5) for k in range(8)} | {8: stats.poisson.sf(7, 2.5)}
    assert follows(np.minimum(arrivals, 8), chances)


def test_services_and_arrivals_are_independent():
    steps = changes(Network([[-1, 0], [0, -1], [0, 0]], np.eye(2), [0, 0, 0.5], service_rates=[0.2, 0.7]), 3)
    chances = np.einsum("i,j,k", [0.8, 0.2], [0.3, 0.7], [0.5, 0.5]).ravel()
    assert follows(np.abs(steps) @ [4, 2, 1], dict(enumerate(chances)))
    assert abs(np.corrcoef(steps[1:, 0], steps[:-1, 1])[0, 1]) < 0.03


def test_exclusive_events_happen_one_at_a_time():
    steps = changes(Network(-np.eye(2), np.eye(2), [1, 2], service_rates=[3, 4], events="exclusive"), 3)
    assert follows(steps @ [1, 2], {1: 0.1, 2: 0.2, -1: 0.3, -2: 0.4})


def test_random_routing():
    steps = changes(Network([[-1], [0], [0]], [[1]], 0, routing={0: {1: 0.2, 2: 0.5, None: 0.3}}), 1)
    assert (steps[:, 0] == -1).all()
    assert follows(steps @ [0, 1, 2], {0: 0.3, 1: 0.2, 2: 0.5})


@pytest.mark.parametrize("law", plain.LAWS)
def test_a_link_carries_at_most_what_is_waiting(law):
    link = Network([[-1], [1]], [[1]], 0, service_rates=0.5, batches={0: {1: 0.4, 3: 0.6}})
    assert follows(changes(link, 1)[:, 1], {0: 0.5, 1: 0.2, 3: 0.3})
    env = plain.make(link, law=law)
    env.reset(seed=0)
    ends = {tuple(env.reset(options={"initial_state": [2, 0]}) and env.step(1)[0]) for _ in range(100)}
    assert ends == {(2, 0), (1, 1), (0, 2)}
