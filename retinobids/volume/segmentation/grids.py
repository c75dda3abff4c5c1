"""Regular grids, and the few filters that every step of the segmentation shares."""

import numpy as np
from scipy import ndimage

from retinobids.core.volume import Volume


def box_grid(low_mm: np.ndarray, high_mm: np.ndarray, voxel_size_mm: float) -> Volume:
    """Return an empty volume whose axes are those of the frame, from `low_mm` to `high_mm`."""
    affine = np.diag([voxel_size_mm, voxel_size_mm, voxel_size_mm, 1.0])
    affine[:3, 3] = low_mm
    shape = np.ceil((high_mm - low_mm) / voxel_size_mm).astype(int) + 1
    return Volume(np.zeros(shape, np.float32), affine)


def resampled(volume: Volume, grid: Volume, *, order: int = 1) -> Volume:
    """Return `volume` on the voxels of `grid`, and zero where it has none."""
    data = ndimage.affine_transform(
        volume.data,
        np.linalg.inv(volume.affine) @ grid.affine,
        output_shape=grid.shape,
        output=np.float32,
        order=order,
    )
    return Volume(data, grid.affine)


def unit_range(volume: Volume) -> Volume:
    """Return `volume` with its background at about 0 and its bright tissue at about 1."""
    low, high = np.percentile(volume.data[::3, ::3, ::3], [5, 99.5])
    if not high > low:
        low, high = volume.data.min(), volume.data.max()
    # The cap keeps a few wild voxels from spreading through the filters.
    data = (volume.data.astype(np.float32) - np.float32(low)) / np.float32(high - low)
    return Volume(np.clip(data, 0, 3, out=data), volume.affine)


def coarsened(volume: Volume, voxel_size_mm: float) -> Volume:
    """Return `volume` blurred against aliasing, with voxels of about `voxel_size_mm`."""
    data = volume.data.astype(np.float32, copy=False)
    steps = np.maximum(np.round(voxel_size_mm / volume.voxel_size_mm), 1).astype(int)
    for axis, step in enumerate(steps):
        if step > 1:
            data = ndimage.gaussian_filter1d(data, 0.45 * step, axis, truncate=3)
            data = data.take(np.arange(0, data.shape[axis], step), axis)
    return Volume(data, volume.affine @ np.diag([*steps, 1]))


def enlarged(data: np.ndarray, shape: tuple[int, ...], step: int) -> np.ndarray:
    """Fill in between every `step`-th voxel by linear interpolation, one axis at a time."""
    for axis, size in enumerate(shape):
        lower, remainder = np.divmod(np.arange(size), step)
        share = np.expand_dims(remainder / step, [a for a in range(3) if a != axis])
        below, above = (data.take(lower + offset, axis, mode="clip") for offset in (0, 1))
        data = below + (above - below) * share.astype(np.float32)
    return data


def local_mean(values: np.ndarray, weights: np.ndarray, sigma_voxels: float) -> np.ndarray:
    """Return the weighted Gaussian mean around each voxel; far from any weight, the overall one."""
    weights = weights.astype(np.float32)
    weighted = values * weights
    overall = weighted.sum() / max(float(weights.sum()), 1e-12)
    total, weight = (
        ndimage.gaussian_filter(array, sigma_voxels, mode="constant", truncate=3)
        for array in (weighted, weights)
    )
    return (total + 1e-4 * overall) / (weight + 1e-4)
