import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from baselines import MaxWeight, MuMaxWeight, evaluate
from crw_gym import load_network, random_network
from crw_gym.network.description import digest

# Of the networks in `test_a_seed_gives_the_same_network_in_every_release`. These must never change.
DIGESTS = {
    "reentrant": "ddb0400a7ac164a5daef513c",
    "parallel": "1bfc5b1239507f7c135a420b",
    "downlink": "744e5c7456685c013b650a63",
    "multihop": "35c01d56f28825fd350fbca6",
}
each_family = pytest.mark.parametrize("family", DIGESTS)


def names_of(network):
    return [network.queue_names, network.activity_names, network.resource_names]


@each_family
def test_a_seed_gives_the_same_network_in_every_release(family):
    cases = [(2, 0, 0.8), (3, 1, 0.5), (7, 100, 0.8), (13, 101, 0.95), (40, 2**70, 0.8)]
    networks = [random_network(family, *case) for case in cases]
    assert digest([[network.description, names_of(network)] for network in networks]) == DIGESTS[family]


@each_family
@settings(max_examples=12)
@given(size=st.integers(2, 24), seed=st.integers(0, 2**64), load=st.floats(0.01, 0.999))
def test_the_linear_programme_finds_the_load_that_was_asked_for(family, size, seed, load):
    network = random_network(family, size, seed, load)
    assert network.load == pytest.approx(load, rel=1e-7)
    assert (network.num_queues, network.loading.estimated, dict(network.starved)) == (size, False, {})


@each_family
def test_the_load_scales_the_arrivals_and_nothing_else(family):
    light, heavy = (random_network(family, 6, 100, load) for load in (0.3, 0.9))
    assert heavy.arrival_rates == pytest.approx(3 * light.arrival_rates)
    assert heavy.replace(arrival_rates=light.arrival_rates) == light


@each_family
def test_seeds_vary_the_structure_the_rates_and_the_costs(family):
    descriptions = [random_network(family, 9, seed).description for seed in range(100, 110)]
    for keys in (["B", "C", "observed_modes"], ["service_rates"], ["costs"]):
        assert len({digest([description.get(key) for key in keys]) for description in descriptions}) >= 7


@each_family
def test_a_file_keeps_the_network_and_its_names(family, tmp_path):
    network = random_network(family, 10, 104)
    network.save(tmp_path / "network.yaml")
    loaded = load_network(tmp_path / "network.yaml")
    assert (loaded, names_of(loaded)) == (network, names_of(network))


@pytest.mark.slow
@each_family
def test_maxweight_is_stable_and_beats_a_fixed_priority(family):
    env = gym.make("CRW-v0", network=random_network(family, 6, 100))
    agents = MuMaxWeight(env), MaxWeight(env), MaxWeight(env, weights=30.0 ** np.arange(6))  # almost a fixed priority
    mu, plain, priority = (evaluate(agent, env, slots=20_000, replications=4) for agent in agents)
    assert not mu.diverging
    assert not plain.diverging
    assert priority.mean_cost > 1.1 * mu.mean_cost


def test_numpy_numbers_are_taken_as_they_are():
    assert random_network("multihop", np.int32(5), np.uint64(7), np.float64(0.5)) == random_network(
        "multihop", 5, 7, 0.5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("re-entrant", 4, 0), "Did you mean 'reentrant'"),
        (("parallel", 1, 0), "size must be a whole number of at least 2, got 1"),
        (("parallel", 4.5, 0), "size must be a whole number"),
        (("parallel", 1001, 0), "size must be at most 1,000"),
        (("parallel", 4, -1), "seed must be a whole number"),
        (("parallel", 4, None), "seed must be a whole number"),
        (("parallel", 4, 0, 0), "load must be a finite number above 0"),
        (("parallel", 4, 0, float("nan")), "load must be a finite number above 0"),
        (("parallel", 4, 0, 1), r"below 1.*at_load\(1\)"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        random_network(*arguments)
