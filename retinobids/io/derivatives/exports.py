"""Maps and areas as Freeview and neuropythy read them."""

from pathlib import Path

import nibabel as nib
import numpy as np

from retinobids.core.areas import AREA_LABELS, EXTENDED_LABELS, visual_labels
from retinobids.core.cortex import Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.atomic import atomic_file
from retinobids.io.formats.writers import area_rgb, write_text

# neuropythy's numbers for the areas, indexed by ours. It has none for IPS0.
NEUROPYTHY_AREAS = np.array([0, 1, 2, 2, 3, 3, 4, 12, 11, 7, 8, 5, 6, 9, 10, 0])
MEASURED, PREDICTED = "retinobids", "retinobids_predicted"


def export_maps(
    paths: ParticipantPaths,
    hemi: Hemi,
    field: VisualFieldMap,
    stem: str = MEASURED,
    size_deg: np.ndarray | None = None,
) -> None:
    """Write angle (clockwise from the upper vertical meridian), eccentricity, weight and size."""
    maps = {
        "angle": wrap_deg(90 - field.angle_deg),
        "eccen": field.eccentricity_deg,
        # neuropythy expects weights from 0 to 1.
        "weight": field.weight / max(field.weight.max(initial=0), 1e-30),
        "sigma": size_deg,
    }
    for name, values in maps.items():
        if values is not None:
            _write_overlay(paths.export("surf", hemi, f"{stem}_{name}.mgz"), values)


def export_areas(
    paths: ParticipantPaths, hemi: Hemi, labels: np.ndarray, mesh: Mesh, stem: str = MEASURED
) -> None:
    """Write values of `EXTENDED_LABELS` as annotations, label files and neuropythy's numbers."""
    for name, values, areas in (
        (stem, visual_labels(labels), AREA_LABELS),
        (f"{stem}_extended", labels, EXTENDED_LABELS),
    ):
        names = ["unknown", *areas]
        table = np.array([(*area_rgb(area), 0) for area in names])
        with atomic_file(paths.export("label", hemi, f"{name}.annot")) as partial:
            nib.freesurfer.write_annot(partial, values.astype(int), table, names)
    _write_overlay(paths.export("surf", hemi, f"{stem}_varea.mgz"), NEUROPYTHY_AREAS[labels])
    for name, key in EXTENDED_LABELS.items():
        vertices = np.flatnonzero(labels == key)
        if len(vertices):
            points = zip(vertices.tolist(), mesh.vertices[vertices].tolist(), strict=True)
            lines = [f"#!ascii label , from subject {paths.subject} vox2ras=scanner", len(vertices)]
            lines += [f"{k} {x:.3f} {y:.3f} {z:.3f} 0" for k, (x, y, z) in points]
            path = paths.export("label", hemi, f"{stem}_{name}.label")
            write_text(path, "".join(f"{line}\n" for line in lines))


def _write_overlay(path: Path, values: np.ndarray) -> None:
    with atomic_file(path) as partial:
        nib.MGHImage(values.astype(np.float32).reshape(-1, 1, 1), np.eye(4)).to_filename(partial)
