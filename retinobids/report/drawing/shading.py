"""The greys that show a surface's folds behind a map, and how far a map lets them through."""

import numpy as np

from retinobids.core.mesh import Mesh
from retinobids.surface.patch import neighbour_mean

SULCUS_GREY, GYRUS_GREY = 0.62, 0.80
FOLD_SCALE_MM = 4.0
MAX_ROUNDS = 40
# Shares of the areas' median weight at which a vertex starts to show, and shows fully. In the
# maps of NYU and Lyon, most cortex has about 0.05, and three quarters of the areas 0.4.
FADING = (0.15, 0.5)
# Without areas, the median of the best tenth of the patch stands in.
STRONG_PERCENTILE = 95


def fold_greys(mesh: Mesh) -> np.ndarray:
    """Return (n,) greys, dark where the mean curvature is that of a sulcus."""
    mean = neighbour_mean(mesh)
    rounds = np.ceil(FOLD_SCALE_MM**2 / 2 / max(mesh.vertex_areas.mean(), 1e-6))
    convexity = np.einsum("ij,ij->i", mesh.vertices - mean @ mesh.vertices, mesh.vertex_normals)
    for _ in range(int(min(rounds, MAX_ROUNDS))):
        convexity = mean @ convexity
    contrast = np.tanh(4 * convexity / max(np.median(np.abs(convexity)), 1e-9))
    return SULCUS_GREY + (GYRUS_GREY - SULCUS_GREY) * (1 + contrast) / 2


def weight_opacity(weight: np.ndarray, labels: np.ndarray, patch_indices: np.ndarray) -> np.ndarray:
    """Return (n,) opacities that fade the noise of maps that nobody thresholded."""
    in_areas = weight[(labels > 0) & (weight > 0)]
    strong = (
        np.median(in_areas)
        if in_areas.size
        else np.percentile(weight[patch_indices], STRONG_PERCENTILE)
    )
    return np.interp(weight / strong, FADING, (0, 1)) if strong > 0 else np.ones(len(weight))
