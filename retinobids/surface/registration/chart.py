"""The chart: one plane for the occipital part of both of fsaverage's spheres.

It is the azimuthal equidistant projection about the occipital pole. V1 runs to the right and
dorsal cortex is at the top, so the right hemisphere is mirrored.
"""

from dataclasses import dataclass

import numpy as np

from retinobids.core.cortex import Hemi

SPHERE_RADIUS_MM = 100.0
# Towards the far side of the sphere the projection stretches without bound.
_REACH_RAD = 2.3


@dataclass(frozen=True, eq=False)
class Chart:
    """An azimuthal equidistant projection.

    Attributes
    ----------
    frame
        (3, 3) unit rows: the centre, and the directions of x and y there.
    radius
        Of the sphere, in the units of the plane.
    """

    frame: np.ndarray
    radius: float = SPHERE_RADIUS_MM

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 2) images of (n, 3) points, at any radius; NaN on the far side."""
        out, along_x, along_y = self.frame @ points.T
        aside = np.hypot(along_x, along_y)
        arc_rad = np.arctan2(aside, out)
        scale = self.radius * arc_rad / np.maximum(aside, 1e-12)
        shown = (arc_rad < _REACH_RAD) & points.any(axis=1)
        return np.where(shown, scale * np.array([along_x, along_y]), np.nan).T

    def on_sphere(self, places: np.ndarray) -> np.ndarray:
        """Return the (n, 3) points of FreeSurfer's sphere whose images are the (n, 2) `places`."""
        arc_rad = np.linalg.norm(places, axis=1, keepdims=True) / self.radius
        aside = places / self.radius * np.sinc(arc_rad / np.pi)
        return SPHERE_RADIUS_MM * np.hstack([np.cos(arc_rad), aside]) @ self.frame


def _chart(rows: list[list[float]]) -> Chart:
    left, _, right = np.linalg.svd(rows)  # Undoes the rounding.
    return Chart(left @ right)


# The right frame is turned so that fsaverage's occipital sulci match the left's (r = 0.93).
CHARTS: dict[Hemi, Chart] = {
    "L": _chart([[0.0328, -0.9305, -0.3650], [0.8256, 0.2310, -0.5147], [0.5633, -0.2845, 0.7758]]),
    "R": _chart(
        [[-0.3015, -0.8549, -0.4222], [-0.8345, 0.4508, -0.3168], [-0.4612, -0.2568, 0.8494]]
    ),
}
