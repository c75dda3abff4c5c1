"""Registration of an EPI image with the anatomy: mutual information, then the white surface."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.volume import Volume
from retinobids.volume.grids import canonical, smoothed, within
from retinobids.volume.intensity import signal_mask, without_shading
from retinobids.volume.registration.boundary import Boundary, BoundaryCost
from retinobids.volume.registration.mutual_information import MutualInformation
from retinobids.volume.registration.rigid import rms_distance_mm

# Boundary contrasts: wrong registrations reach 0.04, mirrored images 0.08, right ones 0.2 to 0.4.
LEAST_CONTRAST = 0.11
_CONVINCING_CONTRAST = 0.17
_SCALP_MM = 6.0
_MOST_DESCENTS = 4
# With a quarter as many, the result moves by a tenth of a millimetre with the choice of samples.
_FINAL_SAMPLES = 60_000
# Blur in mm and number of samples.
_LEVELS = ((4.0, 3000), (2.0, 6000), (1.0, 12_000))


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What EPI images are registered with, prepared once. `t1w` is thinned to about 2 mm."""

    boundary: Boundary
    t1w: Volume

    @classmethod
    def of(cls, t1w: Volume, cortices: Mapping[Hemi, Cortex]) -> "Anatomy":
        """Prepare a T1w image and its surfaces."""
        thinned = canonical(smoothed(t1w, 0.8, spacing_mm=2.0))
        return cls(Boundary.of(cortices), thinned)

    @cached_property
    def brain(self) -> Volume:
        """The T1w, roughly stripped of the scalp, whose outline a brain's would fit too well."""
        indices = self.t1w.to_voxel(self.boundary.white_mm[::10])
        voxels = tuple(np.rint(indices[within(indices, self.t1w.shape)]).astype(int).T)
        if not len(voxels[0]):
            return self.t1w
        steps = max(1, round(_SCALP_MM / self.t1w.voxel_size_mm.mean()))
        tissue = self.t1w.data > 0.55 * np.median(self.t1w.data[voxels])
        pieces, _ = ndimage.label(ndimage.binary_erosion(tissue, iterations=steps))
        hits = np.bincount(pieces[voxels], minlength=pieces.max() + 1)
        hits[0] = 0
        if not hits.any():
            return self.t1w
        mask = ndimage.binary_dilation((hits > 0.2 * hits.max())[pieces], iterations=steps + 2)
        return Volume(self.t1w.data * mask, self.t1w.affine)


@dataclass(frozen=True, eq=False)
class Coregistration:
    """Where the anatomy lies in an EPI image.

    Attributes
    ----------
    matrix
        (4, 4) from the T1w's mm to the image's.
    contrast
        See `BoundaryCost.contrast`. Below `LEAST_CONTRAST` nothing confirms the result.
    """

    matrix: np.ndarray
    contrast: float


def coregister(image: Volume, anatomy: Anatomy) -> Coregistration:
    """Register a mean EPI `image`, starting from its header and searching widely if that fails."""
    mask = ndimage.binary_dilation(signal_mask(image), iterations=2)
    flat = without_shading(image)
    levels = [
        MutualInformation(flat, mask, anatomy.t1w, sigma_mm=sigma_mm, samples=samples)
        for sigma_mm, samples in _LEVELS
    ]

    def descend(
        to_t1w: np.ndarray, scales: list[MutualInformation]
    ) -> tuple[Coregistration, float]:
        for level in scales:
            to_t1w, information = level.refine(to_t1w)
        return refine(image, anatomy.boundary, np.linalg.inv(to_t1w)), information

    found = [descend(np.eye(4), levels)]
    if found[0][0].contrast < _CONVINCING_CONTRAST:
        scout = MutualInformation(flat, mask, anatomy.brain, sigma_mm=4.0, samples=1500)
        for start in scout.search(_starts(scout.points_mm, anatomy.brain))[:_MOST_DESCENTS]:
            found.append(descend(start, levels[1:]))
            if found[-1][0].contrast >= _CONVINCING_CONTRAST:
                break
    best = max((result for result, _ in found), key=lambda result: result.contrast)
    if best.contrast < LEAST_CONTRAST:
        return max(found, key=lambda each: each[1])[0]
    return refine(image, anatomy.boundary, best.matrix, samples=_FINAL_SAMPLES)


def refine(
    image: Volume, boundary: Boundary, start: np.ndarray, *, samples: int = 20_000
) -> Coregistration:
    """Improve `start` by the white surface, or keep it if the image shows no such boundary."""
    cost = BoundaryCost(boundary, image, start, samples=samples)
    if not cost.usable:
        return Coregistration(start, 0.0)
    before = cost.contrast(start)
    sign = -1 if before < -LEAST_CONTRAST else 1  # Short repetition times brighten white matter.
    matrix = cost.refine(start, sign=sign)
    if rms_distance_mm(matrix, start, cost.points_mm) > image.voxel_size_mm.min() / 2:
        # The pairs were chosen in the wrong place.
        cost = BoundaryCost(boundary, image, matrix, samples=samples)
        matrix = cost.refine(matrix, sign=sign) if cost.usable else start
    after = sign * cost.contrast(matrix)
    if after < LEAST_CONTRAST:
        return Coregistration(start, min(sign * before, after))
    return Coregistration(matrix, after)


def _starts(points_mm: np.ndarray, brain: Volume) -> list[np.ndarray]:
    """Return maps to the T1w: the header's, and with the image on the brain's middle or back."""
    brain_mm = brain.to_world(np.argwhere(brain.data >= brain.data.mean()))
    back_mm = brain_mm[brain_mm[:, 1] <= np.percentile(brain_mm[:, 1], 25)]
    shifts = [np.zeros(3)]
    for target_mm in (brain_mm, back_mm):
        shift = target_mm.mean(axis=0) - points_mm.mean(axis=0)
        if min(np.linalg.norm(shift - other) for other in shifts) > 15:
            shifts.append(shift)
    return [from_matvec(np.eye(3), shift) for shift in shifts]


def in_t1w(image: Volume, matrix: np.ndarray) -> Volume:
    """Return `image` with its header moved to the T1w's frame; `matrix` is a `Coregistration`'s."""
    return Volume(image.data, np.linalg.inv(matrix) @ image.affine)


def header_error_mm(image: Volume, matrix: np.ndarray) -> float:
    """Return how far registration moved the centre of `image`."""
    centre_mm = image.to_world((np.array(image.shape) - 1) / 2)
    return float(np.linalg.norm(apply_affine(np.linalg.inv(matrix), centre_mm) - centre_mm))
