"""Maps and labels, carried from one mesh of a sphere to another."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from retinobids.core.mesh import Mesh
from retinobids.core.visual_field import wrap_deg
from retinobids.surface.spherical import interpolation_matrix

# A cube's corner is at 0.58 along each axis, so this leaves room for the triangles around it.
_LEAST_HEIGHT = 0.3


@dataclass(frozen=True, eq=False)
class SphereResampler:
    """The (k, n) barycentric `weights` of k points. A point in no triangle gets NaN, or label 0."""

    weights: sparse.csr_array

    @classmethod
    def between(cls, sphere: Mesh, points: np.ndarray) -> "SphereResampler":
        """Locate (k, 3) `points` in a `sphere` about the origin, which may be only a part of one.

        Seen from the centre on the sides of a cube, the triangles keep their straight edges.
        """
        radii = np.linalg.norm(sphere.vertices, axis=1)
        side = np.abs(points).argmax(axis=1)
        weights = sparse.csr_array((len(points), sphere.vertex_count))
        for axis, sign in product(range(3), (1, -1)):
            facing = sign * sphere.vertices[:, axis] > _LEAST_HEIGHT * radii
            flat = Mesh(_on_side(sphere.vertices, axis, facing), sphere.faces)
            wanted = (side == axis) & (sign * points[:, axis] > 0)
            weights += interpolation_matrix(flat, _on_side(points, axis, wanted))
        return cls(weights)

    def labels(self, labels: np.ndarray) -> np.ndarray:
        """Return the label of each point's nearest corner."""
        return np.append(labels, labels.dtype.type(0))[self._nearest]

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return the value of each point's nearest corner."""
        return np.append(values, np.nan)[self._nearest]

    def linear(self, values: np.ndarray) -> np.ndarray:
        """Interpolate among the corners that have a value; NaN if the nearest has none."""
        known = np.isfinite(values)
        share = np.where(np.isfinite(self.nearest(values)), self.weights @ (1.0 * known), np.nan)
        return self.weights @ np.where(known, values, 0) / share

    def angles(self, angle_deg: np.ndarray) -> np.ndarray:
        """Interpolate on the circle, so that 179 and -179 degrees meet at 180."""
        sine, cosine = (self.linear(part(np.radians(angle_deg))) for part in (np.sin, np.cos))
        return wrap_deg(np.degrees(np.arctan2(sine, cosine)))

    @cached_property
    def _nearest(self) -> np.ndarray:
        """Each point's heaviest corner, or -1."""
        counts = np.diff(self.weights.indptr)
        order = np.lexsort((self.weights.data, np.repeat(np.arange(len(counts)), counts)))
        corners = np.append(self.weights.indices[order], -1)
        return corners[np.where(counts > 0, self.weights.indptr[1:] - 1, -1)]


def _on_side(points: np.ndarray, axis: int, kept: np.ndarray) -> np.ndarray:
    return np.delete(points, axis, axis=1) / np.where(kept, points[:, axis], np.nan)[:, None]
