"""How a surface bends."""

import numpy as np

from retinobids.core.mesh import Mesh
from retinobids.surface.patch import neighbour_mean

# Enough to even out the noise of single triangles.
_ROUNDS = 3


def mean_curvature(mesh: Mesh) -> np.ndarray:
    """Return the (n,) mean curvature in 1/mm, positive in sulci as in FreeSurfer.

    Along an edge of length l that rises by h over the tangent plane, the curvature is 2 h / l².
    """
    mean, points = neighbour_mean(mesh), mesh.vertices - mesh.vertices.mean(axis=0)
    around, squares = mean @ points, np.sum(points**2, axis=1)
    rise_mm = np.sum((around - points) * mesh.vertex_normals, axis=1)
    length_mm2 = mean @ squares - 2 * np.sum(around * points, axis=1) + squares
    for _ in range(_ROUNDS):
        rise_mm, length_mm2 = mean @ rise_mm, mean @ length_mm2
    return 2 * rise_mm / np.maximum(length_mm2, 1e-9)
