"""Rigid alignment of images with one contrast, by inverse-compositional Gauss-Newton."""

import numpy as np

from retinobids.core.volume import Volume
from retinobids.volume.grids import smoothed
from retinobids.volume.registration.rigid import pose_jacobian, rigid_matrix
from retinobids.volume.splines import SplineImage

_SAMPLES = 8000
_ITERATIONS = 30
_COARSE_SIGMAS_MM = (6.0, 3.0)


class MatchTarget:
    """An image that others are aligned with. Its derivatives are worked out once.

    Parameters
    ----------
    variance
        Of each voxel over time. Voxels that respond or pulsate then count for less, so that the
        stimulus is not mistaken for movement.
    """

    def __init__(self, image: Volume, variance: np.ndarray | None = None) -> None:
        weight = np.ones(image.shape, np.float32)
        if variance is not None:
            typical = np.median(variance[image.data >= image.data.mean()])
            weight = 1 / (1 + variance / typical) if typical > 0 else weight
        slopes = [
            np.gradient(image.data, step, axis=n) for n, step in enumerate(image.voxel_size_mm)
        ]
        worth = weight * sum(slope**2 for slope in slopes)
        # Tissue moves in and out through the faces of a slab, which no rigid map explains.
        core = tuple(slice(1, -1) if size > 4 else slice(None) for size in image.shape)
        inner = np.zeros_like(worth)
        inner[core] = worth[core]
        count = min(inner.size // 4, max(_SAMPLES, inner.size // 15))
        chosen = np.sort(np.argpartition(inner.ravel(), -count)[-count:])[
            :: max(1, count // _SAMPLES)
        ]

        self.points_mm = image.to_world(np.column_stack(np.unravel_index(chosen, image.shape)))
        self.centre_mm = self.points_mm.mean(axis=0)
        self._values, gradient = SplineImage.of(image).with_gradient(self.points_mm)
        # The last column absorbs a change of overall brightness.
        self._design = np.column_stack(
            [pose_jacobian(self.points_mm, gradient, self.centre_mm), self._values]
        )
        self._weighted = np.ascontiguousarray(self._design.T * weight.ravel()[chosen])
        self._normal = self._weighted @ self._design

    def locate(
        self, image: Volume, start: np.ndarray, *, tolerance_mm: float = 0.01
    ) -> tuple[np.ndarray, bool]:
        """Return the (4, 4) map from the template's mm to `image`'s, and whether it converged."""
        spline, to_voxel, matrix = SplineImage.of(image), np.linalg.inv(image.affine), start
        for _ in range(_ITERATIONS):
            values, seen = spline.under(to_voxel @ matrix, self.points_mm, margin=-0.25)
            values, expected = values * seen, self._values * seen
            if seen.mean() < 0.2 or values.sum() <= 0:
                return start, False
            residual = values * (expected.sum() / values.sum()) - expected
            normal = self._normal - self._weighted[:, ~seen] @ self._design[~seen]
            step = np.linalg.lstsq(normal, self._weighted @ residual, rcond=1e-9)[0][:6]
            matrix = matrix @ rigid_matrix(-step, self.centre_mm)
            if np.abs(step).max() < tolerance_mm:
                return matrix, True
        return matrix, False

    def correlation(self, image: Volume, matrix: np.ndarray) -> float:
        """Return how alike the template and `image` are under `matrix`, at the edges used."""
        to_voxel = np.linalg.inv(image.affine) @ matrix
        values, seen = SplineImage.of(image).under(to_voxel, self.points_mm, margin=-0.25)
        values = values[seen]
        if seen.mean() < 0.2 or values.std() == 0 or self._values[seen].std() == 0:
            return 0.0
        return float(np.corrcoef(values, self._values[seen])[0, 1])


def coarse_match(fixed: Volume, moving: Volume, start: np.ndarray) -> np.ndarray:
    """Return the map from `fixed`'s mm to `moving`'s on blurred copies, which reach further."""
    matrix = start
    for sigma_mm in _COARSE_SIGMAS_MM:
        template, image = (smoothed(each, sigma_mm, spacing_mm=4.0) for each in (fixed, moving))
        matrix, _ = MatchTarget(template).locate(image, matrix, tolerance_mm=0.1)
    return matrix


def match(fixed: Volume, moving: Volume) -> tuple[np.ndarray, float]:
    """Return the rigid map from `fixed`'s mm to `moving`'s, and the correlation it achieves."""
    template = MatchTarget(fixed)
    matrix, _ = template.locate(moving, coarse_match(fixed, moving, np.eye(4)), tolerance_mm=0.002)
    return matrix, template.correlation(moving, matrix)
