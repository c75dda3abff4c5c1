"""A coil's shading, which stays with the scanner while the head moves through it."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from nibabel.affines import apply_affine

from retinobids.core.volume import Volume
from retinobids.volume.grids import voxel_centres_mm
from retinobids.volume.intensity import signal_mask

_SAMPLES = 10_000
# Before the data are seen: the gain changes e-fold over about this distance, as a head coil's does,
# and noise that the whole brain shares differs by this share between two volumes.
_SCALE_MM, _SHARED_NOISE = 50.0, 0.02
# Larger changes are those of edges.
_MOST_CHANGE = 0.3


def coil_shading(mean: Volume, aligned: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the factor by which the scanner brightens each voxel of a run's `mean`.

    Its logarithm is quadratic in space. It is fitted to how the `aligned` volumes change as the
    head moves, and not to the mean, whose slow changes of brightness are partly the tissue's own.
    It is therefore flat in directions that the head never moved in, where it does no harm.
    `matrices` lead from the mean's mm to the scanner's.
    """
    voxels = np.argwhere(
        signal_mask(mean) & (aligned.min(axis=0) > mean.data / 2) & (mean.data > 0)
    )
    voxels = voxels[:: len(voxels) // _SAMPLES + 1]
    if not len(voxels) or len(matrices) < 2:
        return np.ones(mean.shape, np.float32)
    points_mm = mean.to_world(voxels)
    centre_mm = points_mm.mean(axis=0)
    # From one volume to the next, since slow drift and slow movement resemble each other.
    terms = np.diff([_terms(apply_affine(m, points_mm) - centre_mm) for m in matrices], axis=0)
    terms = terms.reshape(-1, terms.shape[2])
    changes = np.diff(np.log(aligned[(slice(None), *voxels.T)]), axis=0).ravel()
    prior = len(voxels) * _SHARED_NOISE**2 * np.eye(terms.shape[1])
    weights = np.linalg.solve(
        terms.T @ terms + prior, changes.clip(-_MOST_CHANGE, _MOST_CHANGE) @ terms
    )

    inside = _terms(points_mm - centre_mm) @ weights
    slabs = np.split(voxel_centres_mm(mean.shape, mean.affine), mean.shape[0])
    everywhere = np.clip(
        [_terms(slab - centre_mm) @ weights for slab in slabs], inside.min() - 1, inside.max() + 1
    )
    return np.exp(everywhere).reshape(mean.shape).astype(np.float32)


def _terms(offsets_mm: np.ndarray) -> np.ndarray:
    axes = list(offsets_mm.T / _SCALE_MM)
    return np.column_stack([*axes, *(a * b / 2 for a, b in combinations_with_replacement(axes, 2))])
