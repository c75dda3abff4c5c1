"""A participant's quality in a few figures, which both levels take from the table of areas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from retinobids.retinotopy.measurements.statistics import finite_mean

# hV4 and V3A are often out of a short protocol's reach; these five never should be.
EARLY_AREAS = ("V1", "V2v", "V2d", "V3v", "V3d")
MOTION = "mean_framewise_displacement_mm"
Rating = Literal["good", "fair", "poor"]


@dataclass(frozen=True)
class Guide:
    """The values at which a figure starts to be `good`, and past which it is `poor`."""

    good: float
    poor: float

    def rate(self, value: float) -> Rating:
        """Return the range that `value` lies in."""
        sense = np.sign(self.good - self.poor)
        if sense * (value - self.good) >= 0:
            return "good"
        return "poor" if sense * (value - self.poor) < 0 else "fair"


GUIDES = {
    # A voxel is customarily taken to respond above 3; good is twice that.
    "snr": Guide(6, 3),
    # Single pRF fits are customarily dropped below 0.1; good is three times that.
    "variance_explained": Guide(0.3, 0.1),
    # Two halves differ by twice the error of the whole, and anatomy alone errs by 11 degrees
    # (Benson et al. 2014). Good is half of that.
    "split_half_angle_deg": Guide(11, 22),
    # Anatomy alone reaches about 0.7 over V1 to V3; good is halfway from there to 1.
    "split_half_dice": Guide(0.85, 0.7),
    # The customary strict and lenient limits of framewise displacement.
    MOTION: Guide(0.2, 0.5),
}
_MEANS = ("field_coverage", "snr", "variance_explained", "split_half_angle_deg", "split_half_dice")


def quality_figures(
    areas: Sequence[Mapping[str, Any]], metrics: Mapping[str, Any]
) -> dict[str, float]:
    """Return the means over V1 to V3 of rows of `AreaRow`, and the motion; NaN where unknown."""
    early = [row for row in areas if row["name"] in EARLY_AREAS and row["vertices"]]
    motion_mm = metrics.get(MOTION)
    means = {key: finite_mean([row[key] for row in early]) for key in _MEANS}
    return means | {MOTION: np.nan if motion_mm is None else float(motion_mm)}
