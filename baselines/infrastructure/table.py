"""A table of text: for the terminal, and to paste as Markdown or LaTeX."""

import html
import io
import re
from collections.abc import Sequence
from typing import NamedTuple, TextIO

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from baselines.infrastructure.console import fit


class Table(NamedTuple):
    """A table of plain text, which each output format escapes in its own way."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()
    text_columns: int = 1  # the leading columns that align left


def printable(text: str) -> str:
    """The text with spaces for its control characters, which could steer a terminal or break a row."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def print_table(table: Table, file: TextIO | None = None, width: int = 240) -> None:
    """Print the table to `file` or standard output. `width` is the limit in columns if that is not a terminal."""
    console = Console(file=file, force_jupyter=False, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = width
    rule = box.SIMPLE_HEAD if fit("─") == "─" else box.ASCII
    grid = RichTable(box=rule, show_edge=False, pad_edge=False, collapse_padding=True, show_header=any(table.header))
    for k, name in enumerate(table.header):
        grid.add_column(fit(printable(name)), justify="left" if k < table.text_columns else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*(fit(printable(cell)) for cell in row))
    console.print(fit(printable(table.title)), style="bold")
    console.print(grid)
    for note in table.notes:
        console.print(fit(printable(note)), style="dim", soft_wrap=True)
    console.print()


def as_text(table: Table) -> str:
    """The table as `print_table` prints it."""
    print_table(table, text := io.StringIO())
    return fit("\n".join(line.rstrip() for line in text.getvalue().strip().splitlines()))


def as_markdown(table: Table) -> str:
    """The table and its notes as Markdown, without the title."""

    def escape(text: str) -> str:
        return html.escape(re.sub(r"([\\`*_\[\]|~$])", r"\\\1", printable(text)), quote=False)

    rule = ["---" if k < table.text_columns else "--:" for k in range(len(table.header))]
    header, *rows = (map(escape, row) for row in [table.header, *table.rows])
    lines = [f"| {' | '.join(row)} |" for row in [header, rule, *rows]]
    return "\n".join([*lines, *(f"\n{escape(note)}" for note in table.notes)]) + "\n"


_LATEX = {char: f"\\{char}" for char in "&%$#_{}"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}", "±": r"$\pm$", "μ": r"$\mu$"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def as_latex(table: Table) -> str:
    """The table as a LaTeX `tabular` that needs no package, without the title and the notes."""
    header, *rows = (
        " & ".join(printable(cell).translate(str.maketrans(_LATEX)) for cell in row) + r" \\"
        for row in [table.header, *table.rows]
    )
    columns = ("l" * table.text_columns).ljust(len(table.header), "r")
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
