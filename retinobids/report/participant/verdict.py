"""The first words of a participant's report."""

from collections.abc import Sequence

import numpy as np

from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import HEMI_NAMES
from retinobids.core.findings.finding import Finding
from retinobids.records.participant import ParticipantResult
from retinobids.report.page import Verdict, counted
from retinobids.retinotopy.measurements.result import AreaRow, Measurements
from retinobids.retinotopy.measurements.statistics import finite_mean

# hV4 and V3A are often out of a short protocol's reach; these five never should be.
EARLY_AREAS = ("V1", "V2v", "V2d", "V3v", "V3d")


def participant_verdict(
    result: ParticipantResult, measurements: Measurements, findings: Sequence[Finding]
) -> Verdict:
    """Return a verdict that is good only with V1 to V3 on both sides and without a warning."""
    warnings = len({finding for finding in findings if finding.level == "warning"})
    found = [row for row in measurements.areas if row.vertices]
    figures = _figures(result, found)
    if result.maps is None:
        detail = "No functional data were analysed: these maps are the template's, not measured."
        return Verdict("check" if warnings else "good", "Predicted from anatomy", detail)
    if not found:
        return _without_areas(result, figures)

    # An area that the user removed was found all the same.
    present = {(row.hemi, row.name) for row in found} | {
        (hemi, name)
        for hemi, areas in result.areas.items()
        for name, key in AREA_LABELS.items()
        if areas.replaced and key in areas.automatic_labels
    }
    missing = {
        side: [name for name in AREA_LABELS if (hemi, name) not in present]
        for hemi, side in HEMI_NAMES.items()
    }
    absent = "; ".join(
        f"{', '.join(names) if len(names) < len(AREA_LABELS) else 'any area'} on the {side}"
        for side, names in missing.items()
        if names
    )
    detail = f"Not found: {absent}." if absent else "All seven areas were found on both sides."
    edited = sorted({HEMI_NAMES[row.hemi] for row in measurements.areas if row.edited})
    if edited:
        detail += f" The {' and '.join(edited)} labels were edited by the user."
    if warnings:
        headline = f"Check before use: {counted(warnings, 'warning')}"
        return Verdict("check", headline, detail, figures)
    if any(name in EARLY_AREAS for names in missing.values() for name in names):
        return Verdict("check", "Check before use: areas are missing", detail, figures)
    detail += " No check raised a warning; look at the flat maps all the same."
    return Verdict("good", "Mapped without warnings", detail, figures)


def _without_areas(result: ParticipantResult, figures: list[tuple[str, str]]) -> Verdict:
    fields = [maps.visual_field for maps in result.maps.hemispheres.values()] if result.maps else []
    has_angle = any(np.isfinite(field.angle_deg).any() for field in fields)
    has_eccentricity = any(np.isfinite(field.eccentricity_deg).any() for field in fields)
    if has_angle != has_eccentricity:
        headline = f"{'Polar angle' if has_angle else 'Eccentricity'} only, and no areas"
        detail = "Areas need maps of both polar angle and eccentricity."
        return Verdict("check", headline, detail, figures)
    detail = "The data support no area, so none was labelled. Do not use these maps."
    return Verdict("failed", "No visual areas were found", detail, figures)


def _figures(result: ParticipantResult, found: Sequence[AreaRow]) -> list[tuple[str, str]]:
    early = [row for row in found if row.name in EARLY_AREAS]
    candidates = [
        ("Areas found", len(found), f"{{}} of {2 * len(AREA_LABELS)}"),
        ("SNR, V1-V3", finite_mean([row.snr for row in early]), "{:.1f}"),
        ("R², V1-V3", finite_mean([row.variance_explained for row in early]), "{:.2f}"),
        (
            "Split-half angle, V1-V3",
            finite_mean([r.split_half_angle_deg for r in early]),
            "{:.1f}°",
        ),
        ("Split-half Dice, V1-V3", finite_mean([row.split_half_dice for row in early]), "{:.2f}"),
        (
            "Motion per volume",
            finite_mean([run.framewise_displacement_mm.mean() for run in result.motion]),
            "{:.2f} mm",
        ),
    ]
    return [(name, text.format(value)) for name, value, text in candidates if np.isfinite(value)]
