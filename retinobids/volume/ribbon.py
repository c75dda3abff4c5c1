"""Vertex values, painted into the grey matter of a voxel grid."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial import cKDTree

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.volume import Volume

DEPTHS = (1 / 6, 1 / 2, 5 / 6)


@dataclass(frozen=True, eq=False)
class Ribbon:
    """Voxels between the white and pial surfaces, each with the vertex whose column holds it.

    Attributes
    ----------
    voxels, vertices
        (k, 3) indices, and (k,) indices into the hemispheres' vertices laid end to end.
    """

    grid: Volume
    hemis: tuple[Hemi, ...]
    voxels: np.ndarray
    vertices: np.ndarray

    def paint(self, values: Mapping[Hemi, np.ndarray], outside: np.generic) -> Volume:
        """Return a volume of the type of `outside`. No values are mixed, so angles stay right."""
        data = np.full(self.grid.shape, outside, order="F")
        data[tuple(self.voxels.T)] = np.concatenate([values[h] for h in self.hemis])[self.vertices]
        return Volume(data, self.grid.affine)


def find_ribbon(
    grid: Volume, cortices: Mapping[Hemi, Cortex], wanted: Mapping[Hemi, np.ndarray]
) -> Ribbon:
    """Return the ribbon of the vertices marked in `wanted`."""
    white = np.vstack([cortex.white.vertices for cortex in cortices.values()])
    column = np.vstack([cortex.pial_mm for cortex in cortices.values()]) - white
    meshes = [cortex.midthickness for cortex in cortices.values()]
    chosen = np.concatenate([wanted[hemi] for hemi in cortices])
    if not chosen.any():
        return Ribbon(grid, tuple(cortices), np.zeros((0, 3), int), np.zeros(0, int))
    middle, normal = white + column / 2, np.vstack([mesh.vertex_normals for mesh in meshes])
    half_mm = np.maximum(np.abs(np.sum(column * normal, axis=1)), grid.voxel_size_mm.min()) / 2
    width_mm = 1.5 * np.sqrt(np.concatenate([mesh.vertex_areas for mesh in meshes]))

    reach_mm = np.percentile(np.hypot(half_mm, width_mm / 2)[chosen], 95)
    voxels = _voxels_near(grid, middle[chosen], reach_mm)
    points = grid.to_world(voxels)
    # Unwanted vertices compete too, or a map would spill onto the opposite bank.
    low, high = middle[chosen].min(axis=0) - 2 * reach_mm, middle[chosen].max(axis=0) + 2 * reach_mm
    rivals = np.flatnonzero(((middle > low) & (middle < high)).all(axis=1))
    samples = np.vstack([white[rivals] + depth * column[rivals] for depth in DEPTHS])
    gap_mm, nearest = cKDTree(samples, balanced_tree=False).query(points)
    vertices = rivals[nearest % len(rivals)]
    height_mm = np.sum((points - middle[vertices]) * normal[vertices], axis=1)
    inside = chosen[vertices] & (np.abs(height_mm) <= half_mm[vertices])
    inside &= gap_mm <= np.hypot(half_mm, width_mm)[vertices]
    return Ribbon(grid, tuple(cortices), voxels[inside], vertices[inside])


def grid_around(cortices: Mapping[Hemi, Cortex]) -> Volume:
    """Return an empty grid of 1 mm voxels that holds the surfaces, for use without a T1w."""
    points = np.vstack([cortex.pial_mm for cortex in cortices.values()])
    low = np.floor(points.min(axis=0)) - 2
    shape = (np.ceil(points.max(axis=0)) + 3 - low).astype(int)
    return Volume(np.zeros(shape, np.uint8), from_matvec(np.eye(3), low))


def _voxels_near(grid: Volume, points_mm: np.ndarray, reach_mm: float) -> np.ndarray:
    steps = int(np.ceil(reach_mm / grid.voxel_size_mm.min()))
    seeds = np.round(grid.to_voxel(points_mm)).astype(int)
    origin = seeds.min(axis=0) - steps
    box = np.zeros(seeds.max(axis=0) + steps + 1 - origin, bool)
    box[tuple((seeds - origin).T)] = True
    voxels = np.argwhere(ndimage.maximum_filter(box, 2 * steps + 1)) + origin
    return voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)]
