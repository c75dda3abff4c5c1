"""How close estimated maps and areas come to the simulated ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retinobids.core.areas import AREA_LABELS
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.simulate.layout import TrueRetinotopy

WHOLE_AREAS = ("V1", "V2", "V3", "hV4", "V3A")


@dataclass(frozen=True)
class Score:
    """Median absolute errors in V1-V3, where a missing estimate is the worst, and Dice by area."""

    angle_error_deg: float
    eccentricity_error_deg: float
    dice: dict[str, float]


def score(
    truths: Sequence[TrueRetinotopy],
    field_maps: Sequence[VisualFieldMap],
    labels: Sequence[np.ndarray],
    extent_deg: float,
) -> Score:
    """Judge hemispheres together, from 1 degree to 0.8 of the stimulus's radius.

    A label on cortex without retinotopy counts against its area.
    """
    true_angle, true_eccentricity = _joined([truth.field_map for truth in truths])
    angle, eccentricity = _joined(field_maps)
    true_labels = np.concatenate([one.extended_labels for one in truths])
    found = np.concatenate(labels)
    band = (true_eccentricity >= 1) & (true_eccentricity <= 0.8 * extent_deg)
    early = band & (true_labels <= AREA_LABELS["V3d"])
    errors = np.abs([wrap_deg(angle - true_angle), eccentricity - true_eccentricity])[:, early]
    angle_error, eccentricity_error = np.median(np.nan_to_num(errors, nan=np.inf), axis=1)

    def dice(area: str) -> float:
        parts = [label for name, label in AREA_LABELS.items() if name.rstrip("vd") == area]
        true, given = np.isin([true_labels, found], parts) & (band | (true_labels == 0))
        return float(2 * (true & given).sum() / max(true.sum() + given.sum(), 1))

    overlaps = {area: dice(area) for area in WHOLE_AREAS}
    return Score(float(angle_error), float(eccentricity_error), overlaps)


def _joined(maps: Sequence[VisualFieldMap]) -> np.ndarray:
    return np.hstack([[one.angle_deg, one.eccentricity_deg] for one in maps])
