"""`plot_decisions`, which draws the regions of the state space in which a policy chooses each control."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from baselines.agents.tracks import NOT_STATED, label_of
from baselines.environments import EnvLike, bare_model
from baselines.evaluation.agent import Actor, Agent
from baselines.evaluation.setting import for_plain_observations
from baselines.infrastructure.figures import COLOURS, new_figure
from baselines.learning.samples import Probe
from crw_gym import Network, checks
from crw_gym.checks import Array, show
from crw_gym.env.model import Model

_MAX_LENGTH = 300
_MAX_LEGEND = 14


def plot_decisions(
    agents: Mapping[str, Agent],
    env: EnvLike,
    queues: Sequence[int | str] | None = None,
    *,
    max_queue: int = 20,
    others: ArrayLike = 0,
    modes: Mapping[str, str] | None = None,
) -> Figure:
    """Draw what each agent does over the lengths of two queues, or of one.

    Each agent gets a panel, in which a state is coloured by the activities that run there. Where a resource is
    non-preemptive, the panel shows what the agent starts while all its servers are free.

    Args:
        agents: A mapping from each panel's title to its agent, which may be of any kind that `evaluate` takes.
        env: An id, a network file, a `Network`, or an environment without wrappers of your own.
        queues: The one or two queues on the axes, as names or as numbers from 0. The default is the first two.
        max_queue: The longest queue length shown, in packets, up to 300. An axis also ends at its queue's capacity.
        others: The length at which all other queues are held, or a whole state with one length for each queue.
        modes: A mapping from observed modes to the states in which they are held. A mode that is left out is held in
            its first state. A cyclic mode is held at the start of its state.

    Returns:
        A Matplotlib figure, which `savefig` writes to a file.

    Raises:
        ValueError: If a queue, a mode or a state is unknown, or `others` exceeds a queue's capacity.

    Example:
        >>> from baselines import MaxWeight, plot_decisions
        >>> figure = plot_decisions({"MaxWeight": MaxWeight("CRW-Tandem-v0")}, "CRW-Tandem-v0", max_queue=5)
        >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
        ('Q1', 'Q2')
    """
    model = bare_model(env, "plot_decisions")
    network = model.network
    queues = range(min(network.num_queues, 2)) if queues is None else queues
    shown = [checks.position("queue", queue, network.queue_names) for queue in queues]
    if len(shown) not in (1, 2) or len(set(shown)) != len(shown):
        raise ValueError(f"queues must be two different queues, or one, got {show(queues)}.")
    if not isinstance(agents, Mapping) or not agents:
        raise ValueError(f"agents must map titles to agents, got {show(agents)}.")
    grid = _grid(network, shown, checks.whole("max_queue", max_queue, 1, _MAX_LENGTH), others)
    mode_states, caption = _fixed_modes(network, {} if modes is None else modes)
    states = grid.reshape(-1, network.num_queues)
    played = np.concatenate([_controls(agent, model, states, mode_states) for agent in agents.values()])
    controls, which, counts = np.unique(played, axis=0, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")
    colours = np.zeros((len(controls), 3))
    colours[common] = np.resize([*map(to_rgb, COLOURS), *colormaps["tab20b"](range(20))[:, :3]], colours.shape)
    colours[~controls.any(axis=1)] = 0.92  # idling is light grey
    with new_figure(3.4 * len(agents) + 2.2, 3.7) as figure:
        for k, (title, panel) in enumerate(zip(agents, which.reshape(len(agents), *grid.shape[:2]), strict=True)):
            axes = figure.add_subplot(1, len(agents), k + 1, box_aspect=1 if len(shown) == 2 else 0.25)
            _set_title(axes, title, label_of(agents[title])["track"])
            axes.imshow(colours[panel], origin="lower", interpolation="nearest", aspect="auto")
            axes.grid(False)
            axes.set_yticks([])
            for axis, queue in zip((axes.xaxis, axes.yaxis), shown, strict=False):
                axis.set_label_text(network.queue_names[queue])
                axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        listed = common[:_MAX_LEGEND]
        listed = np.sort(listed) if controls.max() > 1 else listed  # counts of servers read best in order
        patches = [Patch(color=colours[k], label=f" {_name(network, controls[k])}") for k in listed]
        part = f" ({len(listed)} commonest of {len(controls)})" if len(listed) < len(controls) else ""
        figure.legend(handles=patches, title="running" + part, loc="outside right center")
        if caption:
            figure.supxlabel(textwrap.shorten(caption, 50 * len(agents)), fontsize="medium")
    return figure


def _set_title(axes: Axes, title: str, track: str) -> None:
    """Give a panel its title, with the agent's track in smaller type underneath."""
    axes.set_title(title, pad=17)
    text = f"track {track}" if track == NOT_STATED else track
    axes.annotate(text, (0.5, 1), (0, 4), "axes fraction", "offset points", ha="center", fontsize="small")


def _grid(network: Network, shown: list[int], longest: int, others: ArrayLike) -> Array:
    """The states of a panel, of shape (rows, columns, queues). The first queue that is shown grows along a row."""
    base = checks.states("others", checks.vector("others", others, network.num_queues, "queue"), network.num_queues)
    base[shown] = 0
    if (base > network.capacity).any():
        i = int(np.argmax(base > network.capacity))
        raise ValueError(
            f"others puts {base[i]} packets in {network.queue_names[i]!r}, whose capacity is {network.capacity[i]:g}. "
            "Give a whole state, with one length per queue."
        )
    lengths = np.meshgrid(*(np.arange(int(min(longest, network.capacity[i])) + 1) for i in shown))
    grid = np.tile(base, (*np.atleast_2d(lengths[0]).shape, 1))
    grid[..., shown] = np.stack(lengths, axis=-1)
    return grid


def _fixed_modes(network: Network, chosen: Mapping[str, str]) -> tuple[list[int], str]:
    """Return the observation's entries for the observed modes, and a caption that names their states."""
    observed = {mode.name: mode.states for mode in network.modes if mode.observed}
    if not isinstance(chosen, Mapping):
        raise ValueError(f"modes must map observed modes to their states, got {show(chosen)}.")
    for name, state in chosen.items():
        checks.one_of(f"state of {name}", str(state), observed[checks.one_of("observed mode", name, observed)])
    fixed = {name: str(chosen.get(name, states[0])) for name, states in observed.items()}
    caption = ", ".join(f"{name}: {state}" for name, state in fixed.items())
    return [observed[name].index(state) for name, state in fixed.items()], caption


def _controls(agent: Agent, model: Model, states: Array, mode_states: list[int]) -> Array:
    """The controls, of shape (states, activities), that run once the agent's actions have been made admissible.

    The observed modes are in `mode_states`, and no server is held.
    """
    rest = np.append(mode_states, np.zeros(model.num_held))
    probe = Probe(model, model.states_of(np.hstack([states, np.tile(rest, (len(states), 1))])))
    act = Actor(for_plain_observations(agent, model), len(states))
    return probe.play(act(probe.observations, probe.masks if probe.masks.size else None))[0]


def _name(network: Network, u: Array) -> str:
    """The legend's words for the control `u`."""
    parts = ((f"{u[j]} × " if u[j] > 1 else "") + network.activity_names[j] for j in np.flatnonzero(u))
    return " + ".join(parts)[:60] or "idle"
