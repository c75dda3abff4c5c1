"""What the user should know about a set of labels."""

import numpy as np
from scipy import ndimage

from retinobids.core.areas import AREA_LABELS, BORDER_NAMES, Border, FlatPatch
from retinobids.core.findings.areas import (
    ABNORMAL_MAP,
    AREAS_AT_EDGE,
    GAP_IN_MAPS,
    MISSING_AREAS,
    MISSING_BORDERS,
    POOR_FIT,
    WEAK_REVERSAL,
)
from retinobids.core.findings.finding import Finding
from retinobids.retinotopy.areas.evidence import FOVEAL_OFFSET_DEG, Evidence
from retinobids.retinotopy.areas.model import ModelAreas
from retinobids.retinotopy.areas.profile import STRETCH_LABELS
from retinobids.retinotopy.areas.start import WIDEST_GAP_MM
from retinobids.surface.patch import boundary_loops

_AREA_NAMES = {label: name for name, label in AREA_LABELS.items()}
_LAST_EARLY_LABEL = AREA_LABELS["V3d"]
_LEAST_GAP_MM2 = 60.0
_LEAST_GAP_DEG = 1.2
_WEAK_SWING_DEG = 40.0
_GREATEST_CUT_SHARE = 0.05
_GREATEST_DEFIANT_SHARE = 0.25


def review_labels(
    patch: FlatPatch, labels: np.ndarray, borders: tuple[Border, ...]
) -> tuple[Finding, ...]:
    """Report the areas and borders that a hemisphere's (n,) `labels` lack."""
    findings = []
    missing = [name for name, label in AREA_LABELS.items() if not (labels == label).any()]
    if missing:
        early = AREA_LABELS[missing[0]] <= _LAST_EARLY_LABEL
        message = (
            f"{', '.join(missing)} left out: the maps do not show enough cortex with the right "
            "field sign in the right place."
        )
        findings.append(MISSING_AREAS.found(message, level="warning" if early else "note"))
    traced = {border.name for border in borders}
    apart = [n for n in BORDER_NAMES if n not in traced and not set(n.split("/")) & set(missing)]
    if apart:
        message = f"No border {', '.join(apart)} is traced, since its areas hardly touch."
        findings.append(MISSING_BORDERS.found(message))
    rim = labels[patch.indices[boundary_loops(patch.mesh)[0]]]
    if np.mean(rim > 0) > _GREATEST_CUT_SHARE:
        message = "The areas reach the edge of the flat patch, and may go on beyond it."
        findings.append(AREAS_AT_EDGE.found(message))
    return tuple(findings)


def review_model(evidence: Evidence, model: ModelAreas, spared_deg: float) -> tuple[Finding, ...]:
    """Report what a smooth model could hide: gaps, cortex that defies it, and weak reversals.

    `spared_deg` is the radius around fixation that the stimulus left blank.
    """
    support, findings = model.support, []
    fitted = model.placement.plate.image(model.eccentricity.log_eccentricity)
    low, high = evidence.log_eccentricity_range
    # A bay counts as a gap too, except in the ragged rim where the stimulus ends.
    bays = evidence.grid.closed(support.extent, WIDEST_GAP_MM / 2)
    bays &= fitted < high - (high - low) / 8
    enclosed = ndimage.binary_fill_holes(support.extent | bays) & ~support.measured
    enclosed &= np.isin(support.labels, [k for k in support.areas if k <= _LAST_EARLY_LABEL])
    # Stimuli spare fixation, and blur cancels the responses around it.
    least_deg = max(_LEAST_GAP_DEG, 2 * spared_deg)
    enclosed &= fitted > max(low, np.log(least_deg + FOVEAL_OFFSET_DEG))
    # Threads of single pixels are no gap.
    gaps, count = ndimage.label(ndimage.binary_opening(enclosed, np.ones((3, 3))))
    sizes_mm2 = np.bincount(gaps.ravel(), minlength=count + 1)[1:] * evidence.grid.pixel_area_mm2
    for number in np.argsort(-sizes_mm2)[:3]:
        if sizes_mm2[number] >= _LEAST_GAP_MM2:
            findings.append(_gap(evidence, model, gaps == number + 1))

    responding = (evidence.trust > 0.5) & np.isin(support.labels, range(1, _LAST_EARLY_LABEL + 1))
    responding &= ~evidence.confluence
    defiant = (responding & ~support.measured).sum() / max(responding.sum(), 1)
    if defiant > _GREATEST_DEFIANT_SHARE:
        message = (
            f"{defiant:.0%} of the responding cortex in V1 to V3 disagrees with the fitted model, "
            "so the areas may be misnamed."
        )
        findings.append(POOR_FIT.found(message))

    swings = dict(zip(STRETCH_LABELS.tolist(), model.placement.swings_deg, strict=True))
    weak = [_AREA_NAMES[k] for k in sorted(support.areas) if k > 1 and swings[k] < _WEAK_SWING_DEG]
    if weak:
        message = (
            f"Polar angle runs through less than {_WEAK_SWING_DEG:.0f} degrees across "
            f"{', '.join(weak)}, so the borders there rest on faint reversals."
        )
        findings.append(WEAK_REVERSAL.found(message))
    return tuple(findings)


def _gap(evidence: Evidence, model: ModelAreas, gap: np.ndarray) -> Finding:
    names = ", ".join(_AREA_NAMES[label] for label in np.unique(model.support.labels[gap]))
    eccentricity_deg = np.median(model.eccentricity_deg[evidence.grid.at_vertices(gap) > 0])
    place = (
        f"{gap.sum() * evidence.grid.pixel_area_mm2:.0f} mm² within {names}, near "
        f"{eccentricity_deg:.1f} degrees of eccentricity,"
    )
    treatment = "They are left without a label, or marked as inferred."
    if np.mean(evidence.trust[gap] > 0.5) < 0.5:
        cause = "A scotoma, a vein or a loss of signal can do this."
        return GAP_IN_MAPS.found(f"{place} do not respond. {cause} {treatment}")
    cause = "The map may be abnormal, or the signal may come from a vein or across a sulcus."
    return ABNORMAL_MAP.found(f"{place} respond out of order. {cause} {treatment}")
