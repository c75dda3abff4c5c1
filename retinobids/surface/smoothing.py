"""Gaussian weights along a surface."""

import numpy as np
from scipy import sparse

from retinobids.surface.geodesics import geodesic_neighbours, spread_vertices

# Warnking et al. (2002) cut their kernel here.
CUTOFF_SIGMAS = 2.5


def gaussian_kernel(
    graph: sparse.csr_array, sources: np.ndarray, sigma_mm: float
) -> sparse.csr_array:
    """Return (sources, n) geodesic Gaussians with a peak of 1, on a `distance_graph`."""
    kernel = geodesic_neighbours(graph, sources, CUTOFF_SIGMAS * sigma_mm)
    kernel.data = np.exp(-0.5 * (kernel.data / sigma_mm) ** 2)
    return kernel


class Smoother:
    """Weighted local means with a geodesic Gaussian of width `sigma_mm`.

    Values are gathered at sparse nodes and spread back, so the cost does not grow with the width.
    """

    def __init__(self, graph: sparse.csr_array, sigma_mm: float) -> None:
        each_way_mm = sigma_mm / np.sqrt(2)
        self._kernel = gaussian_kernel(graph, spread_vertices(graph, each_way_mm), each_way_mm)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the kernel-weighted sums of (n,) or (n, k) values, real or complex."""
        return self._kernel.T @ (self._kernel @ values)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the local mean of (n,) values, skipping NaN; NaN where nothing is in reach."""
        known = np.isfinite(values) & (weights > 0)
        weights = np.where(known, weights, 0.0)
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.total(np.where(known, values, 0) * weights) / self.total(weights)
