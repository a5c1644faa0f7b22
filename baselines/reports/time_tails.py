"""The picture of `job_times`: the tails of waits and sojourns, on a logarithmic axis."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from baselines.evaluation.jobs.distribution import TimeDistribution
from baselines.infrastructure.figures import COLOURS, logarithmic, new_figure, span_of

_POINTS = 150  # on a curve
_SMALLEST_SHARE, _FEWEST_JOBS = 1e-4, 10  # a curve ends at that share, or where only that many jobs are left
_MOST_BANDS = 4  # the intervals of more curves than this would hide each other
_GREY = "0.8"
Curves = Mapping[str, TimeDistribution]


def plot_tails(waits: Curves, sojourns: Curves, overall: TimeDistribution, unit: str, title: str) -> Figure:
    """Draw the share of jobs that take longer than each time: a panel for the waits, and one for the sojourns.

    A queue has one colour in both. If there are more queues than colours, those with the longest waits get them.
    """
    longest = sorted(waits, key=lambda name: waits[name].mean.value if waits[name].count else 0)[1 - len(COLOURS) :]
    colours = dict(zip([name for name in waits if name in longest], COLOURS, strict=False))
    with new_figure(10.4, 4.2) as figure:
        figure.suptitle(title, fontsize="medium")
        left, right = figure.subplots(1, 2, sharey=True)
        in_queue = _draw_panel(left, waits, colours, unit == "slots")
        _draw_panel(right, sojourns, colours, unit == "slots")
        legend = [(name, Line2D([], [], color=colour)) for name, colour in colours.items()]
        if in_queue.keys() - colours.keys():
            legend.append(("other queues", Line2D([], [], color=_GREY)))
        if len(sojourns) > 1 and overall.count:
            line = _draw_tail(right, overall, "black", unit == "slots", with_band=False)
            line.set(linestyle="--", zorder=4)
            legend.append(("all jobs", line))
        # Without the leading space, Matplotlib would hide a name that starts with "_".
        figure.legend([line for _, line in legend], [f" {name}" for name, _ in legend], loc="outside right upper")
        left.set(xlabel=f"t, in {unit}", ylabel="share of jobs that take longer than t")
        right.set(xlabel=f"t, in {unit}")
        left.set_title("wait in each queue", fontsize="medium")
        right.set_title("sojourn, by the queue of entry", fontsize="medium")
        logarithmic(left.yaxis, 1 / _SMALLEST_SHARE)
        left.set_ylim(_SMALLEST_SHARE, 1.2)
    return figure


def _draw_panel(axes: Axes, curves: Curves, colours: Mapping[str, str], slotted: bool) -> dict[str, Line2D]:
    """Draw the curves that have jobs. The time is logarithmic too if the shortest of them would otherwise not show."""
    lines = {
        name: _draw_tail(axes, times, colours.get(name, _GREY), slotted, len(curves) <= _MOST_BANDS)
        for name, times in curves.items()
        if times.count
    }
    ends = [end for line in lines.values() if (end := np.max(line.get_xdata())) > 0]
    if span_of(ends) > 50:
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(min(ends))))
        axes.xaxis.set_major_formatter("{x:g}")
    if not lines:
        axes.text(0.5, 0.5, "no job was timed", ha="center", transform=axes.transAxes)
    axes.set_xlim(left=0)
    return lines


def _draw_tail(axes: Axes, times: TimeDistribution, colour: str, slotted: bool, with_band: bool) -> Line2D:
    last_share = min(max(_SMALLEST_SHARE, _FEWEST_JOBS / times.count), 0.5)  # of the jobs that have left
    end = times.quantile((1 - last_share) * times.count / (times.count + times.unfinished)).value
    t = np.linspace(0, end, _POINTS)
    t = np.unique(np.append(t.round(), end + 1)) if slotted else t
    share, ci95 = np.transpose([times.tail(time) for time in t])
    if with_band:
        band = np.maximum(share - ci95, 0), share + ci95
        axes.fill_between(t, *band, color=colour, alpha=0.2, linewidth=0, step="post" if slotted else None)
    style = "steps-post" if slotted else "default"
    return axes.plot(t, share, color=colour, drawstyle=style, zorder=2 + (colour != _GREY))[0]
