"""One hemisphere's border atlas.

Coordinates are mm in the intrinsic frame: x runs along V1 from the fovea outwards, and y is x
turned anticlockwise as seen from outside the brain. There are n participants, b borders of k
matched points each, and m modes.
"""

from dataclasses import dataclass

import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.core.findings.finding import Finding


@dataclass(frozen=True, eq=False)
class ShapeModel:
    """Principal components of matched borders: shape = mean + scores @ modes.

    Attributes
    ----------
    mean_mm
        (b, k, 2).
    modes
        (m, b, k, 2) orthonormal, by falling variance.
    variance_mm2
        (m,) of each mode's scores.
    scores_mm
        (n, m).
    """

    mean_mm: np.ndarray
    modes: np.ndarray
    variance_mm2: np.ndarray
    scores_mm: np.ndarray

    @property
    def cumulative_percent(self) -> np.ndarray:
        """The (m,) share of the variance that the first modes explain (the paper's Table 2)."""
        total = np.cumsum(self.variance_mm2)
        return 100 * total / total[-1] if total[-1] > 0 else np.full(len(total), 100.0)

    def shape(self, mode: int, deviations: float) -> np.ndarray:
        """Return the (b, k, 2) borders so many standard deviations along a mode, from 0."""
        return self.mean_mm + deviations * np.sqrt(self.variance_mm2[mode]) * self.modes[mode]


@dataclass(frozen=True, eq=False)
class AreaProbabilities:
    """The chance under the shape model that a point lies in an area.

    Attributes
    ----------
    x_mm, y_mm
        (columns,) and (rows,) rising pixel centres.
    by_area
        (rows, columns) for each area that lies between two modelled borders.
    """

    x_mm: np.ndarray
    y_mm: np.ndarray
    by_area: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class BorderAtlas:
    """The aligned cohort and its model.

    Attributes
    ----------
    aligned_mm
        (n, b, k, 2) matched points; NaN where a participant's border is missing or ends early.
    eccentricity_deg
        (b, k) of the matched points; the cohort's median when they are matched by arc length.
    hausdorff_mm
        (n, b) between each border and its spline (the paper's Table 1); NaN if missing.
    distance_mm
        (n,) root mean square distance of each participant's points from the others' mean.
    outliers
        The participants who lie unusually far from the others.
    """

    hemi: Hemi
    participants: tuple[str, ...]
    border_names: tuple[str, ...]
    aligned_mm: np.ndarray
    eccentricity_deg: np.ndarray
    hausdorff_mm: np.ndarray
    model: ShapeModel
    probabilities: AreaProbabilities
    distance_mm: np.ndarray
    outliers: tuple[str, ...]
    findings: tuple[Finding, ...] = ()
