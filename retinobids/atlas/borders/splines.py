"""Cubic B-splines through a traced border (Corouge et al. 2003, section 3.1 and equation 4)."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from retinobids.core.areas import Border

DEGREE = 3
STEP_MM = 0.05
MIN_LENGTH_MM = 2.0
# log(eccentricity + this) grows about linearly with distance in V1 (Horton and Hoyt 1991).
FOVEAL_OFFSET_DEG = 0.75
ECCENTRICITY_SPAN_MM = 12.0
MIN_LOG_ECCENTRICITY_RISE = 0.1


@dataclass(frozen=True, eq=False)
class FittedBorder:
    """A border's spline, finely sampled at equal steps from the fovea outwards.

    Attributes
    ----------
    points_mm
        (s, 2) on the participant's flat map.
    log_eccentricity
        (s,) log(eccentricity + `FOVEAL_OFFSET_DEG`), rising; NaN throughout if it does not rise.
    hausdorff_mm
        Between the traced line and the spline.
    """

    points_mm: np.ndarray
    log_eccentricity: np.ndarray
    hausdorff_mm: float

    def at_fractions(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and log eccentricities at fractions of the length; NaN stays NaN."""
        steps = np.linspace(0, 1, len(self.points_mm))
        table = _interpolate(fractions, steps, np.c_[self.points_mm, self.log_eccentricity])
        return table[:, :2], table[:, 2]


def fit_border(border: Border, *, knot_spacing_mm: float) -> FittedBorder | None:
    """Return the least-squares spline of a border, or None if it is too short to have one."""
    known = np.isfinite(border.flat_mm).all(axis=1)
    traced, eccentricity_deg = border.flat_mm[known], border.eccentricity_deg[known]
    along_mm = _arc_length_mm(traced)
    if along_mm[-1] < MIN_LENGTH_MM:
        return None
    # Fitting the line, not its corners, gives every mm the same weight and leaves no span empty.
    line, line_mm = _resample(traced)
    curve = _smooth(line_mm, line, knot_spacing_mm)
    points, _ = _resample(curve)
    profile = _log_eccentricity(along_mm, eccentricity_deg, line_mm)
    curve_mm = _arc_length_mm(curve)
    profile = np.interp(np.linspace(0, curve_mm[-1], len(points)), curve_mm, profile)
    return FittedBorder(points, profile, hausdorff_mm(line, points))


def hausdorff_mm(first: np.ndarray, second: np.ndarray) -> float:
    """Return the greatest distance from a point of either set to the other set."""
    pairs = ((first, second), (second, first))
    return max(float(KDTree(target).query(source)[0].max()) for source, target in pairs)


def _log_eccentricity(
    along_mm: np.ndarray, eccentricity_deg: np.ndarray, wanted_mm: np.ndarray
) -> np.ndarray:
    """Return a smooth, strictly rising profile, so that each eccentricity has one place."""
    known = np.isfinite(eccentricity_deg) & (eccentricity_deg >= 0)
    if known.sum() < max(2, len(known) / 2):
        return np.full(len(wanted_mm), np.nan)
    measured = np.log(eccentricity_deg[known] + FOVEAL_OFFSET_DEG)
    despiked = median_filter(measured, 5, mode="nearest")
    profile = np.interp(wanted_mm, along_mm[known], despiked)
    profile = isotonic_regression(_smooth(wanted_mm, profile, ECCENTRICITY_SPAN_MM)).x
    if profile[-1] - profile[0] < MIN_LOG_ECCENTRICITY_RISE:
        return np.full(len(wanted_mm), np.nan)
    return profile + 1e-7 * wanted_mm


def _smooth(along_mm: np.ndarray, values: np.ndarray, span_mm: float) -> np.ndarray:
    """Return the least-squares spline of evenly sampled values, at the same places."""
    spans = int(np.clip(round(along_mm[-1] / span_mm), 1, len(along_mm) // 8))
    knots = np.pad(np.linspace(0, along_mm[-1], spans + 1), DEGREE, mode="edge")
    basis = BSpline.design_matrix(along_mm, knots, DEGREE)
    return basis @ np.linalg.solve((basis.T @ basis).toarray(), basis.T @ values)


def _resample(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a line's points at equal steps of about `STEP_MM`, and their distances along it."""
    along_mm = _arc_length_mm(points)
    even_mm = np.linspace(0, along_mm[-1], round(along_mm[-1] / STEP_MM) + 2)
    return _interpolate(even_mm, along_mm, points), even_mm


def _arc_length_mm(points: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]


def _interpolate(wanted: np.ndarray, known: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(wanted, known, column) for column in table.T])
