"""The greys that show a surface's folds behind a map."""

import numpy as np

from retinobids.core.mesh import Mesh
from retinobids.surface.patch import neighbour_mean

SULCUS_GREY, GYRUS_GREY = 0.62, 0.80
FOLD_SCALE_MM = 4.0
MAX_ROUNDS = 40


def fold_greys(mesh: Mesh) -> np.ndarray:
    """Return (n,) greys, dark where the mean curvature is that of a sulcus."""
    mean = neighbour_mean(mesh)
    rounds = np.ceil(FOLD_SCALE_MM**2 / 2 / max(mesh.vertex_areas.mean(), 1e-6))
    convexity = np.einsum("ij,ij->i", mesh.vertices - mean @ mesh.vertices, mesh.vertex_normals)
    for _ in range(int(min(rounds, MAX_ROUNDS))):
        convexity = mean @ convexity
    contrast = np.tanh(4 * convexity / max(np.median(np.abs(convexity)), 1e-9))
    return SULCUS_GREY + (GYRUS_GREY - SULCUS_GREY) * (1 + contrast) / 2
