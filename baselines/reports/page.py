"""The benchmark's report: one HTML page without scripts or outside files, laid out for a width of 1,000 pixels."""

import base64
import bisect
import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from baselines.agents.tracks import TRACKS
from baselines.infrastructure import figures
from baselines.infrastructure.table import Table
from baselines.reports import plots, tables
from baselines.reports.ranking import BestKnown, Standing, best_known, entry_gap
from baselines.reports.results import Record, grouped, grouped_by, stable

_ENTRIES_PER_TABLE = 16
# The background colour of a gap up to each limit, from green to red.
_SHADES = {0.01: "#8ce99a", 0.05: "#d3f9d8", 0.25: "#fff9db", 1.0: "#ffe8cc", math.inf: "#ffc9c9"}

# Every rule stays within `.crw`, as a notebook shows these tables within a page of its own.
_STYLE = """
.crw { font: 14px/1.5 system-ui, sans-serif; color: #212529; background: white; max-width: 75rem; margin: auto }
.crw { padding: 0 .5rem 1rem }
.crw h2 { margin: 2rem 0 .5rem; font-size: 1.25rem }
.crw h3 { margin: 2rem 0 .3rem; font-size: 1rem; overflow-wrap: anywhere }
.crw p { color: #5c636a; font-size: 13px; margin: .4rem 0; overflow-wrap: anywhere }
.crw a { color: inherit }
.crw img { max-width: 100% }
.crw section { display: flex; flex-wrap: wrap; gap: 1rem; align-items: flex-start }
.crw section > div { flex: 1 1 44rem; min-width: 0 }
.crw section > img { width: 20rem }
.crw .scroll { overflow-x: auto }
.crw table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 13px; width: 100% }
.crw th, .crw td { padding: .15rem .4rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e9ecef }
.crw th { border-color: #495057; vertical-align: bottom }
.crw tr { background: white }
.crw .text { text-align: left; white-space: normal; overflow-wrap: anywhere }
.crw .ranking td:first-child { white-space: nowrap }
.crw .ranking td:last-child { white-space: normal }
.crw .costs .text { min-width: 11.5rem }
.crw .gaps { font-size: 11.5px }
.crw .gaps th, .crw .gaps td { padding: .15rem .2rem }
.crw .gaps .text { min-width: 8rem }
.crw .gaps th span { writing-mode: vertical-rl; rotate: 180deg; text-align: left; white-space: normal }
.crw .gaps th span { display: inline-block; max-height: 12rem; line-height: 1.1; overflow-wrap: anywhere }
.crw .gaps th small { font-weight: normal }
.crw .absent { color: #868e96 }
"""


def summary(records: Sequence[Record], ranking: Sequence[Standing], notes: Sequence[str]) -> str:
    """An HTML fragment with the ranking and each network's costs, for a notebook."""
    comparisons = tables.comparisons(records, ranked=True)
    parts = [_rankings(ranking)]
    for table in comparisons:
        state = " open" if len(comparisons) <= 3 else ""
        parts.append(f"<details{state}><summary>{escape(table.title)}</summary>{_table(table)}</details>")
    return f'<style>{_STYLE}</style><div class="crw">{"".join(parts)}{_notes(notes)}</div>'


def report(records: Sequence[Record], ranking: Sequence[Standing], notes: Sequence[str]) -> str:
    """The whole of report.html. `notes` are the lines that say how the figures were measured."""
    by_track = sorted(ranking, key=lambda standing: TRACKS.index(standing["track"]))
    parts = [
        f"<h1>crw-gym benchmark</h1>{_notes(notes)}<h2>Ranking</h2>",
        _rankings(ranking),
        f"<h2>Performance profiles</h2>{_image(plots.profiles(ranking), 'The share of runs within each gap')}",
        "<h2>The gap on each network</h2>",
        *(_gaps(records, by_track[k : k + _ENTRIES_PER_TABLE]) for k in range(0, len(ranking), _ENTRIES_PER_TABLE)),
        _notes(["In percent above the best known cost, which is bold where it is the optimum. div. is diverging."]),
        _notes(tables.legend(records)),
        "<h2>The costs on each network</h2>",
    ]
    for k, (table, (_, group)) in enumerate(zip(tables.comparisons(records, True), grouped(records), strict=True)):
        picture = _image(plots.costs(group), f"Costs on {table.title}") if any(map(stable, group)) else ""
        parts.append(f'<h3 id="n{k}">{escape(table.title)}</h3><section>{_table(table)}{picture}</section>')
    for env, own in grouped_by(records, "env").items():
        if len({record["load"] for record in own}) > 1:
            picture = _image(plots.cost_curves({"": own}), "Cost against load")
            parts.append(f"<h3>{escape(env)} across loads</h3>{picture}")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>crw-gym benchmark</title><style>{_STYLE}</style></head><body><div class="crw">\n'
        + "\n".join(parts)
        + "\n</div></body></html>\n"
    )


def _rankings(ranking: Sequence[Standing]) -> str:
    return "".join(f"<h3>{table.title}</h3>{_table(table, 'ranking')}" for table in tables.ranking_tables(ranking))


def _table(table: Table, kind: str = "costs") -> str:
    """A table as HTML. `kind` is its CSS class."""

    def row(cells: Sequence[str], tag: str) -> str:
        kinds = [' class="text"' if k < table.text_columns else "" for k in range(len(cells))]
        return "".join(f"<{tag}{kind}>{escape(text)}</{tag}>" for kind, text in zip(kinds, cells, strict=True))

    rows = [row(table.header, "th"), *(row(cells, "td") for cells in table.rows)]
    return f"<div>{_grid(rows, kind)}{_notes(table.notes)}</div>"


def _gaps(records: Sequence[Record], standings: Sequence[Standing]) -> str:
    """The table of gaps, with a row for each network and a column for each entry."""
    entries = [standing["entry"] for standing in standings]
    names = "".join(f"<th><span>{escape(s['entry'])}<br><small>{s['track']}</small></span></th>" for s in standings)
    rows = [f'<th class="text">network</th><th>load</th><th>best</th>{names}']
    for k, (_, group) in enumerate(grouped(records)):
        known, runs, first = best_known(group), grouped_by(group, "entry"), group[0]
        load = "" if first["load"] is None else f"{first['load']:.3g}"
        best = "" if math.isnan(known.best) else f"{known.best:.4g}"
        rows.append(
            f'<td class="text"><a href="#n{k}">{escape(first["env"])}</a></td><td>{load}</td>'
            f"<td>{best if first['optimum'] is None else f'<b>{best}</b>'}</td>"
            + "".join(_gap(known, runs.get(entry, [])) for entry in entries)
        )
    return _grid(rows, "gaps")


def _gap(known: BestKnown, runs: Sequence[Record]) -> str:
    """One shaded cell of that table, from an entry's runs on one network."""
    if not any(map(stable, runs)):
        statuses = {run["status"] for run in runs}
        return f'<td class="absent">{"div." if "ok" in statuses else "failed" if "failed" in statuses else "n/a"}</td>'
    gap = float(entry_gap(np.array([known.gap(run) for run in runs])))
    shade = list(_SHADES.values())[bisect.bisect_left(list(_SHADES), gap)]
    text = tables.gap_text(gap).rstrip("%") + "".join(sorted(set("".join(map(tables.marks, runs)))))
    return f'<td style="background: {shade}" title="{escape("; ".join(map(tables.cost_text, runs)))}">{text}</td>'


def _grid(rows: Iterable[str], kind: str) -> str:
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table class="{kind}">{body}</table></div>'


def _notes(notes: Iterable[str]) -> str:
    return "".join(f"<p>{escape(note)}</p>" for note in notes)


def _image(figure: Figure, description: str) -> str:
    """An `img` element that holds the figure itself, as SVG."""
    data = base64.b64encode(figures.as_bytes(figure, "svg")).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
