"""Files that appear whole or not at all."""

import csv
import io
import json
import os
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
DATA = Path(__file__).parent.parent / "data"


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write beside the target and then rename, so that a crash leaves the old file as it was."""
    target = Path(os.path.realpath(path))
    data = content.encode() if isinstance(content, str) else content
    if target.exists() and not (target.is_file() or target.is_dir()):  # such as /dev/stdout
        target.write_bytes(data)
        return
    check_writable(target)
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Make the file's folder, or say what is wrong with the path, before any long work is done."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{target} is a folder. Give the name of a file.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {target.parent}: {error.strerror}. Choose another path.") from None
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"Cannot write in the folder {target.parent}. Choose another path.")


def to_json(data: Any) -> str:
    return json.dumps(data, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def read_json(path: PathLike) -> Any:
    """The data in one of our own caches, or None if it is missing or damaged."""
    try:
        return json.loads(Path(path).read_bytes())
    except (OSError, ValueError):
        return None


def to_csv(rows: Sequence[Mapping[str, Any]], format_number: int = 1) -> str:
    """With a `format` column. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    writer = csv.writer(text := io.StringIO())
    writer.writerow([*rows[0], "format"])
    writer.writerows([*map(cell, row.values()), format_number] for row in rows)
    return text.getvalue()
