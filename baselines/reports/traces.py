"""`record`, which keeps every slot of one run, and the picture of such runs over time."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baselines.agents.tracks import NOT_STATED, label_of
from baselines.environments import EnvLike, env_of
from baselines.evaluation.agent import Agent
from baselines.evaluation.setting import setting_for
from baselines.evaluation.stepping import check_spaces
from baselines.evaluation.wrappers.replications import WrappedReplications
from baselines.evaluation.wrappers.stack import borrowed
from baselines.infrastructure.figures import COLOURS, new_figure
from crw_gym import Network, checks
from crw_gym.checks import Array
from crw_gym.env.engine import Engine
from crw_gym.env.model import Model

MAX_ENTRIES = 2 * 10**7  # of all the slots' states and controls together
_MAX_NAMES = 24  # on an axis. Longer lists of queues or activities are numbered instead.
_MAX_COLUMNS = 600  # of a picture. A longer run is shown as averages over equal stretches of time.


@dataclass(frozen=True, eq=False)
class Recording:
    """One run, slot by slot. In slot t the network was in `observations[t]`, ran `controls[t]` and paid `costs[t]`.

    Attributes:
        observations: The queue lengths, observed modes and held servers at the start of each slot, underneath any
            wrappers. The shape is (slots, observation size).
        controls: The servers that really ran each of the l activities, shape (slots, l). An activity that the action
            asked for but that had no packet counts as idle.
        costs: The true cost of each slot, which is minus the reward, shape (slots,).
        network: The network that was simulated.
        track: "model-free", "model-based" or "not stated", as far as the agent shows it.
    """

    observations: Array = field(repr=False)
    controls: Array = field(repr=False)
    costs: Array = field(repr=False)
    network: Network
    track: str

    def plot(self) -> Figure:
        """Draw the queue lengths over time, above the activities that ran.

        Returns:
            A Matplotlib figure, which `savefig` writes to a file.
        """
        return plot_recordings({"": self})


def record(agent: Agent, env: EnvLike, *, slots: int = 2_000, seed: int = 0) -> Recording:
    """Run an agent once and keep every slot, to see what it does and why it fails.

    Args:
        agent: Any agent that `evaluate` takes.
        env: An id, a network file, a `Network`, or an environment with or without wrappers.
        slots: The length of the run.
        seed: The run starts from `reset(seed=seed)`. Agents with the same seed meet common random numbers.

    Returns:
        The `Recording`, whose `plot` draws it.

    Raises:
        ValueError: If the agent does not fit the environment, or if the run would not fit into memory.

    Example:
        >>> from baselines import MaxWeight, record
        >>> run = record(MaxWeight("CRW-Tandem-v0"), "CRW-Tandem-v0", slots=100)
        >>> run.observations.shape, run.controls.shape, run.costs.shape
        ((100, 2), (100, 2), (100,))
    """
    setting = setting_for(agent, env)
    model, network = setting.model, setting.model.network
    slots = checks.whole("slots", slots, 1, MAX_ENTRIES // (model.state_size + network.num_activities))
    seed = checks.whole("seed", seed, most=2**128)
    if setting.stack is None:
        check_spaces(setting.agent, model)
    stepped = env_of(model) if setting.stack is None else setting.stack
    with borrowed(stepped, keep_controls=True) as stack:
        stack.use_statistics(setting.statistics)
        run = WrappedReplications(setting.agent, model, stack, [seed]).next_slots(slots)[0]
    controls: Array = run.controls.astype(model.coding.control_type)
    return Recording(
        _observations(model, run.before), controls, 0.0 - run.rewards, network, label_of(agent, env)["track"]
    )


def _observations(model: Model, states: Array) -> Array:
    """What the bare environment shows in these states. An engine also makes their masks, so it takes few at a time."""
    engine, parts = Engine(model, min(len(states), 256)), []
    for first in range(0, len(states), engine.size):
        chunk = states[first : first + engine.size]
        engine.rows.x[: len(chunk)] = chunk
        parts.append(engine.observe()[0][: len(chunk)])
    return np.concatenate(parts)


def plot_recordings(recordings: Mapping[str, Recording]) -> Figure:
    """Runs of one network side by side, by their titles, with the same scales."""
    network = next(iter(recordings.values())).network
    m, heights = network.num_queues, [3.0, min(0.6 + 0.17 * network.num_activities, 3.5)]
    longest = max(run.observations[:, :m].max() for run in recordings.values())
    with new_figure(5.2 * len(recordings) + 1.6, sum(heights) + 0.9) as figure:
        grid = figure.subplots(2, len(recordings), sharex=True, sharey="row", squeeze=False, height_ratios=heights)
        for (title, run), (queues, activities) in zip(recordings.items(), grid.T, strict=True):
            facts = [title, "" if run.track == NOT_STATED else run.track, f"mean cost {run.costs.mean():.4g}"]
            queues.set_title(", ".join(filter(None, facts)), fontsize="medium")
            if m <= len(COLOURS):
                _stack_lengths(queues, run.observations[:, :m], network.queue_names)
            else:
                _heat_map(queues, run.observations[:, :m], network.queue_names, "viridis", max(longest, 1))
            _heat_map(activities, run.controls / network.most_servers, network.activity_names, "Greys", 1)
            activities.set_xlabel("slot")
        grid[1, 0].set_ylabel("running")
        if m <= len(COLOURS):
            grid[0, 0].set_ylabel("packets, stacked by queue")
            figure.legend(grid[0, 0].collections[::-1], network.queue_names[::-1], loc="outside right upper")
        else:
            grid[0, 0].set_ylabel("queue")
            figure.colorbar(grid[0, 0].images[0], ax=grid[0], label="packets")
    return figure


def _averaged(values: Array) -> tuple[Array, Array]:
    """The edges of at most `_MAX_COLUMNS` stretches of time, and the mean of the (slots, k) values over each."""
    edges = np.append(np.arange(0, len(values), -(-len(values) // _MAX_COLUMNS)), len(values))
    return edges, np.add.reduceat(values.astype(np.float64), edges[:-1]) / np.diff(edges)[:, None]


def _stack_lengths(axes: Axes, lengths: Array, names: tuple[str, ...]) -> None:
    edges, means = _averaged(lengths)
    axes.stackplot(edges, np.vstack([means, means[-1]]).T, colors=COLOURS[: len(names)], step="post", linewidth=0)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def _heat_map(axes: Axes, values: Array, names: tuple[str, ...], colours: str, highest: float) -> None:
    """One row for each name, with time along it."""
    extent = (0, len(values), len(names) - 0.5, -0.5)
    means = _averaged(values)[1].T
    axes.imshow(means, colours, aspect="auto", interpolation="nearest", vmin=0, vmax=highest, extent=extent)
    axes.grid(False)
    if len(names) <= _MAX_NAMES:
        axes.set_yticks(range(len(names)), names, fontsize="small")
