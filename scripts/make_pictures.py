"""Draw the manual's pictures again, into docs/images."""

import io
from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from baselines import MaxWeight, job_times, load_agent
from baselines.cli import main
from baselines.evaluation.agent import Actor
from baselines.infrastructure import figures
from crw_gym.files import write_atomically

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"


def frames_of(spec: str, caption: str, slots: int = 60) -> list[np.ndarray]:
    """Captioned pictures of Fig. 1.1 in each slot under one agent."""
    env = gym.make("crw_gym:CRW-Fig11-v0", load=0.3, render_mode="rgb_array")
    act, frames = Actor(load_agent(spec, env), None), []
    obs, _ = env.reset(seed=0)
    for _ in range(slots):
        obs = env.step(act(obs, None))[0]
        frame = Image.fromarray(np.asarray(env.render()))
        ImageDraw.Draw(frame).text((170, 4), caption, "black", ImageFont.load_default(18))
        frames.append(np.array(frame))
    return frames


def draw_fig11() -> None:
    """The network of the README, with a few packets in it."""
    env = gym.make("crw_gym:CRW-Fig11-v0", render_mode="rgb_array")
    env.reset(seed=0, options={"initial_state": [3, 1, 2, 0, 0]})
    Image.fromarray(np.asarray(env.render())).save(png := io.BytesIO(), "png", optimize=True)
    write_atomically(IMAGES / "fig11.png", png.getvalue())


if __name__ == "__main__":
    draw_fig11()
    animations = (
        frames_of("maxweight:ties=random", "MaxWeight (model-based), random ties: packets loop"),
        frames_of("trained-field", "Learned field (model-based): no loops"),
    )
    frames = [Image.fromarray(np.vstack(pair)) for pair in zip(*animations, strict=True)]
    sample = Image.fromarray(np.vstack([np.array(frame) for frame in frames[::4]]))
    palette = sample.quantize(64, Image.Quantize.FASTOCTREE)  # one palette for all frames keeps the file small
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(gif := io.BytesIO(), "gif", save_all=True, append_images=rest, duration=450, loop=0, optimize=True)
    write_atomically(IMAGES / "loop.gif", gif.getvalue())
    agents = [word for spec in ("maxweight", "trained-field", "optimal") for word in ("--agent", spec)]
    main(["regions", "CRW-Tandem-v0", *agents, "--out", str(IMAGES / "regions.png")])
    agents = ["--agent", "maxweight:ties=random", "--agent", "optimal"]
    main(["trace", "CRW-Fig11-v0", *agents, "--load", "0.3", "--slots", "150", "--out", str(IMAGES / "trace.png")])
    calls = str(IMAGES.parent.parent / "examples" / "call_centre.yaml")
    figures.save(job_times(MaxWeight(calls), calls).plot(), IMAGES / "tails.png")
    main(["train", calls, "--minutes", "0.25", "--out", "runs/calls"])
    agents = [word for spec in ("maxweight", "runs/calls", "optimal") for word in ("--agent", spec)]
    main(["regions", calls, *agents, "--out", str(IMAGES / "call_centre.png")])
    main(["reproduce", "--out", str(IMAGES / "paper")])
    for table in (IMAGES / "paper").glob("*.csv"):
        table.unlink()
