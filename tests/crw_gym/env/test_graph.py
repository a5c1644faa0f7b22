import copy
import pickle

import gymnasium as gym
import numpy as np
import plain
import pytest
from gymnasium.spaces import GraphInstance
from gymnasium.utils.env_checker import check_env, data_equivalence

from baselines import LogObservation, MuMaxWeight, evaluate, leaderboard, steady_state
from crw_gym import CRWEnv, GraphObservation, Network

FILES = [pytest.param(path, marks=pytest.mark.slow) for path in sorted((plain.ROOT / "tests/networks").glob("*.yaml"))]


def graph_env(network):
    return GraphObservation(gym.make("CRW-v0", network=network, actions="scores"))


def feature(graph, name):
    return graph.nodes[:, GraphObservation.NODE_FEATURES.index(name)]


def relation(graph, name):
    matrix = np.zeros((len(graph.nodes),) * 2)
    np.add.at(matrix, tuple(graph.edge_links.T), graph.edges[:, GraphObservation.EDGE_FEATURES.index(name)])
    return matrix


def test_a_graph_worked_out_on_paper():
    network = Network(
        [[-2, 0], [1, -1]],
        [[1, 1], [0, 1]],
        [1, 0],
        service_rates=[2, 1],
        costs=[1, 3],
        events="exclusive",
        routing={1: {0: 0.25, None: 0.75}},
        arrival_batch={0: 2},
        arrival_mix={0: {0.5: 0.5, 1.5: 0.5}},
        stages=[1, 2],
        servers=[2, 1],
        activity_costs=[0, -1],
        capacity=[4, None],
        abandonment=[0.5, 0],
        loss_cost=[7, 0],
        initial=[3, 1],
        waiting_cost=[0, 4],
        abandon_to={0: 1},
        preemptive=[True, False],
    )  # Its events come at the rate 2 (arrivals at their fastest) + 2 × 2 + 2 (services) + 4 × 0.5 (abandonment) = 10.
    graph = GraphObservation(gym.make("CRW-v0", network=network)).observation(np.array([3, 1, 1], np.float32))
    expected = {
        "is_queue": [1, 1, 0, 0, 0, 0],
        "is_activity": [0, 0, 1, 1, 0, 0],
        "is_resource": [0, 0, 0, 0, 1, 1],
        "length": [3, 1, 0, 0, 0, 0],
        "cost": [1, 3, 0, -10, 0, 0],
        "rate": [0.2, 0, 0.2, 0.1, 0, 0],
        "batch": [2, 1, 1, 1, 0, 0],
        "mean_rate": [0.2, 0, 0.2, 0.1, 0, 0],
        "variability": [1.5, 1, 1, 0.5, 0, 0],
        "has_capacity": [1, 0, 0, 0, 0, 0],
        "capacity": [4, 0, 0, 0, 0, 0],
        "abandonment": [0.05, 0, 0, 0, 0, 0],
        "loss_cost": [70, 0, 0, 0, 0, 0],
        "servers": [0, 0, 2, 1, 2, 1],
        "non_idling": [0, 0, 0, 0, 0, 0],
        "waiting_cost": [0, 4, 0, 0, 0, 0],
        "on_duty": [0, 0, 0, 0, 2, 1],
        "non_preemptive": [0, 0, 0, 1, 0, 1],
        "held": [0, 0, 0, 1, 0, 0],
    }
    assert tuple(expected) == GraphObservation.NODE_FEATURES
    assert graph.nodes == pytest.approx(np.transpose(list(expected.values())))
    for name, twin, weights in [
        ("is_taken_by", "takes_from", {(0, 2): 2, (1, 3): 1}),
        ("feeds", "is_fed_by", {(2, 1): 1, (3, 0): 0.25}),
        ("runs", "is_run_by", {(4, 2): 1, (4, 3): 1, (5, 3): 1}),
        ("abandons_to", "is_joined_from", {(0, 1): 1}),
    ]:
        assert {ends: weight for ends, weight in np.ndenumerate(relation(graph, name)) if weight} == weights
        assert (relation(graph, twin) == relation(graph, name).T).all()
    assert len(graph.edges) == 16


def test_rates_follow_observed_modes_and_average_hidden_ones():
    network = Network(
        -np.eye(2),
        np.eye(2),
        [{"hour": {"day": 0.2, "night": 0.1}}, {"sky": {"clear": 0.1, "faded": 0.5}}],
        modes={
            "sky": {"draw": {"clear": 0.75, "faded": 0.25}, "observed": False},
            "hour": {"cycle": {"day": 4, "night": 4}},
            "channel": {"draw": {"down": 0.5, "up": 0.5}},
        },
        service_rates=[{"hour": {"day": 0.5, "night": 1}}, {"sky": {"clear": 1, "faded": 0.2}}],
        batches={0: {"channel": {"down": 0, "up": {2: 0.5, 4: 0.5}}}, 1: {"sky": {"clear": 2, "faded": 1}}},
    )
    env = graph_env(network)
    for modes, arrivals, services in [([0.75, 1], 0.2, 1.5), ([1.5, 1], 0.1, 3), ([1, 0], 0.1, 0)]:
        graph = env.observation(np.array([5, 6, *modes], np.float32))
        assert feature(graph, "rate")[:4] == pytest.approx([arrivals, 0.2, services, 0.75 * 2 + 0.25 * 0.2])
        assert feature(graph, "mean_rate")[:4] == pytest.approx([0.15, 0.2, 0.75 * 1.5, 1.55])


def test_the_graph_predicts_the_mean_move_of_the_queues():
    envs = GraphObservation(gym.make_vec("CRW-Downlink2-v0", 1_000, actions="scores"))
    before, _ = envs.reset(seed=0, options={"initial_state": [9, 9]})
    after, *_ = envs.step(np.tile([-1.0, 1.0], (1_000, 1)))
    moves = np.array([feature(graph, "length")[1] - 9 for graph in after])
    predicted = np.array([feature(graph, "rate")[1] - feature(graph, "rate")[3] for graph in before])
    assert len(levels := np.unique(predicted)) == 3
    assert [moves[predicted == level].mean() for level in levels] == pytest.approx(levels, abs=0.1)


@pytest.mark.parametrize("network", [*plain.EACH_ID, *FILES], ids=lambda network: getattr(network, "name", network))
def test_every_network_has_a_graph_in_the_same_space(network):
    env = GraphObservation(CRWEnv(network, actions="scores"))
    network, inner = env.unwrapped.network, env.unwrapped.observation_space
    m, size = network.num_queues, network.num_activities
    graph = env.observation(np.minimum(np.floor(inner.high), np.where(np.arange(len(inner.high)) < m, 3, 1)))
    assert graph in GraphObservation(CRWEnv("CRW-Tandem-v0")).observation_space
    effects = (relation(graph, "feeds") - relation(graph, "takes_from"))[m : m + size, :m].T
    assert effects * feature(graph, "mean_rate")[m : m + size] == pytest.approx(network.mean_B.toarray(), abs=1e-6)
    assert (relation(graph, "runs")[m + size :, m : m + size] == network.C).all()
    assert (feature(graph, "non_idling")[m + size :] != network.idle).all()


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped version")
@pytest.mark.parametrize("env_id", ["CRW-Tandem-v0", "CRW-Downlink2-v0"])
def test_gymnasiums_checker(env_id):
    env = graph_env(env_id)
    check_env(env, skip_render_check=True)
    for twin in (gym.make(env.spec), copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert data_equivalence(twin.reset(seed=1)[0], env.reset(seed=1)[0], exact=True)


def test_changing_a_graph_leaves_later_ones_alone():
    env = graph_env("CRW-Tandem-v0")
    kept = copy.deepcopy(graph := env.reset(seed=0)[0])
    for array in graph:
        array[:] = 9
    assert data_equivalence(env.reset(seed=0)[0], kept, exact=True)


@pytest.mark.parametrize("vector", [False, True])
def test_the_graph_follows_a_new_network(vector):
    make = gym.make_vec if vector else gym.make
    env, other = GraphObservation(make("CRW-Tandem-v0")), make("CRW-Tandem-v0", load=0.5, costs=[2, 7])
    env.reset(seed=0)
    graph, _ = env.reset(seed=0, options={"network": other.unwrapped.network})
    assert data_equivalence(graph, GraphObservation(other).reset(seed=0)[0], exact=True)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_wrapper_equals_single_ones(mode):
    keywords = {"id": "CRW-Downlink2-v0", "num_envs": 2, "actions": "scores", "max_episode_steps": 3}
    ours = GraphObservation(gym.make_vec(**keywords, autoreset_mode=mode))
    theirs = gym.make_vec(
        **keywords, vectorization_mode="sync", wrappers=[GraphObservation], vector_kwargs={"autoreset_mode": mode}
    )
    assert ours.observation_space == theirs.observation_space
    assert data_equivalence(ours.reset(seed=0)[0], theirs.reset(seed=0)[0], exact=True)
    for _ in range(8):
        (*one, infos), (*other, their_infos) = (envs.step(np.ones((2, 2), np.float32)) for envs in (ours, theirs))
        assert data_equivalence(one, other, exact=True)
        assert data_equivalence(*(tuple(i.get("final_obs", ())) for i in (infos, their_infos)), exact=True)


def longest_queue(graph):
    assert isinstance(graph, GraphInstance)
    return feature(graph, "length")[:2] / 1e4


class BatchedLongestQueue:
    def predict(self, graphs):
        return np.array([longest_queue(graph) for graph in graphs]), None


class SingleLongestQueue:
    def predict(self, graph):
        return longest_queue(graph), None


@pytest.mark.parametrize(
    ("agent", "copies"),
    [
        (longest_queue, 0),
        (SingleLongestQueue(), 0),
        (BatchedLongestQueue(), 0),
        (longest_queue, 3),
        (BatchedLongestQueue(), 3),
    ],
)
def test_evaluation_gives_what_it_gives_without_the_wrapper(agent, copies):
    bare, plan = gym.make("CRW-Downlink2-v0", actions="scores"), {"slots": 200, "replications": 3}
    env = GraphObservation(gym.make_vec("CRW-Downlink2-v0", copies, actions="scores") if copies else bare)
    expected = evaluate(lambda obs: obs[:2] / 1e4, bare, **plan)
    assert evaluate(agent, env, **plan).costs.tolist() == expected.costs.tolist()


@pytest.mark.slow
def test_a_leaderboard_plays_the_baselines_without_the_wrapper():
    env, plan = graph_env("CRW-Downlink2-v0"), {"slots": 200, "replications": 3, "warmup": 0}
    mine, baseline = leaderboard(env, {"mine": longest_queue, "mu-maxweight": "mu-maxweight"}, **plan).records
    assert mine["costs"] == evaluate(longest_queue, env, **plan).costs.tolist()
    assert baseline["costs"] == evaluate(MuMaxWeight(env), env.env, **plan).costs.tolist()


@pytest.mark.slow
def test_the_steady_state_of_two_separate_queues():
    network = Network(-np.eye(2), np.eye(2), 0.2, service_rates=0.6)
    envs = GraphObservation(gym.make_vec("CRW-v0", 40, network=network, actions="scores"))
    result = steady_state(BatchedLongestQueue(), envs, precision=0.02)
    assert result.mean_cost == pytest.approx(2 * 0.2 * (1 - 0.2) / (0.6 - 0.2), rel=0.01)  # Geo/Geo/1, twice


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "CRW-Tandem-v0", "needs an environment such as gym.make"),
        (lambda: gym.make("CartPole-v1"), "needs a crw-gym environment"),
        (lambda: gym.make_vec("CRW-Tandem-v0", 2, "sync"), r"wrappers=\[GraphObservation\]"),
        (lambda: LogObservation(gym.make("CRW-Tandem-v0")), "has changed the observations"),
        (lambda: graph_env("CRW-Tandem-v0"), "has changed the observations"),
    ],
)
def test_what_cannot_be_wrapped_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        GraphObservation(make())
