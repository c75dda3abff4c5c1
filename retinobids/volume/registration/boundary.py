"""Boundary-based registration (Greve and Fischl 2009)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.volume import Volume
from retinobids.volume.grids import within
from retinobids.volume.intensity import without_shading
from retinobids.volume.registration.rigid import minimise_rigid
from retinobids.volume.splines import SplineImage

# The depth in white matter and the slope per percent of contrast are the paper's.
_WHITE_DEPTH_MM = 2.0
_SLOPE = 0.5
_LEAST_SAMPLES = 100
# What counts as outside the brain, as a share of the local level, and how far its blur reaches.
_DARK, _OUTLINE_VOXELS = 0.6, 1.8


@dataclass(frozen=True, eq=False)
class Boundary:
    """(n, 3) pairs of points in the T1w's mm, on either side of the white surface."""

    white_mm: np.ndarray
    grey_mm: np.ndarray

    @classmethod
    def of(cls, cortices: Mapping[Hemi, Cortex]) -> "Boundary":
        """Return a pair at each vertex that has cortex above it, which the medial wall has not."""
        white, grey = [], []
        for cortex in cortices.values():
            vertices, normals = cortex.white.vertices, cortex.white.vertex_normals
            thickness_mm = np.linalg.norm(cortex.pial_mm - vertices, axis=1)
            keep = thickness_mm > 0.5
            white.append((vertices - _WHITE_DEPTH_MM * normals)[keep])
            grey.append((vertices + thickness_mm[:, None] / 2 * normals)[keep])
        return cls(np.vstack(white), np.vstack(grey))


class BoundaryCost:
    """How much brighter grey matter is than the white matter beneath it, in one EPI image.

    The pairs are fixed beforehand, as those that `matrix` (from the T1w's mm to the image's) puts
    on signal, so that sliding out of the slab gains nothing. Pairs at the brain's outline are
    left out: the dark skull blurs into their grey point, and they would push the surface of an
    occipital slab forwards, by millimetres, with nothing at the front to push back.
    """

    def __init__(
        self, boundary: Boundary, image: Volume, matrix: np.ndarray, *, samples: int
    ) -> None:
        mask = without_shading(image).data > _DARK
        depth_mm = ndimage.distance_transform_edt(mask, image.voxel_size_mm)
        indices = apply_affine(np.linalg.inv(image.affine) @ matrix, boundary.grey_mm)
        seen = np.flatnonzero(within(indices, image.shape, margin=min(0.5, min(image.shape) / 8)))
        depth_mm = depth_mm[tuple(np.rint(indices[seen]).astype(int).T)]
        least_mm = _OUTLINE_VOXELS * image.voxel_size_mm.mean()
        if depth_mm.any():  # With very large voxels, keep the deepest third.
            least_mm = min(least_mm, np.percentile(depth_mm[depth_mm > 0], 67))
        seen = seen[depth_mm >= least_mm]
        seen = seen[:: max(1, len(seen) // samples)]
        self.usable = len(seen) >= _LEAST_SAMPLES
        self.points_mm = np.vstack([boundary.grey_mm[seen], boundary.white_mm[seen]])
        self._spline = SplineImage.of(image)
        self._floor = 0.1 * float(np.median(image.data[mask])) if self.usable else 1.0

    def __call__(self, points_mm: np.ndarray, slope: float) -> tuple[float, np.ndarray]:
        """Return the cost, 1 without contrast and less with it, and its gradient at each point."""
        values, gradient = self._spline.with_gradient(points_mm)
        grey, white = np.split(values, 2)
        total = np.maximum(grey + white, self._floor)
        contrast = (grey - white) / total
        score = np.tanh(200 * slope * contrast)
        pull = -200 * slope * (1 - score**2) / total / len(grey)
        lit = contrast * (total > self._floor)
        by_value = np.r_[pull * (1 - lit), pull * (-1 - lit)]
        return 1 - float(score.mean()), by_value[:, None] * gradient

    def refine(self, start: np.ndarray, *, sign: int = 1) -> np.ndarray:
        """Return the best map near `start`; `sign` is -1 if white matter is the brighter."""
        # A gentler cost first, which is smoother and reaches further.
        matrix, _ = minimise_rigid(partial(self, slope=sign * _SLOPE / 5), self.points_mm, start)
        # The steep one heeds only pairs that disagree, and is flat if there are hardly any.
        if sign * (self.agreement(matrix) - 0.5) < 0.45:
            matrix, _ = minimise_rigid(partial(self, slope=sign * _SLOPE), self.points_mm, matrix)
        return matrix

    def contrast(self, matrix: np.ndarray) -> float:
        """Return the share of pairs with the grey point brighter, less that share 5 mm away.

        The brain's outline still matches at that distance, but its folds do not. So the result
        is near 0 for any wrong registration, and 0.2 to 0.4 for a right one.
        """
        if not self.usable:
            return 0.0
        shifted = np.tile(matrix, (8, 1, 1))
        shifted[:, :3, 3] += list(product((-3.0, 3.0), repeat=3))
        return self.agreement(matrix) - float(np.mean([self.agreement(each) for each in shifted]))

    def separation(self, matrix: np.ndarray) -> float:
        """Return the pairs' mean contrast over its spread, which does not saturate as shares do."""
        grey, white = np.split(self._spline.at(apply_affine(matrix, self.points_mm)), 2)
        contrast = (grey - white) / np.maximum(grey + white, self._floor)
        return float(contrast.mean() / max(contrast.std(), 1e-9))

    def agreement(self, matrix: np.ndarray) -> float:
        """Return the share of pairs whose grey point is the brighter: a half by chance."""
        grey, white = np.split(self._spline.at(apply_affine(matrix, self.points_mm)), 2)
        return float(np.mean(grey > white) + np.mean(grey == white) / 2)
