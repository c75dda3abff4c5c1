"""Tab-separated tables: fMRIPrep's confounds, and events."""

import csv
from pathlib import Path

import numpy as np

from retinobids.core.errors import InputError
from retinobids.core.motion import RunMotion
from retinobids.io.files import read_text, reading
from retinobids.io.limits import MAX_TABLE_BYTES

_TRANSLATIONS = ("trans_x", "trans_y", "trans_z")
_ROTATIONS = ("rot_x", "rot_y", "rot_z")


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


def read_confounds(path: Path, name: str, volumes: int) -> tuple[RunMotion | None, np.ndarray]:
    """Return a run's motion, if the table has it, and its (volumes,) non-steady-state flags."""
    columns = read_columns(path)
    rows = len(next(iter(columns.values())))
    if rows != volumes:
        raise InputError(
            path,
            f"it has {rows} rows, but the run has {volumes} volumes",
            "Use fMRIPrep's output as it was written: removing volumes moves the stimulus clock.",
        )

    def numbers(keys: tuple[str, ...]) -> np.ndarray:
        values = np.zeros((rows, len(keys)))
        for index, key in enumerate(keys):
            try:
                values[:, index] = [float(cell) for cell in columns[key]]
                if not np.isfinite(values).all():
                    raise ValueError("some values are not finite")
            except ValueError as error:
                raise InputError(
                    path, f"the column {key} is not numeric ({error})", "Use fMRIPrep's own file."
                ) from None
        return values

    flags = numbers(tuple(key for key in columns if key.startswith("non_steady")))
    dropped = np.count_nonzero(flags, axis=1) > 0
    if not columns.keys() >= {*_TRANSLATIONS, *_ROTATIONS}:
        return None, dropped
    motion = RunMotion(name, numbers(_TRANSLATIONS), np.degrees(numbers(_ROTATIONS)), dropped)
    return motion, dropped
