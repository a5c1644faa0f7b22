import gymnasium as gym
import numpy as np
import plain
import pytest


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


@pytest.mark.parametrize("network", [plain.line(150), *sorted((plain.ROOT / "examples").iterdir())], ids=str)
def test_pictures_follow_the_state(network):
    env = gym.make("CRW-v0", network=network, actions="scores", render_mode="rgb_array")
    env.reset(seed=0, options={"initial_state": np.full(env.observation_space.shape, 5)})
    still = env.render()
    env.step(np.ones(env.action_space.shape))
    busy = env.render()
    assert (still.dtype, still.shape[2], still.shape) == (np.uint8, 3, busy.shape)
    assert [((frame[..., 0].astype(int) - frame[..., 2]) > 100).any() for frame in (still, busy)] == [False, True]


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
