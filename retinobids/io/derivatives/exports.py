"""Maps and areas as Freeview and neuropythy read them."""

from pathlib import Path

import nibabel as nib
import numpy as np

from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.atomic import atomic_file
from retinobids.io.formats.writers import area_rgb, write_text

# neuropythy's numbers for the areas, indexed by ours.
NEUROPYTHY_AREAS = np.array([0, 1, 2, 2, 3, 3, 4, 12])


def export_maps(paths: ParticipantPaths, hemi: Hemi, field: VisualFieldMap) -> None:
    """Write angle (clockwise from the upper vertical meridian), eccentricity and weight."""
    maps = {
        "angle": wrap_deg(90 - field.angle_deg),
        "eccen": field.eccentricity_deg,
        # neuropythy expects weights from 0 to 1.
        "weight": field.weight / max(field.weight.max(initial=0), 1e-30),
    }
    for name, values in maps.items():
        _write_overlay(paths.export("surf", hemi, f"retinobids_{name}.mgz"), values)


def export_areas(paths: ParticipantPaths, hemi: Hemi, labels: np.ndarray, mesh: Mesh) -> None:
    """Write an annotation, a label file for each area, and neuropythy's area numbers."""
    names = ["unknown", *AREA_LABELS]
    table = np.array([(*area_rgb(name), 0) for name in names])
    with atomic_file(paths.annotation(hemi)) as partial:
        nib.freesurfer.write_annot(partial, labels.astype(int), table, names)
    _write_overlay(paths.export("surf", hemi, "retinobids_varea.mgz"), NEUROPYTHY_AREAS[labels])
    for name, key in AREA_LABELS.items():
        vertices = np.flatnonzero(labels == key)
        if len(vertices):
            points = zip(vertices.tolist(), mesh.vertices[vertices].tolist(), strict=True)
            lines = [f"#!ascii label , from subject {paths.subject} vox2ras=scanner", len(vertices)]
            lines += [f"{k} {x:.3f} {y:.3f} {z:.3f} 0" for k, (x, y, z) in points]
            path = paths.export("label", hemi, f"retinobids_{name}.label")
            write_text(path, "".join(f"{line}\n" for line in lines))


def _write_overlay(path: Path, values: np.ndarray) -> None:
    with atomic_file(path) as partial:
        nib.MGHImage(values.astype(np.float32).reshape(-1, 1, 1), np.eye(4)).to_filename(partial)
