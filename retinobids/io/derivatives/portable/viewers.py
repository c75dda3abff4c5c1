"""What opens a participant's results in Workbench or Freeview, each with one command."""

import nibabel as nib
import numpy as np
from matplotlib.colors import Colormap

from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import elevation_deg
from retinobids.io.derivatives.exports import MEASURED, PREDICTED
from retinobids.io.derivatives.names import ATLAS, ParticipantPaths
from retinobids.io.derivatives.palettes import CURVATURE, USUAL_RADIUS_DEG
from retinobids.io.derivatives.writer import DerivativeWriter
from retinobids.io.formats import writers
from retinobids.io.formats.atomic import atomic_file
from retinobids.io.formats.workbench import SPEC_TYPES, spec_text
from retinobids.io.inputs.entities import parse_name
from retinobids.report.drawing.colours import ANGLE_COLOURMAP, ECCENTRICITY_COLOURMAP

# The other maps are listed in the spec file, to be ticked.
_LOADED = {None, "occipital", "polarangle", "eccentricity", "snr", "r2", "size", "fieldratio"}
_ANGLE_STOPS_DEG = np.linspace(-180, 180, 17)
_ECCENTRICITY_STOPS = np.geomspace(1 / 20, 1, 6)


def write_underlay(
    writer: DerivativeWriter, hemi: Hemi, inflated: Mesh, curvature: np.ndarray
) -> None:
    """Write the inflated surface, and the curvature that shows where its folds were."""
    paths = writer.paths
    about = {"Description": "The mid-thickness surface, inflated for display", "Units": "mm"}
    path = paths.anat(f"hemi-{hemi}_inflated.surf.gii")
    writers.write_surface(path, inflated, hemi, kind="Inflated", sidecar=about)
    about = {"Description": "Mid-thickness mean curvature, positive in sulci", "Units": "1/mm"}
    path = paths.anat(f"hemi-{hemi}_curv.shape.gii")
    writers.write_vertex_map(path, curvature, hemi, about, names=["Curvature"], palette=CURVATURE)
    with atomic_file(paths.export("surf", hemi, f"{MEASURED}.curv")) as partial:
        nib.freesurfer.write_morph_data(partial, curvature, len(inflated.faces))


def write_spec(paths: ParticipantPaths) -> None:
    """List for Workbench the files on the participant's own surfaces, and those in T1w space."""
    files: list[tuple[str, Hemi | None, bool]] = []
    # Workbench shows the first labels, which must not be the prediction's if others were measured.
    for path in sorted(paths.folder.glob("*/sub-*"), key=lambda each: (ATLAS in each.name, each)):
        named = parse_name(path.name)
        hemi = next((each for each in HEMIS if each == named.get("hemi")), None)
        spaces = ("fsnative", None) if hemi else ("T1w",)
        if named["extension"] in SPEC_TYPES and named.get("space") in spaces:
            files.append((paths.relative(path), hemi, bool(hemi) and named.get("desc") in _LOADED))
    writers.write_text(paths.folder / f"{paths.subject}.wb.spec", spec_text(files))


def write_freeview_command(paths: ParticipantPaths, radius_deg: float | None) -> None:
    """Write a script that shows the measured maps, or else the prediction, in the report's colours.

    Its names are relative and our own, so that the folder may move and nothing needs quoting.
    """
    radii_deg = (radius_deg or USUAL_RADIUS_DEG) * _ECCENTRICITY_STOPS
    scales = {"eccentricity": _stops([0, *radii_deg], ECCENTRICITY_COLOURMAP, np.r_[0, 0:1:6j])}
    lines = ["freeview -layout 1 -viewport 3d -view posterior"]
    for hemi in HEMIS:
        places = elevation_deg(_ANGLE_STOPS_DEG, hemi) / 360 + 0.5
        scales["polarangle"] = _stops(list(_ANGLE_STOPS_DEG), ANGLE_COLOURMAP, places)
        is_measured = paths.vertex_map(hemi, "polarangle").is_file()
        parts = [
            f"-f {paths.relative(paths.anat(f'hemi-{hemi}_inflated.surf.gii'))}",
            f"curvature={paths.relative(paths.export('surf', hemi, f'{MEASURED}.curv'))}",
            "curvature_method=binary",
        ]
        for name, stops in scales.items():
            predicted = paths.anat(
                f"hemi-{hemi}_space-fsnative_{ATLAS}_desc-{name}_statmap.func.gii"
            )
            if (path := paths.vertex_map(hemi, name) if is_measured else predicted).is_file():
                parts += [f"overlay={paths.relative(path)}", f"overlay_custom={stops}"]
                parts.append("overlay_color=clearlower")  # Else a NaN can hide the whole map.
        annotation = paths.export("label", hemi, f"{MEASURED if is_measured else PREDICTED}.annot")
        if annotation.is_file():
            parts += [f"annot={paths.relative(annotation)}", "annot_outline=1"]
        lines.append(":\\\n".join(parts))
    command = " \\\n".join([*lines, '"$@"'])
    start = '#!/bin/sh\n# Shows these results in Freeview.\ncd -- "$(dirname -- "$0")" || exit\n'
    writers.write_text(paths.folder / f"{paths.subject}_freeview.sh", f"{start}exec {command}\n")


def _stops(values: list[float], colormap: Colormap, places: np.ndarray) -> str:
    colours = colormap(places, bytes=True)[:, :3].tolist()
    return ",".join(f"{v:.4g},{r},{g},{b}" for v, (r, g, b) in zip(values, colours, strict=True))
