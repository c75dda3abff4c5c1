"""The first words of a participant's report."""

from collections.abc import Sequence

import numpy as np

from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import HEMI_NAMES
from retinobids.core.findings.finding import Finding
from retinobids.records.participant import ParticipantResult
from retinobids.report.page import KeyFigure, Verdict, counted
from retinobids.retinotopy.measurements.quality import EARLY_AREAS, GUIDES, MOTION, quality_figures
from retinobids.retinotopy.measurements.result import AreaRow, Measurements

# The name, unit and decimals of each figure that has a guide.
FIGURE_STYLES = {
    "snr": ("SNR, V1-V3", "", 1),
    "variance_explained": ("R², V1-V3", "", 2),
    "split_half_angle_deg": ("Split-half angle, V1-V3", "°", 1),
    "split_half_dice": ("Split-half Dice, V1-V3", "", 2),
    MOTION: ("Motion per volume", " mm", 2),
}


def participant_verdict(
    result: ParticipantResult, measurements: Measurements, findings: Sequence[Finding]
) -> Verdict:
    """Return a reviewer's verdict, or else one that needs V1 to V3 and no warning to be clear."""
    warnings = len({finding for finding in findings if finding.level == "warning"})
    found = [row for row in measurements.areas if row.vertices]
    figures = _figures(result, found)
    if result.maps is None:
        detail = "No functional data were analysed: these maps are the template's, not measured."
        return Verdict("check" if warnings else "clear", "Predicted from anatomy", detail)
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
    for hemi, said in sorted(result.review.items()):
        comment = f': "{said.comment}"' if said.comment else ""
        did = said.verdict or "commented on"
        detail += f" A reviewer {did} the {HEMI_NAMES[hemi]} hemisphere{comment}."
    detail += f" Checked: {_checked(result)}."
    verdicts = [said.verdict for said in result.review.values()]
    if rejected := verdicts.count("rejected"):
        headline = f"A reviewer rejected {counted(rejected, 'hemisphere')}"
        return Verdict("failed", headline, detail, figures)
    if verdicts.count("accepted") == len(HEMI_NAMES):
        despite = f", despite {counted(warnings, 'warning')}" if warnings else ""
        return Verdict("clear", f"Accepted by a reviewer{despite}", detail, figures)
    if warnings:
        headline = f"Check before use: {counted(warnings, 'warning')}"
        return Verdict("check", headline, detail, figures)
    if any(name in EARLY_AREAS for names in missing.values() for name in names):
        return Verdict("check", "Check before use: areas are missing", detail, figures)
    if any(figure.rating == "poor" for figure in figures):
        return Verdict("check", "Check before use: a figure is poor", detail, figures)
    detail += " No check can tell that a border is right: judge that on the maps below."
    return Verdict("clear", "No automatic check raised a warning", detail, figures)


def _checked(result: ParticipantResult) -> str:
    """Name the checks that this participant's inputs allowed."""
    made = {
        "head motion": bool(result.motion),
        "registration to the anatomy": bool(result.plan.runs) and result.plan.source == "raw",
        "the response to the stimulus": bool(result.plan.runs),
        "the orientation of the maps": True,
    }
    return ", ".join(name for name, done in made.items() if done) + " and each area's support"


def _without_areas(result: ParticipantResult, figures: list[KeyFigure]) -> Verdict:
    fields = [maps.visual_field for maps in result.maps.hemispheres.values()] if result.maps else []
    has_angle = any(np.isfinite(field.angle_deg).any() for field in fields)
    has_eccentricity = any(np.isfinite(field.eccentricity_deg).any() for field in fields)
    if has_angle != has_eccentricity:
        headline = f"{'Polar angle' if has_angle else 'Eccentricity'} only, and no areas"
        detail = "Areas need maps of both polar angle and eccentricity."
        return Verdict("check", headline, detail, figures)
    detail = "The data support no area, so none was labelled. Do not use these maps."
    return Verdict("failed", "No visual areas were found", detail, figures)


def _figures(result: ParticipantResult, found: Sequence[AreaRow]) -> list[KeyFigure]:
    count = sum(row.name in AREA_LABELS for row in found)
    figures = [KeyFigure("Areas found", f"{count} of {2 * len(AREA_LABELS)}")]
    values = quality_figures([vars(row) for row in found], result.metrics)
    for key, (name, unit, decimals) in FIGURE_STYLES.items():
        if np.isfinite(values[key]):
            guide, shown = GUIDES[key], round(values[key], decimals)
            good, poor = "≥<" if guide.good > guide.poor else "≤>"
            ranges = f"good {good} {guide.good:g}, poor\u00a0{poor}\u00a0{guide.poor:g}"
            figures.append(
                KeyFigure(name, f"{shown:.{decimals}f}{unit}", guide.rate(shown), ranges)
            )
    return figures
