"""Plots of records and rankings: cost curves, performance profiles, and the costs on one network."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.agents.tracks import TRACKS
from baselines.infrastructure.figures import COLOURS, logarithmic, new_figure, span_of
from baselines.reports.ranking import PROFILE_GAPS, Standing
from baselines.reports.results import Record, common_label, grouped_by, stable, track_label

_MARKERS = "osD^vP"


def cost_curves(panels: Mapping[str, Sequence[Record]], x_field: str = "load", xlabel: str = "load") -> Figure:
    """Plot the cost against the records' field `x_field`, with a curve for each agent and a panel for each title."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    with new_figure(6.4 * columns, 5.2 * rows) as figure:
        for k, (title, records) in enumerate(panels.items()):
            axes = figure.add_subplot(rows, columns, k + 1, title=title, xlabel=xlabel, ylabel="average cost")
            _draw_curves(axes, records, x_field)
    return figure


def _draw_curves(axes: Axes, records: Sequence[Record], x_field: str) -> None:
    """Draw one panel. A diverging run is a cross at the top, and a run that has not settled has a star."""
    records = sorted((r for r in records if r["status"] == "ok" and r[x_field] is not None), key=lambda r: r[x_field])
    agents = grouped_by(records, "agent")
    handles = {}
    for k, (agent, own) in enumerate(agents.items()):
        x = np.array([record[x_field] for record in own])
        cost = np.array([record["mean_cost"] if stable(record) else np.nan for record in own])
        error = np.array([record["ci95"] or 0 for record in own])
        # Each curve is thinner than the one before, with smaller markers, so that equal curves all show.
        colour, size = COLOURS[k % len(COLOURS)], 1 - k / len(agents)
        (handles[agent],) = axes.plot(x, cost, color=colour, linewidth=0.4 + 4.2 * size**1.5)
        handles[agent].set(marker=_MARKERS[k % len(_MARKERS)], markersize=2 + 11 * size**1.3, markerfacecolor="none")
        axes.fill_between(x, cost - error, cost + error, color=colour, alpha=0.25, linewidth=0)
        axes.vlines(x, cost - error, cost + error, color=colour, linewidth=1)
        if (diverging := np.isnan(cost)).any():
            heights = np.full(diverging.sum(), 0.98 - 0.035 * k)  # as shares of the panel's height
            axes.plot(x[diverging], heights, "x", color=colour, mew=2, transform=axes.get_xaxis_transform())
        if unsettled := [(r[x_field], r["mean_cost"]) for r in own if stable(r) and not r["settled"]]:
            (handles["not settled"],) = axes.plot(*zip(*unsettled, strict=True), "k*", markersize=5, zorder=5)
    if any(record["diverging"] for record in records):
        (handles["diverging"],) = axes.plot([], [], "kx", mew=2)
        axes.margins(y=0.25)
    if optimum := {record[x_field]: record["optimum"] for record in records if record["optimum"] is not None}:
        (handles["optimum"],) = axes.plot(list(optimum), list(optimum.values()), "k--_", linewidth=1.2)
    if (span := span_of([record["mean_cost"] for record in records if stable(record)] + list(optimum.values()))) > 8:
        logarithmic(axes.yaxis, span)
    if (span := span_of([record[x_field] for record in records])) > 50:
        logarithmic(axes.xaxis, span)
    names = sorted(handles, key=lambda name: name not in agents)
    labels = [_legend_text(name, common_label(agents[name])["track"]) if name in agents else name for name in names]
    lines = [handles[name] for name in names]
    axes.legend(lines, labels, ncols=2, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.13))


def _legend_text(name: str, track: str) -> str:
    """An agent's name and track. Without the leading space, Matplotlib would hide a name that starts with "_"."""
    return f" {name} ({track})"


def profiles(ranking: Sequence[Standing]) -> Figure:
    """Plot each entry's performance profile: the share of its runs within each gap of the best known cost."""
    with new_figure(9.6, max(3.8, 0.4 + 0.22 * len(ranking))) as figure:
        axes = figure.add_subplot(xscale="log", xlabel="% above the best known cost", ylabel="runs within that gap")
        lines = []
        for k, standing in enumerate(ranking):
            cycle, colour = divmod(k, len(COLOURS))
            (line,) = axes.plot(PROFILE_GAPS, list(standing["profile"].values()), color=COLOURS[colour], clip_on=False)
            line.set(linestyle=["-", "--", ":"][cycle % 3], marker=_MARKERS[k % len(_MARKERS)], markersize=4)
            line.set_zorder(3 - k / len(ranking))  # better entries lie on top
            lines.append(line)
        axes.set_xticks(PROFILE_GAPS, [f"{100 * gap:g}" for gap in PROFILE_GAPS])
        axes.minorticks_off()
        axes.set_ylim(-0.02, 1.02)
        axes.yaxis.set_major_formatter("{x:.0%}")
        labels = [_legend_text(standing["entry"][-32:], standing["track"]) for standing in ranking]
        figure.legend(lines, labels, loc="outside right upper")
    return figure


def costs(records: Sequence[Record]) -> Figure:
    """Plot the costs of the stable agents on one network and load, best first, with their confidence intervals."""
    shown = sorted(filter(stable, records), key=lambda record: record["mean_cost"])[::-1]
    means, optimum = [record["mean_cost"] for record in shown], records[0]["optimum"]
    with new_figure(4.6, 1.2 + 0.28 * len(shown)) as figure:
        axes = figure.add_subplot(xlabel="average cost", ylim=(-0.7, len(shown) - 0.3))
        for track, colour, marker in zip(TRACKS, (COLOURS[1], COLOURS[0], COLOURS[-1]), "soD", strict=True):
            if rows := [k for k, record in enumerate(shown) if track_label(record)["track"] == track]:
                x, errors = [means[k] for k in rows], [shown[k]["ci95"] or 0 for k in rows]
                axes.errorbar(x, rows, xerr=errors, fmt=marker, ms=4, capsize=3, color=colour, label=track)
        figure.legend(loc="outside upper right", ncols=3, columnspacing=1, handletextpad=0.3)
        axes.set_yticks(range(len(shown)), [record["agent"][-32:] for record in shown])
        if optimum is not None:
            axes.axvline(optimum, color="black", linestyle="--", linewidth=1)
            axes.set_xlabel("cost (dashed: the optimum)")
        if (span := span_of(means if optimum is None else [*means, optimum])) > 4:
            logarithmic(axes.xaxis, span * 10)
    return figure
