"""Registered spheres: flat projection of a part, and values carried from one mesh to another."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from retinobids.core.compiled import compiled
from retinobids.core.mesh import Mesh

# Further from the origin, longitude and latitude near their seam and poles.
_REACH_RAD = 1.55


@dataclass(frozen=True, eq=False)
class SphereProjection:
    """Longitude and latitude about a point of a sphere, followed by a linear map.

    Attributes
    ----------
    frame
        (3, 3) unit rows: the origin, east and north. A left-handed frame mirrors the map.
    linear
        (2, 2) applied to (longitude, latitude) in radians.
    """

    frame: np.ndarray
    linear: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 2) images of (n, 3) points, at any radius; NaN on the far side."""
        out, east, north = self.frame @ points.T
        angles = np.column_stack([np.arctan2(east, out), np.arctan2(north, np.hypot(out, east))])
        near = (np.abs(angles[:, 0]) < 1.5 * _REACH_RAD) & (np.abs(angles[:, 1]) < 0.9 * _REACH_RAD)
        return np.where(near[:, None], angles @ self.linear.T, np.nan)


def interpolation_matrix(flat: Mesh, points: np.ndarray) -> sparse.csr_array:
    """Return the (k, n) barycentric weights of (k, 2) `points` in a flat mesh.

    The row of a point in no triangle is empty. Vertices and points may be NaN, and triangles may
    wind either way or overlap, as they do here and there on registered spheres.
    """
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    shape = (len(points), flat.vertex_count)
    if not len(finite):
        return sparse.csr_array(shape)
    lowest = points[finite].min(axis=0)
    cells = int(np.sqrt(len(finite))) + 1
    scale = (cells - 0.5) / max(np.ptp(points[finite], axis=0).max(), 1e-6)
    cell = ((points[finite] - lowest) * scale).astype(np.int64) @ np.array([cells, 1])
    order = finite[np.argsort(cell, kind="stable")]
    starts = np.r_[0, np.cumsum(np.bincount(cell, minlength=cells**2))]
    face_of, weights = np.full(len(order), -1), np.zeros((len(order), 3))
    faces = flat.faces[np.isfinite(flat.vertices).all(axis=1)[flat.faces].all(axis=1)]
    in_cells = ((values - lowest) * scale for values in (flat.vertices, points[order]))
    _locate(next(in_cells), faces, next(in_cells), starts, cells, face_of, weights)
    found = face_of >= 0
    weights = np.maximum(weights[found], 0)
    weights /= weights.sum(axis=1, keepdims=True)
    indices = (np.repeat(order[found], 3), faces[face_of[found]].ravel())
    return sparse.csr_array((weights.ravel(), indices), shape=shape)


def interpolate(weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Return (n, d) `values` through an interpolation matrix, with NaN for its empty rows."""
    return np.where(np.diff(weights.indptr)[:, None] > 0, weights @ values, np.nan)


@compiled
def _locate(
    vertices: np.ndarray,
    faces: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    cells: int,
    face_of: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Try each face on the points, sorted by grid cell, that lie in its bounding box."""
    slack = 1e-4  # Spheres are stored in single precision, so a point may just miss the rim.
    for face in range(len(faces)):
        ax, ay = vertices[faces[face, 0], 0], vertices[faces[face, 0], 1]
        bx, by = vertices[faces[face, 1], 0], vertices[faces[face, 1], 1]
        cx, cy = vertices[faces[face, 2], 0], vertices[faces[face, 2], 1]
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        low = max(int(min(ay, by, cy) - slack), 0)
        high = min(int(max(ay, by, cy) + slack), cells - 1)
        left = max(int(min(ax, bx, cx) - slack), 0)
        right = min(int(max(ax, bx, cx) + slack), cells - 1)
        if area == 0 or low > high:
            continue
        for column in range(left, right + 1):
            for point in range(starts[column * cells + low], starts[column * cells + high + 1]):
                x, y = points[point, 0] - ax, points[point, 1] - ay
                second = (x * (cy - ay) - y * (cx - ax)) / area
                third = ((bx - ax) * y - (by - ay) * x) / area
                if min(second, third, 1 - second - third) >= -slack:
                    face_of[point] = face
                    weights[point, 0] = 1 - second - third
                    weights[point, 1] = second
                    weights[point, 2] = third
