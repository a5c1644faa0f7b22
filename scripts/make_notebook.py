"""Make the tutorial's notebook from its Markdown, which is the only source of both."""

import re
from pathlib import Path

import jupytext

from crw_gym.files import write_atomically

TUTORIAL = Path(__file__).resolve().parent.parent / "docs" / "tutorials" / "first-agent.md"
NOTEBOOK = TUTORIAL.with_suffix(".ipynb")


def notebook() -> str:
    """The notebook's JSON. Each Python block becomes a code cell, and all else stays Markdown."""
    text = re.sub(r"^<!--.*-->\n", "", TUTORIAL.read_text("utf-8"), flags=re.MULTILINE)
    made = jupytext.reads(text.strip(), fmt="md")
    made.metadata = {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}}
    for number, cell in enumerate(made.cells):
        cell.id = f"cell-{number}"  # the ids are otherwise random, and would change the file each time
    return jupytext.writes(made, fmt="ipynb") + "\n"


if __name__ == "__main__":
    write_atomically(NOTEBOOK, notebook())
