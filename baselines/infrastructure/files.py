"""Writes our data as JSON and CSV, and names the folder of the data that ships with the package."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from crw_gym.files import PathLike

DATA = Path(__file__).parent.parent / "data"


def to_json(data: object) -> str:
    """The data as JSON in pure ASCII, so that it means the same on every console and in every locale."""
    return json.dumps(data, indent=1, allow_nan=False) + "\n"


def read_json(path: PathLike) -> Any:
    """The data in one of our own caches, or None if it is missing or damaged."""
    try:
        return json.loads(Path(path).read_bytes())
    except (OSError, ValueError):
        return None


def to_csv(rows: Sequence[Mapping[str, object]], format_number: int = 1) -> str:
    """The rows as CSV, with a `format` column. Text that looks like a spreadsheet formula gets a leading apostrophe."""

    def cell(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    writer = csv.writer(text := io.StringIO())
    writer.writerow([*rows[0], "format"])
    writer.writerows([*map(cell, row.values()), format_number] for row in rows)
    return text.getvalue()
