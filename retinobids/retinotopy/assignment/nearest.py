"""Warnking et al.'s (2002) assignment: each voxel to its nearest vertex, then a Gaussian mean."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from retinobids.core.series import Units, VoxelUnits
from retinobids.retinotopy.assignment.region import Region
from retinobids.retinotopy.assignment.response import Response
from retinobids.surface.smoothing import gaussian_kernel


def nearest_kernel(
    units: Units, region: Region, count: int, *, sigma_mm: float, max_distance_mm: float
) -> sparse.csr_array:
    """Return (vertices, count): the geodesic Gaussian about each unit's vertex (equation 3)."""
    if isinstance(units, VoxelUnits):
        tree = cKDTree(region.mesh.vertices)
        gap_mm, vertices = tree.query(units.positions_mm, distance_upper_bound=max_distance_mm)
        rows = np.flatnonzero(np.isfinite(gap_mm))
        vertices = vertices[rows]
    else:
        rows = region.gather(units.unit_of_vertex)
        vertices = np.flatnonzero(rows >= 0)
        rows = rows[vertices]
    kernel = gaussian_kernel(region.graph, vertices, sigma_mm).tocoo()
    shape = (region.mesh.vertex_count, count)
    return sparse.csr_array((kernel.data, (kernel.col, rows[kernel.row])), shape=shape)


def assign_nearest(
    response: Response, kernel: sparse.csr_array, region: Region, *, min_snr: float
) -> Response:
    """Return the mean phase on the cortex, each unit weighted by its SNR squared (equation 2).

    Phases are averaged on the circle, so none needs unwrapping first.
    """
    weight = np.where(response.snr > min_snr, response.snr**2, 0)
    amplitude = np.maximum(np.abs(response.values), 1e-30)
    total = kernel @ (weight / amplitude)
    columns = kernel @ (response.columns() * (weight / amplitude)[:, None])
    columns /= np.maximum(total, 1e-30)[:, None]
    error = np.mean(np.abs(columns[:, -response.noise.shape[1] :]) ** 2, axis=1) / 2
    variance = np.where(total > 0, region.near.mean(error, total > 0), np.inf)
    return response.from_columns(columns, variance)
