"""What the finished maps say about the data and their description."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.findings import Finding
from retinobids.pipeline.plan import Plan
from retinobids.retinotopy.checks.orientation import measure_orientation, orientation_findings
from retinobids.retinotopy.estimate import MapEstimate
from retinobids.retinotopy.prf.symmetry import rotational_symmetry
from retinobids.retinotopy.stimulus import Apertures, Ring, Wedge

# A fifth of one V1 as a small stimulus drives it.
MIN_RESPONSIVE_MM2 = 200.0
SWEEP_KEYS = {
    "mirror": "the wedges' direction and start_angle_deg in the protocol, as seen in the scanner",
    "offset": "start_angle_deg (the wedge's centre; 0 right, 90 up), wedges and onset_s",
    "eccentricity": "the rings' direction and onset_s in the protocol",
}
APERTURE_KEYS = dict.fromkeys(
    SWEEP_KEYS,
    "the orientation of the apertures in the protocol's file, which must be (frames, rows, "
    "columns) with the first row at the top, as the participant saw them",
)
IMPORTED_KEYS = dict.fromkeys(SWEEP_KEYS, "--angle-convention, and the stimulus given to the fit")


def check_maps(
    plan: Plan, cortices: Mapping[Hemi, Cortex], estimate: MapEstimate
) -> tuple[list[Finding], dict[str, Any]]:
    """Return the findings, and figures for the quality file."""
    fields = {hemi: maps.visual_field for hemi, maps in estimate.hemispheres.items()}
    area_mm2 = {
        hemi: round(float(cortices[hemi].midthickness.vertex_areas[field.weight > 0].sum()))
        for hemi, field in fields.items()
    }
    metrics: dict[str, Any] = {"responsive_area_mm2": area_mm2}
    blocks = [block for run in plan.runs for block in run.stimulus]
    kinds = {type(block) for block in blocks}
    if sum(area_mm2.values()) < MIN_RESPONSIVE_MM2:
        causes = (
            "period_s and onset_s in the protocol, the registration, and that the stimulus was seen"
        )
        message = (
            "No retinotopic signal was found, so there are no maps to speak of and no areas. "
            f"Check {causes if blocks else 'that the imported maps and their weights hold values'}."
        )
        return [Finding("no-signal", message)], metrics

    findings = []
    if kinds in ({Wedge}, {Ring}):
        made, lacking = ("polar angle", "ring") if Wedge in kinds else ("eccentricity", "wedge")
        message = (
            f"Only {made} was mapped, and there are no areas: they are told apart by how angle "
            f"and eccentricity run together. Add {lacking} runs to the protocol."
        )
        findings.append(Finding("one-coordinate", message))
    wedges = rotational_symmetry([run.stimulus for run in plan.runs])
    found = measure_orientation(cortices, fields, wedges=wedges)
    keys = APERTURE_KEYS if Apertures in kinds else SWEEP_KEYS if blocks else IMPORTED_KEYS
    metrics["orientation"] = {k: v for k, v in asdict(found).items() if np.isfinite(v)}
    return findings + orientation_findings(found, keys), metrics
