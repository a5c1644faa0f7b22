"""`plot_learning`: a user's learning curves over those of the reference learners."""

import csv
import os
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from baselines.environments import EnvLike, model_of
from baselines.infrastructure.figures import COLOURS, logarithmic, new_figure, span_of
from baselines.learning.algorithms import MODEL_FREE
from baselines.learning.references import Curves, mu_maxweight_cost, reference_curves
from baselines.learning.training import DIVERGING
from baselines.optimum.store import known_optimum
from crw_gym.checks import show

_REFERENCE_COLOURS = {"model-free-ppo": COLOURS[0], "shaped-ppo": COLOURS[2], "stock-ppo": COLOURS[7]}
_OWN_COLOURS = [COLOURS[k] for k in (4, 3, 6, 5)]
_HIGHEST = 5  # the cost axis reaches at most this multiple of the highest final median, or of μ-MaxWeight's cost


def plot_learning(curves: Mapping[str, object], env: EnvLike) -> Figure:
    """Plot learning curves over the shipped ones, μ-MaxWeight's cost and the optimum.

    A line is the median over the training seeds, and its band reaches from the best seed to the worst. A diverging
    policy counts as an infinite cost, and a strip above the plot gives the number of seeds that diverge at each
    checkpoint. Networks without shipped curves get only your own and the two levels.

    Args:
        curves: Your curves by name; `{}` shows the references alone. Each is a `CostCallback`, its `curve`, the folder
            of a `train` run, or a list of those with one per training seed. It can also be a pair `(steps, costs)` of
            shapes (checkpoints,) and (seeds, checkpoints) or (checkpoints,), with `inf` or NaN where a policy diverges.
        env: An environment, wrapped or not, an id, a network file or a `Network`.

    Returns:
        A Matplotlib figure, which `savefig` writes to a file.

    Raises:
        ValueError: If a curve is empty or has none of these forms, or if there is nothing to plot.

    Example:
        >>> mine = ([50_000, 100_000], [[9.1, 4.0], [float("inf"), 5.2], [7.7, 3.6]])
        >>> figure = plot_learning({"mine": mine}, "CRW-Fig11-v0")
        >>> figure.savefig("learning.png")  # doctest: +SKIP
    """
    if not isinstance(curves, Mapping):
        raise ValueError(f"curves must map names to curves, as in {{'mine': callback.curve}}, got {show(curves)}.")
    model = model_of(env)
    lines = [(algo, own, _REFERENCE_COLOURS[algo]) for algo, own in reference_curves(model).items()]
    shipped = len(lines)
    for (name, given), colour in zip(curves.items(), cycle(_OWN_COLOURS)):
        lines.append((str(name), _as_curves(str(name), given), colour))
    if not lines:
        raise ValueError("There is nothing to plot: only the networks of the core suite have shipped curves.")
    reference, optimum = mu_maxweight_cost(model), known_optimum(model)
    diverging = [line for line in lines if np.isinf(line[1].costs).any()]
    strip = 0.22 * len(diverging)
    with new_figure(8, 4.4 + strip) as figure:
        figure.subplots(1 + bool(diverging), sharex=True, height_ratios=[strip, 4] if diverging else None)
        top, axes = figure.axes[0], figure.axes[-1]
        axes.set(xlabel="training steps", ylabel="steady-state cost per slot")
        top.set_title(model.catalogue_id or "")
        levels = [cost for cost in (reference, optimum) if cost is not None]
        _scale(axes, [own for _, own, _ in lines], levels)
        for k, (name, own, colour) in enumerate(lines):
            _draw(axes, name, own, colour, width=1.4 if k < shipped else 2.4)
        _draw_levels(axes, reference, optimum)
        if diverging:
            _count_diverging(top, diverging)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        figure.supxlabel(_tracks_note([name for name, _, _ in lines[:shipped]]), fontsize="small")
    return figure


def _tracks_note(algorithms: Sequence[str]) -> str:
    """Say which of the references in the plot use the model."""
    free = [algo for algo in algorithms if algo in MODEL_FREE]
    based = [algo for algo in algorithms if algo not in MODEL_FREE] + ["μ-MaxWeight", "the optimum"]
    return (f"Model-free: {', '.join(free)}. " if free else "") + f"Model-based: {', '.join(based)}."


def _as_curves(name: str, given: object) -> Curves:
    """Any of the forms that `plot_learning` takes, with costs of shape (seeds, checkpoints)."""
    try:
        if _is_run(given):
            curves = _of_run(given)
        elif isinstance(given, Sequence) and all(map(_is_run, given)):
            curves = _aligned([_of_run(run) for run in given])
        elif isinstance(given, Sequence | np.ndarray) and len(given) == 2:
            curves = Curves(np.array(given[0], np.float64), np.array(given[1], np.float64, ndmin=2))
        else:
            raise ValueError(f"it is {show(given)}")
        if curves.costs.shape[1:] != curves.steps.shape or not curves.costs.size:
            raise ValueError(f"its steps have shape {curves.steps.shape} and its costs {curves.costs.shape}")
        if not np.isfinite(curves.steps).all() or (curves.steps < 0).any():
            raise ValueError(f"its steps are {show(curves.steps)}")
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot plot the curve {name!r}: {error}. Give a CostCallback's curve with at least one point, the folder "
            "of a training run, a list of those, or (steps, costs) with a row of costs for each seed."
        ) from None
    order = curves.steps.argsort(kind="stable")
    return Curves(curves.steps[order], np.where(np.isfinite(curves.costs), curves.costs, np.inf)[:, order])


def _is_run(given: object) -> bool:
    """Whether this is a single training run: a folder, a callback, or a list of points."""
    if isinstance(given, str | os.PathLike) or hasattr(given, "curve"):
        return True
    return isinstance(given, Sequence) and all(isinstance(point, Mapping) for point in given)


def _of_run(run: object) -> Curves:
    if isinstance(run, str | os.PathLike):
        rows = list(csv.DictReader(Path(run, "curve.csv").read_text().splitlines()))
        run = [row | {"cost": "inf"} if float(row["traps"]) >= DIVERGING else row for row in rows]
    points: Sequence[Mapping[str, float]] = getattr(run, "curve", run)  # type: ignore[arg-type]
    steps, costs = ([float(point[key]) for point in points] for key in ("steps", "cost"))
    return Curves(np.array(steps), np.array([costs]))


def _aligned(runs: Sequence[Curves]) -> Curves:
    """Several seeds at the first one's checkpoints, as far as all of them reach. Others give their nearest one."""
    end = min(run.steps.max() for run in runs)
    steps = np.unique(np.minimum(runs[0].steps, end))
    return Curves(steps, np.array([run.costs[0, abs(run.steps[:, None] - steps).argmin(axis=0)] for run in runs]))


def _scale(axes: Axes, curves: Sequence[Curves], levels: list[float]) -> None:
    """Choose the axes' scales and the range of costs, which may leave out the worst of the early policies."""
    steps = np.concatenate([own.steps for own in curves])
    if (span := span_of(steps[steps > 0].tolist())) > 20:
        logarithmic(axes.xaxis, span)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    costs = np.concatenate([*(own.costs.ravel() for own in curves), levels])
    finite = costs[np.isfinite(costs)] if np.isfinite(costs).any() else np.ones(1)
    low, high = float(finite.min()), float(finite.max())
    if low > 0:
        finals = [cost for own in curves if np.isfinite(cost := np.median(own.costs[:, -1]))]
        medians = [cost for own in curves for cost in np.median(own.costs, axis=0) if np.isfinite(cost)]
        high = min(high, 1.5 * max([*levels, *medians], default=high), _HIGHEST * max([*levels, *finals], default=high))
    if low > 0 and high > 2 * low:
        logarithmic(axes.yaxis, high / low)
        axes.set_ylim(low / 1.08, high * 1.08)
    else:
        margin = 0.06 * (high - low or abs(high) or 1)
        axes.set_ylim(low - margin, high + margin)


def _draw(axes: Axes, name: str, curves: Curves, colour: str, width: float) -> None:
    """The median as a line, and a band over the seeds, which reaches the top of the plot where one diverges."""
    steps, costs = _visible(axes, curves)
    median = np.median(costs, axis=0)
    label = f"{name} ({len(costs)} seeds)" if len(costs) > 1 else name
    median[np.isinf(median)] = np.nan  # Matplotlib leaves a gap
    axes.plot(steps, median, "o-", color=colour, linewidth=width, markersize=2 * width, label=label)
    if len(costs) > 1:
        best, worst = np.minimum([costs.min(axis=0), costs.max(axis=0)], axes.get_ylim()[1])
        axes.fill_between(steps, best, worst, color=colour, alpha=0.15, linewidth=0)


def _visible(axes: Axes, curves: Curves) -> Curves:
    """The checkpoints that the axis of steps can show: a logarithmic one has no place for step 0."""
    shown = (curves.steps > 0) | (axes.get_xscale() == "linear")
    return Curves(curves.steps[shown], curves.costs[:, shown])


def _draw_levels(axes: Axes, reference: float | None, optimum: float | None) -> None:
    if reference is None:
        axes.plot([], [], " ", label="μ-MaxWeight diverges")
    else:
        axes.axhline(reference, color=COLOURS[1], label="μ-MaxWeight")
    if optimum is not None:
        axes.axhline(optimum, color="black", linestyle="--", linewidth=1, label="optimum")


def _count_diverging(strip: Axes, lines: Sequence[tuple[str, Curves, str]]) -> None:
    """One row for each curve, with the number of its seeds that diverge at each checkpoint."""
    for row, (_, curves, colour) in enumerate(lines):
        steps, costs = _visible(strip, curves)
        counts = np.isinf(costs).sum(axis=0)
        shown = counts > 0
        strip.scatter(steps[shown], np.full(shown.sum(), row), s=130, color=colour, linewidths=0)
        for step, count in zip(steps[shown], counts[shown], strict=True):
            strip.text(step, row, str(count), color="white", size=8, weight="bold", ha="center", va="center_baseline")
    strip.set(ylim=(len(lines) - 0.4, -0.6), yticks=[])
    strip.set_ylabel("seeds that\ndiverge", rotation=0, ha="right", va="center", size=9)
    strip.spines[:].set_visible(False)
    strip.tick_params(bottom=False, which="both")
