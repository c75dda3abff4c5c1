"""Corrections that the user made to the label files."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import InputError
from retinobids.core.mesh import Mesh
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.checksums import checksum, folder_checksums
from retinobids.io.formats.labels import read_labels
from retinobids.io.formats.surfaces import read_surface

_OTHER_MESH = "Use the earlier surfaces, or move the file away to label afresh."


@dataclass(frozen=True, eq=False)
class Edit:
    """A hemisphere's corrected labels.

    Attributes
    ----------
    files, checksums
        The files that held these labels when they were read, the latest first.
    mesh_file
        The surface that they were drawn on.
    """

    labels: np.ndarray
    files: tuple[Path, ...]
    checksums: Mapping[str, str]
    mesh_file: Path

    def require_vertex_count(self, count: int) -> None:
        """Refuse labels that do not fit a surface of `count` vertices."""
        if len(self.labels) != count:
            fault = f"was edited on a surface of {len(self.labels):,} vertices, not {count:,}"
            raise InputError(self.files[0], fault, _OTHER_MESH)

    def require_same_faces(self, mesh: Mesh) -> None:
        """Refuse labels that were drawn on another mesh, even one with as many vertices."""
        self.require_vertex_count(mesh.vertex_count)
        drawn_on = read_surface(self.mesh_file).mesh if self.mesh_file.is_file() else mesh
        if not np.array_equal(drawn_on.faces, mesh.faces):
            raise InputError(self.files[0], "was edited on another surface", _OTHER_MESH)


def changed_label_files(
    paths: ParticipantPaths, hemi: Hemi, written: Mapping[str, str]
) -> list[Path]:
    """Return the editable files that differ from their checksums in `written`."""
    present = filter(Path.is_file, paths.editable(hemi))
    return [path for path in present if checksum(path) != written.get(paths.relative(path))]


def find_edits(paths: ParticipantPaths, written: Mapping[str, str]) -> dict[Hemi, Edit]:
    """Return the corrections in force: labels that differ from the automatic ones beside them."""
    return {hemi: edit for hemi in HEMIS if (edit := _find_edit(paths, hemi, written))}


def _find_edit(paths: ParticipantPaths, hemi: Hemi, written: Mapping[str, str]) -> Edit | None:
    in_force, automatic = paths.labels(hemi), paths.labels(hemi, "automatic")
    # A file saved since the last run supersedes an older correction.
    latest = changed_label_files(paths, hemi, written)
    if not latest:
        if not in_force.is_file() or checksum(in_force) == written.get(paths.relative(automatic)):
            return None
        latest = [in_force]
    original = read_labels(automatic) if automatic.is_file() else np.empty(0)
    held = {path: read_labels(path) for path in paths.editable(hemi) if path.is_file()}
    edited = [path for path in latest if not np.array_equal(held[path], original)]
    if not edited:
        return None
    first, *others = edited
    if others and not np.array_equal(held[first], held[others[0]]):
        fault = f"was edited, and so was {others[0].name}, differently"
        raise InputError(first, fault, "Delete the one that you do not want.")
    files = [
        path for path in dict.fromkeys([first, *held]) if np.array_equal(held[path], held[first])
    ]
    checksums = folder_checksums(paths.folder, files)
    return Edit(held[first], tuple(files), checksums, paths.midthickness(hemi))
