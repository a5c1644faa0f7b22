"""Turns records and rankings into tables of text, with the marks and notes that qualify their figures."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from baselines.agents.tracks import NOT_STATED, TRACKS
from baselines.evaluation.replications import too_rare, with_interval
from baselines.infrastructure.table import Table, printable
from baselines.reports.ranking import Standing
from baselines.reports.results import Record, common_label, grouped, grouped_by, stable, track_label


class Advice(NamedTuple):
    """The remedies that the footer offers, in the terms of the interface that the user called."""

    imprecise: str
    unsettled: str
    no_track: str


FOR_THE_COMMAND = Advice(
    "Raise the budget, as with --budget 4x.",
    "For settled costs use --precision 0.2%, which chooses the warm-up and the length by itself.",
    "State it with --track NAME=model-free or --track NAME=model-based.",
)
FOR_PYTHON = Advice(
    'Raise the budget, as with budget="4x".',
    "For settled costs leave out slots, so that the warm-up and the length are chosen as needed.",
    'State it with tracks={NAME: "model-free"} or tracks={NAME: "model-based"}.',
)
_MARKS = {
    "*": "Not settled: the run does not show that it reached its steady state, so the cost may be too low.",
    "~": "Stopped short: the run reached its limit of slots before the interval was as narrow as asked.",
    "!": "Deadlocked: packets were left waiting, with no activity able to move them.",
}


def stopped_short(record: Record) -> bool:
    """Whether a larger budget would bring the cell nearer to the precision that was asked for."""
    return stable(record) and record["precise"] is False and not record["deadlocked"]


def marks(record: Record) -> str:
    """The symbols from `_MARKS` that must follow the record's cost."""
    if not stable(record):
        return ""
    mark = "*" if not record["settled"] else "~" if stopped_short(record) else ""
    return f"{mark}!" if record["deadlocked"] else mark


def legend(records: Sequence[Record]) -> list[str]:
    """A line of explanation for each mark that these records have."""
    used = "".join(map(marks, records))
    return [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in used]


def cost_text(record: Record) -> str:
    """The cost with its interval and marks, or the reason why there is none."""
    if not stable(record):
        return "diverging" if record["status"] == "ok" else record["status"]
    return f"{with_interval(record['mean_cost'], record['ci95'] or math.nan)} {marks(record)}".rstrip()


def _percent(gap: float | None) -> str:
    return "" if gap is None else f"{gap:+z.{2 if abs(gap) < 0.00995 else 1}%}"


def gap_text(gap: float | None) -> str:
    """A gap as a percentage with two or three digits. None stands for infinity."""
    if gap is None or gap == math.inf:
        return "∞"
    return f"{gap:.2%}" if gap < 0.00995 else f"{gap:.1%}" if gap < 0.9995 else f"{gap:.0%}"


def comparisons(records: Sequence[Record], ranked: bool = False) -> list[Table]:
    """One table for each network and load. A `ranked` one is sorted by cost, and adds percentages to differences."""
    tables = []
    for title, group in grouped(records):
        if ranked:
            group.sort(key=lambda r: (r["status"] != "ok", r["mean_cost"] if stable(r) else math.inf))
        optimum = group[0]["optimum"]
        unused = {"lost per slot": not any(record["loss_rate"] for record in group), "vs optimum": optimum is None}
        header = [name for name in _row(group[0], ranked) if not unused.get(name)]
        rows = [[row[name] for name in header] for row in (_row(record, ranked) for record in group)]
        caption = title if optimum is None else f"{title}, optimum {optimum:.4g}"
        tables.append(Table(caption, header, rows, _notes(group)))
    return tables


def _row(record: Record, with_share: bool) -> dict[str, str]:
    """The text of every possible column for one record, by the column's title."""

    def figure(name: str) -> str:
        return f"{record[name]:.4g}" if stable(record) and record[name] is not None else ""

    difference = "" if record["difference"] is None else "0"
    if record["difference"]:
        difference = with_interval(record["difference"], record["difference_ci95"] or math.nan, "+")
        if with_share and record["gap_to_mu_maxweight"] is not None:
            difference += f" ({_percent(record['gap_to_mu_maxweight'])})"
    excess = f"{record['mean_cost']:+z.4g}" if stable(record) and record["optimum"] == 0 else ""  # no percentage of 0
    return {
        "agent": record["agent"],
        "cost ± 95%": cost_text(record),
        "delay": figure("mean_delay") or ("no job left" if stable(record) else ""),
        "lost per slot": figure("loss_rate"),
        "vs μ-MaxWeight": difference,
        "vs optimum": excess or _percent(record["gap_to_optimum"]),
        "track": track_label(record)["track"],
    }


def _notes(group: list[Record]) -> list[str]:
    """The notes under one network's table. Agents with identical costs and queues are said to share a trajectory."""
    trajectories: dict[tuple[float, ...], list[str]] = {}
    for record in filter(stable, group):
        trajectories.setdefault((*record["costs"], *record["mean_queues"]), []).append(record["agent"])
    notes = [f"Same trajectory: {', '.join(names)}." for names in trajectories.values() if len(names) > 1]
    own = [f"{r['agent']}: {r['note']}" for r in group if r["note"] and r["status"] != "not applicable"]
    # Results that an earlier release stored have neither `closed` nor `rare_costs`.
    if any(record.get("closed") for record in group):
        notes.append("The network is closed, so the delay is the time that a job takes for one cycle.")
    rare = [f"{r['agent']}: {too_rare(r['rare_costs'])}." for r in filter(stable, group) if r.get("rare_costs")]
    return notes + legend(group) + rare + own


def cost_table(records: Sequence[Record]) -> Table:
    """All costs in one table, with a column for each agent. The agents' tracks come first, and then each network."""
    agents = grouped_by(records, "agent")
    rows = [["track", "", "", *(common_label(own)["track"] for own in agents.values())]]
    for _, group in grouped(records):
        cells = {record["agent"]: cost_text(record).replace("not applicable", "n/a") for record in group}
        known = ["" if group[0][name] is None else f"{group[0][name]:.4g}" for name in ("load", "optimum")]
        rows.append([group[0]["env"], *known, *(cells.get(agent, "n/a") for agent in agents)])
    notes = ["Average cost per slot with its 95% interval; lower is better. n/a does not apply.", *legend(records)]
    return Table("Costs", ["network", "load", "optimum", *agents], rows, notes)


def ranking_tables(ranking: Sequence[Standing], narrow: bool = False) -> list[Table]:
    """One ranking for each track that has entries, with the explanation under the last.

    A `narrow` table fits a terminal: it omits the IQM's interval, and why cells scored 0.
    """
    by_track = grouped_by(ranking, "track")
    parts = [_ranking_table(track, by_track[track], narrow) for track in TRACKS if track in by_track]
    note = (
        "The gap is to each network's best known cost in any track, averaged as the score 1 / (1 + gap), with its 95% "
        "interval. A diverging, failed or missing cell scores 0. The IQM takes only the middle half of the scores. "
        "≤ 1% is the share of runs within that gap."
    )
    return [*parts[:-1], *(last._replace(notes=[note]) for last in parts[-1:])]


def _ranking_table(track: str, ranking: Sequence[Standing], narrow: bool) -> Table:
    def with_range(gap: float | None, interval: list[float | None] | None) -> str:
        ends = [gap_text(end).rstrip("%") for end in interval or ()]
        return gap_text(gap) + (" [{}, {}]".format(*ends) if ends and gap is not None else "")

    def shortfall(cells: dict[str, int]) -> str:
        if narrow:
            return str(cells["diverging"] + cells["failed"] + cells["missing"] or "")
        return ", ".join(f"{count} {name}" for name, count in cells.items() if count and name != "settled")

    rows = [
        [
            str(standing["track_rank"]),
            standing["entry"] + (f" ({standing['seeds']} seeds)" if standing["seeds"] > 1 else ""),
            with_range(standing["gap"], standing["gap_interval"]),
            with_range(standing["iqm_gap"], None if narrow else standing["iqm_gap_interval"]),
            f"{standing['profile']['0.01']:.0%}",
            shortfall(standing["cells"]),
        ]
        for standing in ranking
    ]

    header = ["#", "entry", "gap", "IQM", "≤ 1%", "scored 0" if narrow else "cells"]
    title = "Ranking of agents whose track is not stated" if track == NOT_STATED else f"Ranking of {track} agents"
    return Table(title, header, rows, text_columns=2)


def track_notes(records: Sequence[Record], advice: str = "") -> list[str]:
    """Sentences that say what each entry knows and uses. Entries with the same label share one."""
    names: dict[tuple[str, str], list[str]] = {}
    for entry, own in grouped_by(records, "entry").items():
        label = common_label(own)
        names.setdefault((label["track"], label["uses"]), []).append(entry)
    notes = []
    for track, uses in sorted(names, key=lambda label: TRACKS.index(label[0])):
        entries = names[track, uses]
        if track == NOT_STATED:
            notes.append(f"The track is not stated for {', '.join(entries)}. {advice}".rstrip())
        else:
            notes.append(f"{track.capitalize()}: {', '.join(entries)} {'use' if entries[1:] else 'uses'} {uses}.")
    return notes


def failures(records: Sequence[Record]) -> list[str]:
    """One line for each distinct error, with the cells that failed with it."""
    by_reason = grouped_by((record for record in records if record["status"] == "failed"), "note")
    return [printable(f"{_cells(cells, 'failed on')}: {note}") for note, cells in by_reason.items()]


def footer(records: Sequence[Record], protocol: str, advice: Advice) -> list[str]:
    """The lines under the tables: what each agent uses, how the figures were measured, and which are imprecise."""
    lines = [protocol, "Delay is in slots. Differences are paired: all agents meet the same arrivals."]
    if short := list(filter(stopped_short, records)):
        lines.append(f"Stopped short of the precision: {_cells(short, 'on')}. {advice.imprecise}")
    if any(stable(record) and record["precise"] is None and not record["settled"] for record in records):
        lines.append(advice.unsettled)
    return [printable(line) for line in [*track_notes(records, advice.no_track), *lines]]


def _cells(records: Sequence[Record], link: str, most: int = 5) -> str:
    """Name the first few records, each as its agent, the words `link` and its network."""
    names = list(dict.fromkeys(f"{record['agent']} {link} {record['env']}" for record in records))
    return "; ".join(names[:most]) + (f"; and {len(names) - most} more" if names[most:] else "")
