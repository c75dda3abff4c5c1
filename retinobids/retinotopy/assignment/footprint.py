"""How much each vertex's column of grey matter adds to each unit's signal."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse

from retinobids.core.series import Units, VertexUnits, VoxelUnits
from retinobids.retinotopy.assignment.region import Region

DEPTHS = (-1 / 3, 0.0, 1 / 3)
THINNEST_MM = 1.0
# The spread of BOLD beyond the sampling grid, as a standard deviation: about 2 mm at half height.
SPREAD_MM = 0.85
# About the cortex in one voxel: series on a finer mesh than this share their noise.
INDEPENDENT_MM2 = 6.0


def footprint(
    units: Units, region: Region, basis: sparse.csr_array, count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return what (count, functions) each of the (vertices, functions) `basis` adds to each unit.

    Also returns each unit's share, from 0 to 1, of an independent measurement.
    """
    if isinstance(units, VertexUnits):
        rows = region.gather(units.unit_of_vertex)
        used = np.flatnonzero(rows >= 0)
        areas = region.mesh.vertex_areas[used]
        total = np.bincount(rows[used], areas, count)
        entries = (areas / np.maximum(total[rows[used]], 1e-12), (rows[used], used))
        mean = sparse.csr_array(entries, shape=(count, region.mesh.vertex_count))
        return mean @ basis, np.minimum(total / INDEPENDENT_MM2, 1)

    # A margin of two voxels keeps every neighbour inside the grid.
    shape = np.array(units.shape) + 4
    columns = _grey_matter(units, region, shape) @ basis
    return _blur(units, shape) @ columns, np.ones(count)


def _grey_matter(units: VoxelUnits, region: Region, shape: np.ndarray) -> sparse.csr_array:
    """Return (grid, vertices): the share of each voxel that each column fills."""
    to_voxel = np.linalg.inv(units.affine)
    thickness_mm = np.maximum(np.linalg.norm(region.depth_mm, axis=1), THINNEST_MM)
    filled = region.mesh.vertex_areas * thickness_mm * abs(np.linalg.det(to_voxel)) / len(DEPTHS)
    corners = np.array(list(np.ndindex(2, 2, 2)))
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    voxels, shares = [], []
    for depth in DEPTHS:
        at = apply_affine(to_voxel, region.mesh.vertices + depth * region.depth_mm) + 2
        low = np.clip(np.floor(at), 0, shape - 2)
        x, y, z = (np.maximum(1 - np.abs(part[:, None] - [0, 1]), 0) for part in (at - low).T)
        share = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
        shares.append((share.reshape(-1, 8) * filled[:, None]).astype(np.float32))
        voxels.append(((low @ strides)[:, None] + corners @ strides).astype(np.int32))
    starts = np.arange(len(filled) + 1) * 8 * len(DEPTHS)
    entries = (np.hstack(shares).ravel(), np.hstack(voxels).ravel(), starts)
    matrix = sparse.csc_array(entries, shape=(shape.prod(), len(filled))).tocsr()
    matrix.sum_duplicates()
    return matrix


def _blur(units: VoxelUnits, shape: np.ndarray) -> sparse.csr_array:
    """Return (units, grid): three taps along each axis, with the variance of `SPREAD_MM`."""
    side = np.minimum((SPREAD_MM / np.linalg.norm(units.affine[:3, :3], axis=0)) ** 2 / 2, 1 / 3)
    steps = np.array(list(np.ndindex(3, 3, 3))) - 1
    taps = np.where(steps == 0, 1 - 2 * side, side).prod(axis=1).astype(np.float32)
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    voxels = ((units.indices + 2) @ strides)[:, None] + steps @ strides
    entries = (np.tile(taps, len(voxels)), voxels.ravel(), np.arange(len(voxels) + 1) * len(taps))
    return sparse.csr_array(entries, shape=(len(voxels), shape.prod()))
