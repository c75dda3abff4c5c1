"""The dataset's participants.tsv, as people type it and spreadsheets save it."""

import csv
import os
import re
import unicodedata
from pathlib import Path

from retinobids.core.errors import InputError
from retinobids.io.formats.files import read_text, reading
from retinobids.io.formats.limits import MAX_TEXT_BYTES

_IDENTIFIER = re.compile(r"participant[_ ]?id", re.IGNORECASE)
# BIDS has only the first; the others come from R, pandas and spreadsheets.
_MISSING = {"n/a", "N/A", "", "NA", "nan", "NaN", "#N/A"}
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_THOUSANDS = re.compile(r"[-+]?\d{1,3}(,\d{3})?")


def participants_file(bids_dir: Path) -> Path | None:
    """Return the dataset's table of participants, if it has one."""
    path = bids_dir / "participants.tsv"
    return path if os.path.lexists(path) else None


def read_participants(path: Path) -> tuple[list[str], dict[str, dict[str, str]]]:
    """Return the labels that are listed, and each column's cells by label, without missing ones."""
    names, rows = _split(path)
    key = next(place for place, name in enumerate(names) if _IDENTIFIER.fullmatch(name))
    people: dict[str, list[str]] = {}
    for line, cells in rows.items():
        if any(text for place, text in enumerate(cells) if not any(names[place : place + 1])):
            fault = f"line {line} has a value in a column without a name"
            raise InputError(path, fault, "Name that column, or remove the stray separator.")
        # Editors drop the tabs at the end of a line.
        cells = (cells + [""] * len(names))[: len(names)]
        typed = cells[key]
        label = cells[key] = re.sub("^sub-", "", typed, flags=re.IGNORECASE)
        if not re.fullmatch(r"[A-Za-z0-9+]+", label):
            fault = f"line {line} has {typed[:40]!r} as its participant_id"
            raise InputError(path, fault, "Write sub-<label>, and separate columns with tabs.")
        if people.setdefault(label, cells) != cells:
            fault = f"line {line} lists sub-{label} again, with other values"
            raise InputError(path, fault, "Keep one row for each participant.")
    columns = {
        name: {label: row[place] for label, row in people.items() if row[place] not in _MISSING}
        for place, name in enumerate(names)
        if name and place != key
    }
    return list(people), {name: _plain_numbers(cells) for name, cells in columns.items()}


def _split(path: Path) -> tuple[list[str], dict[int, list[str]]]:
    """Return the names of the columns, and the rows below them by their line numbers."""
    lines = unicodedata.normalize("NFC", read_text(path, 16 * MAX_TEXT_BYTES)).splitlines(True)
    for separator in "\t;,":
        with reading(path, "a table", csv.Error):
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
            rows = {
                line: [" ".join(cell.split()) for cell in row] for line, row in enumerate(reader, 1)
            }
        for first, names in rows.items():
            if any(map(_IDENTIFIER.fullmatch, names)):
                if twice := [name for name in names if name and names.count(name) > 1]:
                    raise InputError(path, f"two columns are named {twice[0]!r}", "Rename one.")
                return names, {k: row for k, row in rows.items() if k > first and any(row)}
    remedy = "Name the first column so, and separate columns with tabs."
    raise InputError(path, "it has no column participant_id", remedy)


def _plain_numbers(cells: dict[str, str]) -> dict[str, str]:
    """Respell a column of numbers: 27,5 is 27.5, unless its commas could be marking thousands."""
    plain = {
        label: unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        for label, text in cells.items()
    }
    if not all(map(_NUMBER.fullmatch, plain.values())):
        return cells
    if all(_THOUSANDS.fullmatch(text) for text in plain.values() if "," in text):
        return plain
    return {label: text.replace(",", ".") for label, text in plain.items()}
