"""The picture of a training run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from baselines.infrastructure.figures import COLOURS, logarithmic, new_figure, span_of


def learning_curve(
    name: str, curve: Sequence[dict[str, float]], reference: float | None, optimum: float | None
) -> Figure:
    """Plot the validation cost against the training steps, with a line each for μ-MaxWeight's cost and the optimum.

    `name` labels the curve, each of whose points has the keys "steps", "cost" and "ci95". A line whose cost is None is
    left out.
    """
    steps, cost, error = (np.array([point[key] for point in curve]) for key in ("steps", "cost", "ci95"))
    with new_figure(6.4, 4.2) as figure:
        axes = figure.add_subplot(xlabel="training steps", ylabel="average cost on the validation seeds")
        axes.plot(steps, cost, "o-", color=COLOURS[0], label=name)
        axes.fill_between(steps, cost - error, cost + error, color=COLOURS[0], alpha=0.2, linewidth=0)
        if reference is not None:
            axes.axhline(reference, color=COLOURS[1], label="μ-MaxWeight (model-based)")
        if optimum is not None:
            axes.axhline(optimum, color="black", linestyle="--", linewidth=1, label="optimum")
        if (span := span_of([*cost, reference or cost[0]])) > 8:
            logarithmic(axes.yaxis, span)
        axes.legend()
    return figure
