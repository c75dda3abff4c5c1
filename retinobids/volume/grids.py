"""Voxel grids: their order of storage, their extent, and smoothing on them."""

from dataclasses import dataclass

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from retinobids.core.volume import Volume
from retinobids.volume.splines import along_axes, without_denormals


@dataclass(frozen=True)
class Direction:
    """An axis of a stored image, and +1 towards higher indices or -1 towards lower."""

    axis: int
    sign: int

    @classmethod
    def parse(cls, code: object) -> "Direction":
        """Read BIDS's ``i``, ``j-`` and so on; raise ValueError for anything else."""
        if code not in ("i", "j", "k", "i-", "j-", "k-"):
            raise ValueError(f"{code!r} is not one of i, j, k, i-, j-, k-")
        return cls("ijk".index(str(code)[0]), -1 if str(code).endswith("-") else 1)

    def in_canonical(self, affine: np.ndarray) -> "Direction":
        """Return the same direction once `canonical` has reordered an image with `affine`."""
        axis, flip = orientations.io_orientation(affine)[self.axis]
        return Direction(int(axis), self.sign * int(flip))

    def step_mm(self, affine: np.ndarray) -> np.ndarray:
        """Return the (3,) step of one voxel in this direction."""
        return self.sign * affine[:3, self.axis]


def canonical(image: Volume) -> Volume:
    """Return a view whose axes are nearest to RAS, so that storage order changes no result."""
    order = orientations.io_orientation(image.affine)
    affine = image.affine @ orientations.inv_ornt_aff(order, image.shape)
    return Volume(orientations.apply_orientation(image.data, order), affine)


def as_stored(image: Volume, stored_affine: np.ndarray) -> Volume:
    """Undo `canonical` for an image that had `stored_affine`."""
    orders = map(orientations.io_orientation, (image.affine, stored_affine))
    data = orientations.apply_orientation(image.data, orientations.ornt_transform(*orders))
    return Volume(data, stored_affine)


def voxel_centres_mm(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Return the (voxels, 3) centres of a whole grid, in C order."""
    return apply_affine(affine, np.indices(shape).reshape(3, -1).T.astype(float))


def within(indices: np.ndarray, shape: tuple[int, ...], *, margin: float = 0.0) -> np.ndarray:
    """Return which (n, 3) `indices` lie at least `margin` voxels inside the outermost centres."""
    inside = (indices >= margin) & (indices <= np.array(shape) - 1 - margin)
    return inside[:, 0] & inside[:, 1] & inside[:, 2]


def smoothed(image: Volume, sigma_mm: float, *, spacing_mm: float = 0.0) -> Volume:
    """Return `image` under a Gaussian, keeping only as many voxels as `spacing_mm` needs."""
    matrices, thinning = [], np.eye(4)
    for axis, (size, voxel_mm) in enumerate(zip(image.shape, image.voxel_size_mm, strict=True)):
        stride = max(1, min(int(spacing_mm / voxel_mm + 0.25), size // 4))
        kernel = ndimage.gaussian_filter1d(
            np.eye(size), max(sigma_mm / voxel_mm, 0.01), axis=0, mode="nearest"
        )
        first = (size - 1) % stride // 2
        matrices.append(without_denormals(kernel[first::stride]))
        thinning[axis, axis], thinning[axis, 3] = stride, first
    return Volume(along_axes(image.data, matrices), image.affine @ thinning)


def smoothed_within(image: Volume, weight: np.ndarray, sigma_mm: float) -> np.ndarray:
    """Return the local mean of `image` under a Gaussian times `weight`; 0 far from any weight."""
    total = smoothed(Volume(image.data * weight, image.affine), sigma_mm).data
    return total / np.maximum(smoothed(Volume(weight, image.affine), sigma_mm).data, 1e-12)


def cropped_around(image: Volume, points_mm: np.ndarray, margin_mm: float) -> Volume:
    """Return the box of `image` that holds (n, 3) points and a margin around them."""
    indices, margin = image.to_voxel(points_mm), margin_mm / image.voxel_size_mm
    low = np.maximum(np.floor(indices.min(axis=0) - margin), 0).astype(int)
    high = np.ceil(indices.max(axis=0) + margin).astype(int) + 1
    data = image.data[tuple(map(slice, low, high))].copy()
    return Volume(data, image.affine @ from_matvec(np.eye(3), low))
