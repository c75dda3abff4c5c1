"""Whether surfaces fit a T1w, and moving them onto it if they were made from another scan."""

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.volume import Volume
from retinobids.volume.grids import smoothed, within
from retinobids.volume.registration.matching import MatchTarget, coarse_match

_SAMPLES = 10_000
# The share of the white surface at which a T1w is brighter inside. On a real head it is 0.999 in
# place, 0.9 when 2 mm off, and 0.6 when 5 mm off or under the surfaces of another brain.
GOOD_FIT = 0.9
NO_FIT = 0.7
_LEAST_VOXELS = 16


def boundary_probes(cortices: dict[Hemi, Cortex]) -> np.ndarray:
    """Return (2, n, 3) points: just inside the white surface, and at mid-thickness above them."""
    white = np.vstack([cortex.white.vertices for cortex in cortices.values()])
    across = np.vstack([cortex.pial_mm for cortex in cortices.values()]) - white
    thick = np.flatnonzero(np.linalg.norm(across, axis=1) > 1)
    chosen = thick[:: max(1, len(thick) // _SAMPLES)]
    return np.stack([white[chosen] - 0.4 * across[chosen], white[chosen] + 0.5 * across[chosen]])


def boundary_fit(image: Volume, probes_mm: np.ndarray) -> float:
    """Return the share of probes at which `image` is brighter inside; 0 if it misses them."""
    indices = image.to_voxel(probes_mm)
    indices = indices[:, within(indices[0], image.shape) & within(indices[1], image.shape)]
    inner, outer = (ndimage.map_coordinates(image.data, each.T, order=1) for each in indices)
    differ = ~np.isclose(inner, outer, rtol=1e-4)
    if differ.sum() < max(1, 0.05 * probes_mm.shape[1]):
        return 0.0
    return float(np.mean(inner[differ] > outer[differ]))


def register_to_t1w(orig: Volume, t1w: Volume, probes_mm: np.ndarray) -> np.ndarray | None:
    """Return the rigid map from `orig` to `t1w`, if it makes the surfaces fit `t1w`."""
    if orig.data.ndim != 3 or min(t1w.shape) < _LEAST_VOXELS or not np.ptp(t1w.data):
        return None
    if boundary_fit(orig, probes_mm) < GOOD_FIT:
        return None
    fixed, moving = (smoothed(image, 1.0, spacing_mm=2.0) for image in (orig, t1w))
    shift_mm = _centre_of_mass_mm(moving) - _centre_of_mass_mm(fixed)
    for start in (np.eye(4), from_matvec(np.eye(3), shift_mm)):
        matrix = coarse_match(fixed, moving, start)
        matrix, _ = MatchTarget(fixed).locate(moving, matrix, tolerance_mm=0.01)
        if boundary_fit(t1w, apply_affine(matrix, probes_mm)) >= GOOD_FIT:
            return matrix
    return None


def _centre_of_mass_mm(image: Volume) -> np.ndarray:
    return image.to_world(np.array(ndimage.center_of_mass(image.data > image.data.mean())))
