import pickle
import runpy

import gymnasium as gym
import numpy as np
import plain
import pytest

MIXED = plain.ROOT / "tests/stored/network-2.yaml"  # it has hidden modes, stages and pools


def future(env, steps=40):
    """Arbitrary steps, and then the start of the next episode."""
    env.action_space.seed(0)
    steps = [env.step(env.action_space.sample())[:4] for _ in range(steps)]
    env.reset()
    return [*steps, *(env.step(env.action_space.sample())[:4] for _ in range(10))]


def make(network, rows):
    keywords = {"network": network, "actions": "auto"}
    return gym.make_vec("CRW-v0", rows, max_episode_steps=31, **keywords) if rows else gym.make("CRW-v0", **keywords)


def started(network, rows=None):
    env = make(network, rows)
    env.reset(seed=3)
    env.action_space.seed(1)
    for _ in range(31):
        obs, *_, info = env.step(env.action_space.sample())
    return env.unwrapped, obs, info


@pytest.mark.parametrize("rows", [None, 3])
@pytest.mark.parametrize("network", ["CRW-Fig11-v0", MIXED])
def test_a_state_gives_the_same_future_anywhere_and_a_seed_another(network, rows):
    env, obs, info = started(network, rows)
    state = env.get_state()
    expected, stored = future(env), pickle.dumps(state)
    assert len(stored) < 3_000
    for place in env, make(network, rows).unwrapped:
        np.testing.assert_equal(place.set_state(pickle.loads(stored)), (obs, info))
        np.testing.assert_equal(future(place), expected)
    others = []
    for seed in 7, 7, 8:
        np.testing.assert_equal(env.set_state(state, seed=seed), (obs, info))
        others.append(repr(future(env)))
    assert repr(expected) != others[0] == others[1] != others[2]


def test_a_single_state_fills_every_row():
    env, envs = started("CRW-Fig11-v0")[0], gym.make_vec("CRW-Fig11-v0", 3).unwrapped
    state = env.get_state()
    envs.set_state(state, seed=[None, 7, 7])
    rewards = np.array([envs.step([1, 1, 1])[1] for _ in range(30)]).T
    for seed, row in zip([None, 7, 7], rewards, strict=True):
        env.set_state(state, seed=seed)
        assert [env.step(1)[1] for _ in range(30)] == row.tolist()


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    env = started("CRW-Tandem-v0")[0]
    own, other = env.get_state(), gym.make("CRW-Tandem-v0", load=0.5)
    other.reset()
    for state, seed, error, words in [
        (other.unwrapped.get_state(), None, ValueError, "another network, load or law"),
        (started("CRW-Tandem-v0", 2)[0].get_state(), None, ValueError, "of 2 environments"),
        ([1, 2], None, TypeError, "initial_state"),
        (own, -1, ValueError, "seed"),
    ]:
        with pytest.raises(error, match=words):
            env.set_state(state, seed=seed)
    np.testing.assert_equal(future(env), future(started("CRW-Tandem-v0")[0]))
    with pytest.raises(gym.error.ResetNeeded):
        gym.make("CRW-Tandem-v0").unwrapped.get_state()


def test_the_lookahead_example_improves_on_maxweight():
    costs = runpy.run_path(str(plain.ROOT / "examples/lookahead.py"))["compare"](slots=150, replications=2)
    assert costs["lookahead"] < 0.9 * costs["MaxWeight"]
