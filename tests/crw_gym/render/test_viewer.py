import gymnasium as gym
import numpy as np
import plain
import pytest

from crw_gym import Network, load_network
from crw_gym.network.catalogue import CATALOGUE
from crw_gym.render.layout import CELL, RADIUS, Layout
from crw_gym.render.viewer import Viewer

EVERYTHING = load_network(plain.ROOT / "tests/stored/network-2.yaml")


def test_ansi_shows_backlogs_and_what_ran():
    env = gym.make("CRW-Tandem-v0", render_mode="ansi", arrival_rates=0, network=plain.line(2))
    env.reset(options={"initial_state": [3, 0]})
    env.step(3)
    assert env.render().splitlines() == [
        "slot 1, backlog 3",
        "  Q1     2 ##",
        "  Q2     1 #",
        "* u1 Q1 -> Q2",
        "  u2 Q2 -> exit",
    ]


@pytest.mark.parametrize("network", [plain.line(150), *plain.EXAMPLE_NETWORKS], ids=str)
def test_pictures_follow_the_state(network):
    env = gym.make("CRW-v0", network=network, actions="scores", render_mode="rgb_array")
    env.reset(seed=0, options={"initial_state": np.full(env.unwrapped.network.num_queues, 5)})
    still = env.render()
    env.step(np.ones(env.action_space.shape))
    busy = env.render()
    assert (still.dtype, still.shape[2], still.shape) == (np.uint8, 3, busy.shape)
    assert [((frame[..., 0].astype(int) - frame[..., 2]) > 100).any() for frame in (still, busy)] == [False, True]


def test_ansi_shows_pools_capacities_and_observed_modes():
    assert Viewer(EVERYTHING, "ansi").render(np.array([1, 9]), np.array([0, 1, 0, 2]), 7, [1, 0, 0]).splitlines() == [
        "slot 7, backlog 10",
        "  link: off",
        "  hour: day",
        "  a          1 #",
        "  b        9/9 #########",
        "  admit  outside -> a",
        "* refuse outside -> exit",
        "  send   a -> b",
        "* work   b -> exit (x2)",
        "  door   1/1 busy, never idles: admit, refuse",
        "  desk   2/3 busy: send, work",
    ]


def test_pictures_show_servers_observed_modes_and_who_shares_a_resource():
    def frame(viewer, u=(0, 0, 0, 1), modes=(0, 0, 0)):
        return viewer.render(np.array([1, 9]), np.array(u), 7, modes).tobytes()

    usual = frame(viewer := Viewer(EVERYTHING, "rgb_array"))
    assert frame(viewer, modes=(0, 1, 0)) == usual
    assert usual not in (frame(viewer, modes=(1, 0, 0)), frame(viewer, u=(0, 0, 0, 2)))
    for change in ({"capacity": [None, 10]}, {"C": [[1, 0, 0, 0], [0, 1, 1, 1]]}):
        assert frame(Viewer(EVERYTHING.replace(**change), "rgb_array")) != usual


@pytest.mark.parametrize("env_id", CATALOGUE)
def test_nothing_in_a_layout_overlaps(env_id):
    network = CATALOGUE[env_id].network
    layout = Layout(network, np.ones(network.num_activities))
    spots = np.vstack([layout.queues, layout.activities])
    distances = np.hypot(*(spots[:, None] - spots).T)[np.triu_indices(len(spots), 1)]
    assert distances.min() > 2 * CELL
    points = np.vstack([line.points for line in layout.lines])
    assert np.hypot(*(points[:, None] - layout.queues).T).min() > RADIUS


@pytest.mark.parametrize("seed", range(6))
def test_any_shape_can_be_drawn(seed):
    random = np.random.default_rng(seed)
    m, size = random.integers(1, 9, 2)
    B, C = random.integers(-1, 2, (m, size)) * (random.random((m, size)) < 0.3), random.random((seed, size)) < 0.6
    network = Network(
        B, C, random.random(m) < 0.3, routing={0: {0: 0.5, None: 0.5}}, queue_names=[f"${i}^" for i in range(m)]
    )
    assert Viewer(network, "rgb_array").render(np.ones(m, int), np.ones(size, np.int8), 1).std() > 0


@pytest.mark.filterwarnings("ignore:.*Overwriting existing videos")
def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(
        gym.make("CRW-Fig11-v0", render_mode="rgb_array"), str(tmp_path), disable_logger=True
    )
    env.reset(seed=0)
    for _ in range(4):
        env.step(1)
    env.close()
    assert [path.stat().st_size > 1_000 for path in tmp_path.glob("*.mp4")] == [True]
