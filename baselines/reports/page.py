"""The benchmark's report: one HTML page with no scripts and no outside files."""

import base64
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from baselines.plumbing import figures
from baselines.reports import plots
from baselines.reports.results import Record, grouped, stable
from baselines.reports.tables import Table, comparisons, leaderboard

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #212529; background: white }
body { margin: 2rem auto; padding: 0 1rem; max-width: 88rem }
h2 { margin: 2.5rem 0 .5rem; font-size: 1.15rem; overflow-wrap: anywhere }
section { display: flex; flex-wrap: wrap; gap: 1rem 2.5rem; align-items: flex-start }
section > div { flex: 1 1 36rem; min-width: 0 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 13.5px; width: 100% }
th, td { padding: .2rem .4rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e9ecef }
th { border-color: #495057; white-space: normal; vertical-align: bottom; font-size: 12px }
th:first-child, td:first-child { text-align: left; position: sticky; left: 0; background: white }
.best { background: #d3f9d8; font-weight: 600 }
.absent, p { color: #5c636a }
p { font-size: 13.5px; margin: .4rem 0; overflow-wrap: anywhere }
small { display: block; color: #5c636a; font-weight: 400; line-height: 1 }
img { max-width: 100% }
"""


def _table(table: Table, best: Sequence[set[int]] = ()) -> str:
    def cell(text: str, is_best: bool) -> str:
        kind = "best" if is_best else "absent" if text in ("diverging", "n/a", "not applicable", "failed") else ""
        value, sign, interval = map(escape, text.partition(" ± ") if best else (text, "", ""))
        content = f"{value}<small>{sign}{interval}</small>" if sign else value  # two lines keep the board narrow
        return f'<td class="{kind}">{content}</td>' if kind else f"<td>{content}</td>"

    header = "".join(f"<th>{escape(name)}</th>" for name in table.header)
    rows = "\n".join(
        f"<tr>{''.join(cell(text, bool(best) and k in best[r]) for k, text in enumerate(row))}</tr>"
        for r, row in enumerate(table.rows)
    )
    notes = "".join(f"<p>{escape(note)}</p>" for note in table.notes)
    return f'<div><div class="scroll"><table><tr>{header}</tr>\n{rows}</table></div>{notes}</div>'


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(figures.as_bytes(figure, "svg")).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'


def _leaders(group: list[Record], header: list[str]) -> set[int]:
    """The columns of the best agent, and of those whose intervals overlap its own."""
    ranked = [record for record in group if stable(record)]
    bar = min((record["mean_cost"] + (record["ci95"] or 0) for record in ranked), default=0)
    return {header.index(r["agent"], 3) for r in ranked if r["mean_cost"] - (r["ci95"] or 0) <= bar}


def report(records: Sequence[Record], protocol: str) -> str:
    board, groups = leaderboard(records), [group for _, group in grouped(records)]
    parts = [
        f"<h1>crw-gym benchmark</h1><p>{escape(protocol)}</p><h2>Leaderboard</h2>",
        _table(board, [_leaders(group, board.header) for group in groups]),
        "<p>Green marks the best agent of a row, and those whose intervals overlap its own.</p>",
    ]
    for table, group in zip(comparisons(records, ranked=True), groups, strict=True):
        picture = _image(plots.ranking(group), f"Costs on {table.title}") if any(map(stable, group)) else ""
        parts.append(f"<h2>{escape(table.title)}</h2><section>{_table(table)}{picture}</section>")
    for env in dict.fromkeys(record["env"] for record in records):
        own = [record for record in records if record["env"] == env]
        if len({record["load"] for record in own}) > 1:
            parts.append(
                f"<h2>{escape(env)} across loads</h2>{_image(plots.cost_curves({'': own}), 'Cost against load')}"
            )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>crw-gym benchmark</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
