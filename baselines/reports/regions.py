"""Pictures of what policies do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from baselines.environments import EnvLike, bare_model
from baselines.evaluation.agent import Agent, actor
from baselines.plumbing.figures import COLOURS, new_figure
from crw_gym import checks
from crw_gym.checks import Array, show
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model

_MAX_LENGTH = 300


def plot_decisions(
    agents: Mapping[str, Agent],
    env: EnvLike,
    queues: Sequence[int | str] = (0, 1),
    *,
    max_queue: int = 20,
    others: Any = 0,
) -> Figure:
    """One panel per `{title: agent}`, coloured by the activities that run, over the lengths of two queues.

    `queues` are numbers (from 0) or names, each shown from 0 to `max_queue`. All other queues are held at
    `others`, which is one length or a whole state.
    """
    model = bare_model(env, "plot_decisions")
    network = model.network
    pair = [checks.position("queue", queue, network.queue_names) for queue in queues]
    if len(set(pair)) != 2 or len(pair) != 2:
        raise ValueError(f"queues must be two different queues, got {show(queues)}.")
    if not isinstance(agents, Mapping) or not agents:
        raise ValueError(f"agents must map titles to agents, got {show(agents)}.")
    side = checks.whole("max_queue", max_queue, 1, _MAX_LENGTH) + 1
    base = checks.states("others", checks.vector("others", others, network.num_queues, "queue"), network.num_queues)
    states = np.tile(base, (side * side, 1))
    states[:, pair[1]], states[:, pair[0]] = np.divmod(np.arange(side * side), side)
    played = np.concatenate([_controls(agent, model, states) for agent in agents.values()])
    controls, which, counts = np.unique(played, axis=0, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")
    colours = np.zeros((len(controls), 3))
    colours[common] = np.resize([*map(to_rgb, COLOURS), *colormaps["tab20b"](range(20))[:, :3]], colours.shape)
    colours[~controls.any(axis=1)] = 0.92
    names = [" + ".join(network.activity_names[j] for j in np.flatnonzero(u))[:60] or "idle" for u in controls]
    with new_figure(3.4 * len(agents) + 2.2, 3.7) as figure:
        for k, (title, panel) in enumerate(zip(agents, which.reshape(len(agents), side, side), strict=True)):
            axes = figure.add_subplot(1, len(agents), k + 1, title=title)
            axes.imshow(colours[panel], origin="lower", interpolation="nearest")
            axes.set(xlabel=network.queue_names[pair[0]], ylabel=network.queue_names[pair[1]])
            axes.grid(False)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        patches = [Patch(color=colours[k], label=f" {names[k]}") for k in common[:14]]
        figure.legend(handles=patches, title="running", loc="outside right center")
    return figure


def _controls(agent: Agent, model: Model, states: Array) -> Array:
    """What really runs when the agent acts in each state."""
    engine = Engine(model, len(states), keep_controls=True)
    engine.restart(slice(None), 0, states)
    obs, masks = engine.observe()
    engine.load(actor(agent, len(states))(obs, masks.view(np.bool_) if masks.size else None))
    engine.step()
    return engine.rows.u
