"""The voxels that can tell something about the cortex."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial import KDTree

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.series import VoxelUnits
from retinobids.core.volume import Volume
from retinobids.volume.grids import within
from retinobids.volume.settings import AlignmentSettings


def cortex_voxels(
    shape: tuple[int, int, int],
    affine: np.ndarray,
    cortices: Mapping[Hemi, Cortex],
    settings: AlignmentSettings,
) -> VoxelUnits:
    """Return the voxels of a grid that lie near mid-thickness; none if it misses the cortex.

    `affine` goes from voxel indices to the T1w's scanner RAS.
    """
    voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)
    reach_mm = max(settings.cortex_reach_mm, settings.cortex_reach_voxels * voxel_mm.mean())
    vertices = np.vstack([cortex.midthickness.vertices for cortex in cortices.values()])
    at, reach = apply_affine(np.linalg.inv(affine), vertices), reach_mm / voxel_mm.min()
    near = within(at, shape, margin=-reach)
    if not near.any():
        return VoxelUnits(shape, affine, np.empty((0, 3), int))
    low = np.maximum(np.floor(at[near].min(axis=0) - reach), 0).astype(int)
    high = np.minimum(np.ceil(at[near].max(axis=0) + reach) + 1, shape).astype(int)
    indices = np.indices(high - low).reshape(3, -1).T + low
    tree = KDTree(vertices[near], balanced_tree=False, compact_nodes=False)
    distance_mm, _ = tree.query(apply_affine(affine, indices), distance_upper_bound=reach_mm)
    return VoxelUnits(shape, affine, indices[np.isfinite(distance_mm)])


def covering_grid(
    images: Sequence[Volume], cortices: Mapping[Hemi, Cortex]
) -> tuple[tuple[int, int, int], np.ndarray]:
    """Return the first image's shape and affine, grown to hold the cortex that any image shows.

    The images lie in the T1w's frame.
    """
    grid = images[0]
    low, high = np.zeros(3), np.array(grid.shape) - 1.0
    for image, cortex in product(images[1:], cortices.values()):
        vertices = cortex.midthickness.vertices
        at = grid.to_voxel(vertices[within(image.to_voxel(vertices), image.shape)])
        low, high = np.vstack([low, at]).min(axis=0), np.vstack([high, at]).max(axis=0)
    i, j, k = (np.rint(high) - np.rint(low) + 1).astype(int).tolist()
    return (i, j, k), grid.affine @ from_matvec(np.eye(3), np.rint(low))
