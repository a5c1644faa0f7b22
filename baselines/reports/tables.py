"""Results as tables: for the terminal, and to paste as Markdown or LaTeX."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple, TextIO

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from baselines.evaluation.replications import with_interval
from baselines.plumbing.console import fit
from baselines.reports.ranking import Standing
from baselines.reports.results import Record, grouped, stable


class Table(NamedTuple):
    """All of it is plain text, which each output escapes in its own way."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()
    text_columns: int = 1  # the leading columns that align left


_MARKS = {
    "*": "Not settled: the run does not show that it reached its steady state, so the cost may be too low.",
    "~": "Stopped short: the budget of slots ran out before the interval was as narrow as asked.",
    "!": "Deadlocked: packets were left waiting, with no activity able to move them.",
}


def stopped_short(record: Record) -> bool:
    """Whether a larger budget would bring the cell nearer to the precision that was asked for."""
    return stable(record) and record["precise"] is False and not record["deadlocked"]


def marks(record: Record) -> str:
    """Those of `_MARKS` that the record's cost must carry."""
    if not stable(record):
        return ""
    doubt = "*" if not record["settled"] else "~" if stopped_short(record) else ""
    return doubt + "!" * bool(record["deadlocked"])


def legend(records: Sequence[Record]) -> list[str]:
    used = "".join(map(marks, records))
    return [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in used]


def cost_text(record: Record) -> str:
    if not stable(record):
        return "diverging" if record["status"] == "ok" else record["status"]
    return f"{with_interval(record['mean_cost'], record['ci95'] or math.nan)} {marks(record)}".rstrip()


def _percent(gap: float | None) -> str:
    return "" if gap is None else f"{gap:+z.{2 if abs(gap) < 0.00995 else 1}%}"


def gap_text(gap: float | None) -> str:
    """To two or three digits."""
    if gap is None or gap == math.inf:
        return "∞"
    return f"{gap:.2%}" if gap < 0.00995 else f"{gap:.1%}" if gap < 0.9995 else f"{gap:.0%}"


def comparisons(records: Sequence[Record], ranked: bool = False) -> list[Table]:
    """One table per network and load."""
    tables = []
    for title, group in grouped(records):
        if ranked:
            group.sort(key=lambda r: (r["status"] != "ok", r["mean_cost"] if stable(r) else math.inf))
        optimum = group[0]["optimum"]
        header = ["agent", "cost ± 95%", "delay"]
        header += ["lost per slot"] * any(record["loss_rate"] for record in group)
        header += ["vs μ-MaxWeight", *["vs optimum"] * (optimum is not None)]
        rows = [[row[name] for name in header] for row in (_row(record, ranked) for record in group)]
        tables.append(
            Table(title + ("" if optimum is None else f", optimum {optimum:.4g}"), header, rows, _notes(group))
        )
    return tables


def _row(record: Record, with_share: bool) -> dict[str, str]:
    def figure(name: str) -> str:
        return f"{record[name]:.4g}" if stable(record) and record[name] is not None else ""

    difference = "" if record["difference"] is None else "0"
    if record["difference"]:
        difference = with_interval(record["difference"], record["difference_ci95"] or math.nan, "+")
        if with_share and record["gap_to_mu_maxweight"] is not None:
            difference += f" ({_percent(record['gap_to_mu_maxweight'])})"
    excess = f"{record['mean_cost']:+z.4g}" if stable(record) and record["optimum"] == 0 else ""  # no share of zero
    return {
        "agent": record["agent"],
        "cost ± 95%": cost_text(record),
        "delay": figure("mean_delay"),
        "lost per slot": figure("loss_rate"),
        "vs μ-MaxWeight": difference,
        "vs optimum": excess or _percent(record["gap_to_optimum"]),
    }


def _notes(group: list[Record]) -> list[str]:
    paths: dict[tuple[float, ...], list[str]] = {}
    for record in filter(stable, group):
        paths.setdefault((*record["costs"], *record["mean_queues"]), []).append(record["agent"])
    notes = [f"Same trajectory: {', '.join(names)}." for names in paths.values() if len(names) > 1]
    own = [f"{r['agent']}: {r['note']}" for r in group if r["note"] and r["status"] != "not applicable"]
    return notes + legend(group) + own


def cost_table(records: Sequence[Record]) -> Table:
    """Networks down, agents across."""
    agents = list(dict.fromkeys(record["agent"] for record in records))
    rows = []
    for _, group in grouped(records):
        cells = {record["agent"]: cost_text(record).replace("not applicable", "n/a") for record in group}
        known = ["" if group[0][name] is None else f"{group[0][name]:.4g}" for name in ("load", "optimum")]
        rows.append([group[0]["env"], *known, *(cells.get(agent, "n/a") for agent in agents)])
    notes = ["Average cost per slot with its 95% interval; lower is better. n/a does not apply.", *legend(records)]
    return Table("Costs", ["network", "load", "optimum", *agents], rows, notes)


def ranking_table(ranking: Sequence[Standing], narrow: bool = False) -> Table:
    """A `narrow` one fits a terminal: it leaves out the interval of the IQM, and why cells scored 0."""

    def with_range(gap: float | None, interval: list[float | None] | None) -> str:
        ends = [gap_text(end).rstrip("%") for end in interval or ()]
        return gap_text(gap) + (" [{}, {}]".format(*ends) if ends and gap is not None else "")

    def shortfall(cells: dict[str, int]) -> str:
        if narrow:
            return str(cells["diverging"] + cells["failed"] + cells["missing"] or "")
        return ", ".join(f"{count} {name}" for name, count in cells.items() if count and name != "settled")

    rows = [
        [
            str(standing["rank"]),
            standing["entry"] + f" ({standing['seeds']} seeds)" * (standing["seeds"] > 1),
            with_range(standing["gap"], standing["gap_interval"]),
            with_range(standing["iqm_gap"], None if narrow else standing["iqm_gap_interval"]),
            f"{standing['profile']['0.01']:.0%}",
            shortfall(standing["cells"]),
        ]
        for standing in ranking
    ]
    notes = [
        "The gap is to each network's best known cost, averaged as the score 1 / (1 + gap), with its 95% interval. "
        "A diverging, failed or missing cell scores 0. The IQM takes only the middle half of the scores. "
        "≤ 1% is the share of runs within that gap."
    ]
    header = ["#", "entry", "gap", "IQM", "≤ 1%", "scored 0" if narrow else "cells"]
    return Table("Ranking", header, rows, notes, text_columns=2)


def failures(records: Sequence[Record]) -> list[str]:
    """One line for each reason, with the cells that it spoiled."""
    spoiled: dict[str, list[Record]] = {}
    for record in (record for record in records if record["status"] == "failed"):
        spoiled.setdefault(record["note"], []).append(record)
    return [printable(f"{_cells(cells, 'failed on')}: {note}") for note, cells in spoiled.items()]


def footer(
    records: Sequence[Record], protocol: str, remedy: str = "Raise the budget, as with --budget 4x."
) -> list[str]:
    """How the figures were measured, which cells fell short, and what to do about that."""
    lines = [protocol, "Delay is in slots. Differences are paired: all agents meet the same arrivals."]
    if short := list(filter(stopped_short, records)):
        lines.append(f"Stopped short of the precision: {_cells(short, 'on')}. {remedy}")
    if any(stable(record) and record["precise"] is None and not record["settled"] for record in records):
        lines.append("For settled costs use --precision 0.2%, which chooses the warm-up and the length by itself.")
    return [printable(line) for line in lines]


def _cells(records: Sequence[Record], joint: str, most: int = 5) -> str:
    names = list(dict.fromkeys(f"{record['agent']} {joint} {record['env']}" for record in records))
    return "; ".join(names[:most]) + f"; and {len(names) - most} more" * (len(names) > most)


def printable(text: str) -> str:
    """Without control characters, which could steer a terminal or break a row."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def print_table(table: Table, file: TextIO | None = None, width: int = 240) -> None:
    """To standard output, or as it would look there to `file`. `width` holds where there is no terminal."""
    console = Console(file=file, force_jupyter=False, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = width
    rule = box.SIMPLE_HEAD if fit("─") == "─" else box.ASCII
    grid = RichTable(box=rule, show_edge=False, pad_edge=False, show_header=any(table.header))
    for k, name in enumerate(table.header):
        grid.add_column(fit(printable(name)), justify="left" if k < table.text_columns else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*(fit(printable(cell)) for cell in row))
    console.print(fit(printable(table.title)), style="bold")
    console.print(grid)
    for note in table.notes:
        console.print(fit(printable(note)), style="dim", soft_wrap=True)
    console.print()


def as_markdown(table: Table) -> str:
    def escape(text: str) -> str:
        text = re.sub(r"([\\`*_\[\]|~$])", r"\\\1", printable(text))
        return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    rule = ["---" if k < table.text_columns else "--:" for k in range(len(table.header))]
    lines = [
        f"| {' | '.join(row)} |" for row in [map(escape, table.header), rule, *(map(escape, r) for r in table.rows)]
    ]
    return "\n".join([*lines, *(f"\n{escape(note)}" for note in table.notes)]) + "\n"


_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "μ": r"$\mu$",
}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def as_latex(table: Table) -> str:
    """A `tabular` that needs no package."""
    header, *rows = (
        " & ".join(printable(cell).translate(str.maketrans(_LATEX)) for cell in row) + r" \\"
        for row in [table.header, *table.rows]
    )
    columns = ("l" * table.text_columns).ljust(len(table.header), "r")
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        header,
        r"\hline",
        *rows,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
