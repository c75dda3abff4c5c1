"""Finer meshes of the same shape."""

import numpy as np

from retinobids.core.cortex import Cortex
from retinobids.core.mesh import Mesh


def subdivide_cortex(cortex: Cortex) -> Cortex:
    """Split each triangle in four at its edges' midpoints. The old vertices keep their indices."""
    faces = cortex.white.faces
    sides = np.sort(np.stack([faces, faces[:, [1, 2, 0]]], axis=-1), axis=-1).astype(np.int64)
    count = cortex.white.vertex_count
    keys, edge_of_side = np.unique(sides[..., 0] * count + sides[..., 1], return_inverse=True)
    start, end = np.divmod(keys, count)
    middles = edge_of_side.reshape(faces.shape) + count
    corners = np.stack([faces, middles, middles[:, [2, 0, 1]]], axis=-1).reshape(-1, 3)

    def refine(points: np.ndarray) -> np.ndarray:
        return np.vstack([points, (points[start] + points[end]) / 2])

    def refine_sphere(points: np.ndarray | None) -> np.ndarray | None:
        if points is None:
            return None
        radius = refine(np.linalg.norm(points, axis=1, keepdims=True))
        fine = refine(points)
        return fine * radius / np.linalg.norm(fine, axis=1, keepdims=True)

    return Cortex(
        cortex.hemi,
        Mesh(refine(cortex.white.vertices), np.vstack([corners, middles])),
        refine(cortex.pial_mm),
        refine_sphere(cortex.sphere),
        refine_sphere(cortex.sphere_sym),
    )
