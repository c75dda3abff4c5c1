"""The model: how polar angle runs across the complex of areas.

A point of the model is its eccentricity and its place *across* the bands, in mm from V1's
horizontal meridian and positive ventrally. Along that coordinate, elevation is a zigzag that
turns at each border::

    knot        0      1      2      3      4      5      6      7      8      9      10
                   |  V3A  |  V3d |  V2d |     V1      |  V2v |  V3v |  hV4  |
    elevation  90     90    -90      0    -90      0     90      0     90    -90     -90
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

MERIDIANS_DEG = np.array([90.0, 90, -90, 0, -90, 0, 90, 0, 90, -90, -90])
MIDDLE_KNOT = 5
# The label of each stretch between knots.
STRETCH_LABELS = np.array([0, 7, 5, 3, 1, 1, 2, 4, 6, 0])
# Each knot as a signed count of bands from V1's horizontal meridian.
KNOT_BANDS = np.arange(-MIDDLE_KNOT, MIDDLE_KNOT + 1)
# Voxels and smoothing round off each turn, and push its peak towards the gentler slope.
_BLUR_MM = 1.5


@dataclass(frozen=True, eq=False)
class Profile:
    """The zigzag as it is measured.

    Attributes
    ----------
    knots_mm
        (11,) where it turns.
    turns_deg
        (11, e) the elevation there, at e eccentricities. Receptive fields and voxels keep measured
        maps short of the meridians, by more in some places than in others.
    """

    knots_mm: np.ndarray
    turns_deg: np.ndarray

    def basis(self, across_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (k, 11) the share of each knot in the elevation, and that share's slope."""
        distance = (across_mm[:, None] - self.knots_mm) / _BLUR_MM
        step = ndtr(distance)
        ramp = _BLUR_MM * (distance * step + np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi))
        widths = np.diff(self.knots_mm)
        passed, passing = -np.diff(ramp) / widths, -np.diff(step) / widths
        shares, slopes = (
            -np.diff(passed, prepend=1, append=0),
            -np.diff(passing, prepend=0, append=0),
        )
        # The far tails would be denormal numbers, which slow every later product tenfold.
        return shares.round(9), slopes.round(9)

    def bands(self, across_mm: np.ndarray) -> np.ndarray:
        """Return places as signed counts of bands: V1 spans -1 to 1, and hV4 3 to 4."""
        return np.interp(across_mm, self.knots_mm, KNOT_BANDS)


def ideal_elevation_deg(bands: np.ndarray) -> np.ndarray:
    """Return the elevation at signed counts of `bands` in a map that reaches its meridians."""
    return np.interp(bands, KNOT_BANDS, MERIDIANS_DEG)


def hat_basis(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return (k, len(knots)) weights that interpolate linearly between `knots`."""
    return np.column_stack([np.interp(values, knots, unit) for unit in np.eye(len(knots))])
