"""Corrections that the user made to the label files, and other files of theirs."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import InputError
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.checksums import checksum, folder_checksums
from retinobids.io.formats.labels import read_labels


@dataclass(frozen=True, eq=False)
class Edit:
    """A hemisphere's corrected labels, and the files that held them when they were read."""

    labels: np.ndarray
    files: tuple[Path, ...]
    checksums: Mapping[str, str]


def changed_label_files(
    paths: ParticipantPaths, hemi: Hemi, written: Mapping[str, str]
) -> list[Path]:
    """Return the editable files that differ from their checksums in `written`."""
    editable = (paths.labels(hemi), paths.annotation(hemi))
    return [p for p in editable if p.is_file() and checksum(p) != written.get(paths.relative(p))]


def find_edits(paths: ParticipantPaths, written: Mapping[str, str]) -> dict[Hemi, Edit]:
    """Return the corrections in force: labels that differ from the automatic ones beside them."""
    edits = {}
    for hemi in HEMIS:
        automatic = paths.labels(hemi, "automatic")
        original = read_labels(automatic) if automatic.is_file() else np.empty(0)
        # A file saved since the last run supersedes an older correction.
        files = changed_label_files(paths, hemi, written) or [paths.labels(hemi)]
        found = {path: read_labels(path) for path in files if path.is_file()}
        found = {path: new for path, new in found.items() if not np.array_equal(new, original)}
        if not found:
            continue
        first, *others = found
        if others and not np.array_equal(found[first], found[others[0]]):
            fault = f"was edited, and so was {others[0].name}, differently"
            raise InputError(first, fault, "Delete the one that you do not want.")
        edits[hemi] = Edit(found[first], tuple(found), folder_checksums(paths.folder, found))
    return edits


def keep_users_files(
    old: ParticipantPaths,
    new: ParticipantPaths,
    edits: Mapping[Hemi, Edit],
    written: Mapping[str, str],
) -> None:
    """Copy edited labels, and whatever else we did not write, into a new set of results."""
    edited = [path for edit in edits.values() for path in edit.files]
    for path in sorted(old.folder.rglob("*")):
        target = new.folder / old.relative(path)
        foreign = old.relative(path) not in written and path != old.provenance
        if (path.is_symlink() or path.is_file()) and (
            path in edited or (foreign and not target.exists())
        ):
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            shutil.copy2(path, target, follow_symlinks=False)
