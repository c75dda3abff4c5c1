"""Which points of different participants' borders correspond (Corouge et al., section 3.2).

Each function takes one border of n participants, None where it is missing, and returns (n, k, 2)
points on their own flat maps, NaN where absent, and the (k,) eccentricities of those points.
"""

from collections.abc import Sequence

import numpy as np

from retinobids.atlas.borders.splines import FOVEAL_OFFSET_DEG, FittedBorder

# A border that stops this short of a point, about 0.15 mm in V1, still supplies it.
LOG_TOLERANCE = 0.01

Matched = tuple[np.ndarray, np.ndarray]


def match_by_arc_length(borders: Sequence[FittedBorder | None], count: int) -> Matched:
    """Pair equal fractions of each border's length, as the paper does."""
    points = np.full((len(borders), count, 2), np.nan)
    profiles = []
    for row, border in enumerate(borders):
        if border is not None:
            points[row], profile = border.at_fractions(np.linspace(0, 1, count))
            profiles += [profile] if np.isfinite(profile).all() else []
    levels = np.median(profiles, axis=0) if profiles else np.full(count, np.nan)
    return points, np.exp(levels) - FOVEAL_OFFSET_DEG


def match_by_eccentricity(
    borders: Sequence[FittedBorder | None], count: int, min_participants: int
) -> Matched:
    """Pair equal eccentricities, so that a border which ends early is not stretched to fit.

    The points span the eccentricities that half of those with the border reach, and at least
    `min_participants`. All are NaN if there are none.
    """
    points = np.full((len(borders), count, 2), np.nan)
    present = {row: border for row, border in enumerate(borders) if border is not None}
    needed = max(min_participants, (len(present) + 1) // 2)
    if len(present) < needed:
        return points, np.full(count, np.nan)
    ends = np.array([border.log_eccentricity[[0, -1]] for border in present.values()])
    candidates = ends.ravel()
    reached = ((ends[:, :1] <= candidates) & (candidates <= ends[:, 1:])).sum(axis=0) >= needed
    if reached.sum() < 2:
        return points, np.full(count, np.nan)
    levels = np.linspace(candidates[reached].min(), candidates[reached].max(), count)
    for row, border in present.items():
        steps = np.linspace(0, 1, len(border.points_mm))
        fractions = np.interp(levels, border.log_eccentricity, steps)
        overshoot = np.abs(levels - np.clip(levels, *border.log_eccentricity[[0, -1]]))
        fractions[overshoot > LOG_TOLERANCE] = np.nan
        points[row] = border.at_fractions(fractions)[0]
    return points, np.exp(levels) - FOVEAL_OFFSET_DEG
