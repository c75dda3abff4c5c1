"""How far correction moved each border."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from retinobids.core.areas import Border

_STEP_MM = 0.1


@dataclass(frozen=True)
class BorderShift:
    """Distances from a corrected border to the uncorrected one; NaN if that was not found.

    Attributes
    ----------
    mean_mm, max_mm
        Along the cortex, as measured on the flat map.
    euclidean_mm
        The mean through space, between the same points.
    """

    hemi: str
    border: str
    mean_mm: float
    max_mm: float
    euclidean_mm: float


def border_shifts(
    hemi: str, corrected: Sequence[Border], uncorrected: Sequence[Border]
) -> list[BorderShift]:
    """Compare borders that were drawn on one flat map, over the length that they share."""
    before = {border.name: border for border in uncorrected}
    shifts = []
    for border in corrected:
        distances = _distances(border, before[border.name]) if border.name in before else None
        shifts.append(BorderShift(hemi, border.name, *(distances or (np.nan, np.nan, np.nan))))
    return shifts


def _distances(border: Border, other: Border) -> tuple[float, float, float] | None:
    ours, theirs = _evenly(border), _evenly(other)
    gap_mm, nearest = KDTree(theirs[:, :2]).query(ours[:, :2])
    # A point that is nearest to an end lies beyond the other line, and not beside it.
    beside = (nearest > 0) & (nearest < len(theirs) - 1)
    if not beside.any():
        return None
    through_mm = np.linalg.norm(ours[:, 2:] - theirs[nearest, 2:], axis=1)[beside]
    return float(gap_mm[beside].mean()), float(gap_mm[beside].max()), float(through_mm.mean())


def _evenly(border: Border) -> np.ndarray:
    """Return (k, 5) flat and folded positions at even, fine steps."""
    along_mm = np.r_[0, np.cumsum(np.linalg.norm(np.diff(border.flat_mm, axis=0), axis=1))]
    steps_mm = np.linspace(0, along_mm[-1], int(along_mm[-1] / _STEP_MM) + 2)
    columns = np.hstack([border.flat_mm, border.position_mm]).T
    return np.column_stack([np.interp(steps_mm, along_mm, column) for column in columns])
