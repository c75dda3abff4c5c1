"""Tab-separated tables."""

import csv
from pathlib import Path

from retinobids.core.errors import InputError
from retinobids.io.formats.files import read_text, reading
from retinobids.io.formats.limits import MAX_TABLE_BYTES


def read_columns(path: Path) -> dict[str, list[str]]:
    """Return a table's cells as text, by the lower-case name of their column."""
    lines = read_text(path, MAX_TABLE_BYTES).split("\n")
    with reading(path, "a table", csv.Error):
        rows = [row for row in csv.reader(lines, delimiter="\t") if "".join(row).strip()]
    if not rows or len(rows[0]) < 2:
        raise InputError(path, "its first line names no columns", "Separate columns with tabs.")
    names = ["_".join(name.lower().split()) for name in rows[0]]
    while not names[-1]:
        names.pop()
    for number, row in enumerate(rows[1:], 1):
        if len(row) < len(names) or "".join(row[len(names) :]).strip():
            raise InputError(
                path,
                f"row {number} has {len(row)} cells under {len(names)} column names",
                "Copy or make it again.",
            )
    return {name: [row[index].strip() for row in rows[1:]] for index, name in enumerate(names)}


def read_table(path: Path) -> list[dict[str, str]]:
    """Return a table's rows, with the cells that `read_columns` gives."""
    columns = read_columns(path)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
