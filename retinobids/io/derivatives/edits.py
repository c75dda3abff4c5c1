"""Corrections that the user made to the label files, or saved from the report's editor."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from retinobids.core.areas import AREA_LABELS, NamedAreas
from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import InputError
from retinobids.core.mesh import Mesh
from retinobids.io.derivatives.corrections import Corrections
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.checksums import checksum, folder_checksums
from retinobids.io.formats.labels import read_areas
from retinobids.io.formats.surfaces import read_surface

_OTHER_MESH = "Use the earlier surfaces, or move the file away to label afresh."


@dataclass(frozen=True, eq=False)
class Edit:
    """A hemisphere's corrected labels.

    Attributes
    ----------
    source
        The file that they were last saved in.
    files, checksums
        The label files that held them when they were read.
    mesh_file
        The surface that they were drawn on.
    """

    areas: NamedAreas
    source: Path
    files: tuple[Path, ...]
    checksums: Mapping[str, str]
    mesh_file: Path

    @property
    def labels(self) -> np.ndarray:
        """(n,) values of `AREA_LABELS`, with 0 in the user's own areas."""
        return self.areas.numbered(AREA_LABELS)

    def require_vertex_count(self, count: int) -> None:
        """Refuse labels that do not fit a surface of `count` vertices."""
        if self.areas.vertex_count != count:
            fault = (
                f"was edited on a surface of {self.areas.vertex_count:,} vertices, not {count:,}"
            )
            raise InputError(self.source, fault, _OTHER_MESH)

    def require_same_faces(self, mesh: Mesh) -> None:
        """Refuse labels that were drawn on another mesh, even one with as many vertices."""
        self.require_vertex_count(mesh.vertex_count)
        drawn_on = read_surface(self.mesh_file).mesh if self.mesh_file.is_file() else mesh
        if not np.array_equal(drawn_on.faces, mesh.faces):
            raise InputError(self.source, "was edited on another surface", _OTHER_MESH)


def changed_label_files(
    paths: ParticipantPaths, hemi: Hemi, written: Mapping[str, str]
) -> list[Path]:
    """Return the editable files that differ from their checksums in `written`."""
    present = filter(Path.is_file, paths.editable(hemi))
    return [path for path in present if checksum(path) != written.get(paths.relative(path))]


def find_edits(
    paths: ParticipantPaths, written: Mapping[str, str], saved: Corrections | None = None
) -> dict[Hemi, Edit]:
    """Return the corrections in force: labels that differ from the automatic ones beside them.

    `saved` is the editor's file, if one is waiting to be taken up.
    """
    return {hemi: edit for hemi in HEMIS if (edit := _find_edit(paths, hemi, written, saved))}


def _find_edit(
    paths: ParticipantPaths, hemi: Hemi, written: Mapping[str, str], saved: Corrections | None
) -> Edit | None:
    in_force, automatic = paths.labels(hemi), paths.labels(hemi, "automatic")
    # A file saved since the last run supersedes an older correction.
    latest = changed_label_files(paths, hemi, written)
    if not latest and saved is None:
        if not in_force.is_file() or checksum(in_force) == written.get(paths.relative(automatic)):
            return None
        latest = [in_force]
    original = read_areas(automatic) if automatic.is_file() else None
    held = {path: read_areas(path) for path in paths.editable(hemi) if path.is_file()}
    versions = [(path, held[path]) for path in latest]
    if saved is not None and hemi in saved.areas:
        versions.append((saved.path, saved.areas[hemi]))
    edited = [(path, areas) for path, areas in versions if areas != original]
    if not edited:
        return None
    source, areas = edited[0]
    for other in (path for path, each in edited if each != areas):
        fault = f"was edited, and so was {other.name}, differently"
        raise InputError(source, fault, "Delete the one that you do not want.")
    files = tuple(path for path in held if held[path] == areas)
    checksums = folder_checksums(paths.folder, files)
    return Edit(areas, source, files, checksums, paths.midthickness(hemi))
