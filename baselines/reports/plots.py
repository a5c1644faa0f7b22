"""Plots of results."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.infrastructure.figures import COLOURS, logarithmic, new_figure, span_of
from baselines.reports.ranking import PROFILE_GAPS, Standing
from baselines.reports.results import Record, stable

_MARKERS = "osD^vP"


def cost_curves(panels: dict[str, Sequence[Record]], across: str = "load", xlabel: str = "load") -> Figure:
    """Cost against a field of the records, one curve per agent and one panel per title."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    with new_figure(6.4 * columns, 5.2 * rows) as figure:
        for k, (title, records) in enumerate(panels.items()):
            axes = figure.add_subplot(rows, columns, k + 1, title=title, xlabel=xlabel, ylabel="average cost")
            _draw_curves(axes, records, across)
    return figure


def _draw_curves(axes: Axes, records: Sequence[Record], across: str) -> None:
    records = sorted((r for r in records if r["status"] == "ok" and r[across] is not None), key=lambda r: r[across])
    agents = list(dict.fromkeys(record["agent"] for record in records))
    entries = {}
    for k, agent in enumerate(agents):
        own = [record for record in records if record["agent"] == agent]
        x = np.array([record[across] for record in own])
        cost = np.array([record["mean_cost"] if stable(record) else np.nan for record in own])
        error = np.array([record["ci95"] or 0 for record in own])
        # Each curve is thinner than the one before, with smaller markers, so that equal curves all show.
        colour, size = COLOURS[k % len(COLOURS)], 1 - k / len(agents)
        style = {
            "marker": _MARKERS[k % len(_MARKERS)],
            "markersize": 2 + 11 * size**1.3,
            "markerfacecolor": "none",
        }
        (entries[agent],) = axes.plot(x, cost, color=colour, linewidth=0.4 + 4.2 * size**1.5, **style)
        axes.fill_between(x, cost - error, cost + error, color=colour, alpha=0.25, linewidth=0)
        axes.vlines(x, cost - error, cost + error, color=colour, linewidth=1)
        if (lost := np.isnan(cost)).any():
            axes.plot(
                x[lost],
                np.full(lost.sum(), 0.98 - 0.035 * k),
                "x",
                color=colour,
                mew=2,
                transform=axes.get_xaxis_transform(),
            )
        if rising := [(r[across], r["mean_cost"]) for r in own if stable(r) and not r["settled"]]:
            (entries["not settled"],) = axes.plot(*zip(*rising, strict=True), "k*", markersize=5, zorder=5)
    if any(record["diverging"] for record in records):
        (entries["diverging"],) = axes.plot([], [], "kx", mew=2)
        axes.margins(y=0.25)
    if optimum := {record[across]: record["optimum"] for record in records if record["optimum"] is not None}:
        (entries["optimum"],) = axes.plot(list(optimum), list(optimum.values()), "k--_", linewidth=1.2)
    if (span := span_of([record["mean_cost"] for record in records if stable(record)] + list(optimum.values()))) > 8:
        logarithmic(axes.yaxis, span)
    if (span := span_of([record[across] for record in records])) > 50:
        logarithmic(axes.xaxis, span)
    names = sorted(entries, key=lambda name: name not in agents)
    axes.legend(
        [entries[name] for name in names],
        [f" {name}" for name in names],
        ncols=2,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.13),
    )


def profiles(ranking: Sequence[Standing]) -> Figure:
    """The performance profile of each entry: the share of its runs that lie within a gap of the best known cost."""
    with new_figure(9.6, max(3.8, 0.4 + 0.22 * len(ranking))) as figure:
        axes = figure.add_subplot(xscale="log", xlabel="% above the best known cost", ylabel="runs within that gap")
        lines = []
        for k, standing in enumerate(ranking):
            round_, colour = divmod(k, len(COLOURS))
            style: dict[str, Any] = {
                "color": COLOURS[colour],
                "linestyle": ["-", "--", ":"][round_ % 3],
                "zorder": 3 - k / len(ranking),
            }
            style |= {"marker": _MARKERS[k % len(_MARKERS)], "markersize": 4, "clip_on": False}
            lines += axes.plot(PROFILE_GAPS, list(standing["profile"].values()), **style)
        axes.set_xticks(PROFILE_GAPS, [f"{100 * gap:g}" for gap in PROFILE_GAPS])
        axes.minorticks_off()
        axes.set_ylim(-0.02, 1.02)
        axes.yaxis.set_major_formatter("{x:.0%}")
        figure.legend(lines, [f" {standing['entry'][-32:]}" for standing in ranking], loc="outside right upper")
    return figure


def costs(records: Sequence[Record]) -> Figure:
    """The stable agents of one network and load, best first, with their intervals."""
    shown = sorted(filter(stable, records), key=lambda record: record["mean_cost"])[::-1]
    means, optimum = [record["mean_cost"] for record in shown], records[0]["optimum"]
    with new_figure(4.6, 0.9 + 0.28 * len(shown)) as figure:
        axes = figure.add_subplot(xlabel="average cost", ylim=(-0.7, len(shown) - 0.3))
        axes.errorbar(
            means,
            range(len(shown)),
            xerr=[r["ci95"] or 0 for r in shown],
            fmt="o",
            ms=4,
            capsize=3,
            color=COLOURS[0],
        )
        axes.set_yticks(range(len(shown)), [record["agent"][-32:] for record in shown])
        if optimum is not None:
            axes.axvline(optimum, color="black", linestyle="--", linewidth=1)
            axes.set_xlabel("cost (dashed: the optimum)")
        if (span := span_of(means + [optimum] * (optimum is not None))) > 4:
            logarithmic(axes.xaxis, span * 10)
    return figure
