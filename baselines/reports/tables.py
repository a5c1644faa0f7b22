"""Results as tables: for the terminal, and to paste as Markdown or LaTeX."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from baselines.evaluation.replications import with_interval
from baselines.plumbing.console import fit
from baselines.reports.results import Record, grouped, stable


class Table(NamedTuple):
    """All of it is plain text, which each output escapes in its own way."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()
    text_columns: int = 1  # the leading columns that align left


def cost_text(record: Record) -> str:
    if not stable(record):
        return "diverging" if record["status"] == "ok" else record["status"]
    return with_interval(record["mean_cost"], record["ci95"] or math.nan) + ("" if record["settled"] else " *")


def _percent(gap: float | None) -> str:
    return "" if gap is None else f"{gap:+z.1%}"


def comparisons(records: Sequence[Record], ranked: bool = False) -> list[Table]:
    """One table per network and load."""
    tables = []
    for title, group in grouped(records):
        if ranked:
            group.sort(
                key=lambda record: (
                    record["status"] != "ok",
                    record["mean_cost"] if stable(record) else math.inf,
                )
            )
        optimum = group[0]["optimum"]
        header = ["agent", "cost ± 95%", "delay", "vs μ-MaxWeight", *["vs optimum"] * (optimum is not None)]
        rows = [_row(record, ranked)[: len(header)] for record in group]
        tables.append(
            Table(
                title + (f", optimum {optimum:.4g}" if optimum is not None else ""),
                header,
                rows,
                _notes(group),
            )
        )
    return tables


def _row(record: Record, with_share: bool) -> list[str]:
    delay = f"{record['mean_delay']:.4g}" if stable(record) and record["mean_delay"] is not None else ""
    difference = "" if record["difference"] is None else "0"
    if record["difference"]:
        difference = with_interval(record["difference"], record["difference_ci95"] or math.nan, "+")
        difference += f" ({_percent(record['gap_to_mu_maxweight'])})" if with_share else ""
    return [record["agent"], cost_text(record), delay, difference, _percent(record["gap_to_optimum"])]


def _notes(group: list[Record]) -> list[str]:
    paths: dict[tuple[float, ...], list[str]] = {}
    for record in filter(stable, group):
        paths.setdefault((*record["costs"], *record["mean_queues"]), []).append(record["agent"])
    notes = [f"Same trajectory: {', '.join(names)}." for names in paths.values() if len(names) > 1]
    if any(stable(record) and not record["settled"] for record in group):
        notes.append("* Not settled: the backlog was still rising. Use more --slots, or a --warmup.")
    return notes + [f"{r['agent']}: {r['note']}" for r in group if r["note"] and r["status"] != "not applicable"]


def leaderboard(records: Sequence[Record]) -> Table:
    """Networks down, agents across."""
    agents = list(dict.fromkeys(record["agent"] for record in records))
    rows = []
    for _, group in grouped(records):
        first, cells = (
            group[0],
            {record["agent"]: cost_text(record).replace("not applicable", "n/a") for record in group},
        )
        known = ["" if first[name] is None else f"{first[name]:.4g}" for name in ("load", "optimum")]
        rows.append([first["env"], *known, *(cells.get(agent, "") for agent in agents)])
    notes = ["Average cost per slot with its 95% interval; lower is better. * had not settled. n/a does not apply."]
    return Table("Leaderboard", ["network", "load", "optimum", *agents], rows, notes)


def printable(text: str) -> str:
    """Without control characters, which could steer a terminal or break a row."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def print_table(table: Table) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 240
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(table.header))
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
