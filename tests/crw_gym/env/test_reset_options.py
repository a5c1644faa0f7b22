"""A new load or network at `reset` gives what a new environment gives."""

import gymnasium as gym
import numpy as np
import plain
import pytest

from baselines import ShapedReward, evaluate, make_sb3_vec_env
from crw_gym.network.catalogue import CATALOGUE

TANDEM = "CRW-Tandem-v0"


def trajectory(env, **options):
    env.action_space.seed(0)
    return [env.reset(seed=1, options=options), *(env.step(env.action_space.sample()) for _ in range(60))]


@pytest.mark.parametrize("env_id", plain.EACH_ID)
def test_a_new_load_holds_and_equals_a_new_environment(env_id):
    env, fresh = gym.make(env_id, load=0.6), gym.make(env_id, load=0.37)
    env.reset(options={"load": 0.21})
    np.testing.assert_equal(trajectory(env, load=0.37), trajectory(fresh))
    np.testing.assert_equal(trajectory(env), trajectory(fresh))
    ours, theirs = env.unwrapped.network, fresh.unwrapped.network
    assert (ours, ours.load, ours.inflow) == (theirs, theirs.load, theirs.inflow)


@pytest.mark.parametrize("law", plain.LAWS)
def test_the_load_may_pass_through_zero_under_every_law(law):
    env = gym.make("CRW-Fig11-v0", law=law)
    for load in 0, 0.5:
        np.testing.assert_equal(trajectory(env, load=load), trajectory(gym.make("CRW-Fig11-v0", law=law, load=load)))


@pytest.mark.parametrize("make", [gym.make, lambda *args, **keywords: gym.make_vec(*args, 2, **keywords)])
def test_a_new_network_keeps_the_cost_function_and_takes_a_load(make):
    env = make("CRW-CrissCrossBM-v0", cost_function="quadratic")
    for other in CATALOGUE["CRW-CrissCrossIH-v0"].network, "CRW-CrissCrossIL-v0":
        for load in None, 0.5:
            fresh = make("CRW-v0", network=other, cost_function="quadratic", load=load)
            np.testing.assert_equal(trajectory(env, network=other, load=load), trajectory(fresh))


def test_a_new_network_brings_the_names_of_its_modes():
    tandem = CATALOGUE[TANDEM].network
    networks = [tandem.replace(modes={name: {"periods": 2, "length": 1}}) for name in ("day", "week")]
    env = gym.make("CRW-v0", network=networks[0]).unwrapped
    for network in networks:
        env.reset(options={"network": network})
        assert env.network.modes == network.modes


def test_bad_options_change_nothing_and_an_overload_warns():
    env = gym.make(TANDEM)
    for options, words in [
        ({"network": "CRW-Fig11-v0"}, "cannot change the spaces"),
        ({"load": -1}, "load must be"),
        ({"load": 0.5, "initial_state": [1]}, "initial_state"),
        ({"lood": 0.5}, "Did you mean 'load'"),
    ]:
        with pytest.raises(ValueError, match=words):
            env.unwrapped.reset(options=options)
    np.testing.assert_equal(trajectory(env), trajectory(gym.make(TANDEM)))
    with pytest.warns(UserWarning, match="The load is 1.2"):
        env.reset(options={"load": 1.2})
    with pytest.raises(ValueError, match="without reset_mask"):
        gym.make_vec(TANDEM, 2).reset(options={"load": 0.5, "reset_mask": np.array([True, False])})


def test_the_native_vec_env_takes_a_load(sb3):
    envs = make_sb3_vec_env(TANDEM, 2)
    envs.set_options({"load": 0.5})
    envs.reset()
    assert envs.get_attr("load") == [0.5, 0.5]
    envs.set_options([{"load": 0.5}, {"load": 0.6}])
    with pytest.raises(ValueError, match="the same load"):
        envs.reset()


def test_the_shaped_reward_follows_the_new_rates():
    """Its expectation must be that of the present law, or it would not average to the true cost."""
    env = ShapedReward(gym.make(TANDEM))
    env.reset(seed=0, options={"load": 0})
    assert env.step(0)[1] == pytest.approx(env.shaping.centre * env.shaping.scale)


def test_evaluation_plays_a_curriculum_and_puts_the_load_back():
    class Curriculum(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"load": 0.3})

    env, short = Curriculum(gym.make(TANDEM)), {"slots": 100, "replications": 2}
    expected = evaluate(lambda obs: 3, gym.make(TANDEM, load=0.3), **short)
    assert evaluate(lambda obs: 3, env, **short).costs.tolist() == expected.costs.tolist()
    np.testing.assert_equal(trajectory(env.env), trajectory(gym.make(TANDEM)))
