"""Regular grids, and the few filters that every step of the segmentation shares."""

import numpy as np
from scipy import ndimage

from retinobids.core.compiled import compiled
from retinobids.core.volume import Volume

# Dura, marrow and the fat that skull stripping leaves are thinner than this, and a gyrus with its
# cortex is thicker. Chosen between 3 and 4 mm on S1, Lyon and York, with and without rims.
SHEET_MM = 4.0
# Values that wrapped lie within this share of the range's top; York's reach down to 0.18.
WRAPPED_SHARE = 0.25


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
    data = volume.data.astype(np.float32)
    _blank_wrapped(data)
    low, high = np.percentile(data[::3, ::3, ::3], [5, 99.5])
    if not high > low:
        low, high = volume.data.min(), volume.data.max()
    data -= np.float32(low)
    data /= np.float32(high - low)
    # The cap keeps a few wild voxels from spreading through the filters.
    return Volume(np.clip(data, 0, 3, out=data), volume.affine)


def _blank_wrapped(data: np.ndarray) -> None:
    """Blank, in place, negative values that were stored as unsigned and so became the brightest.

    What is truly bright fades into its surroundings, but these border on the darkest voxels.
    """
    low, high = float(data.min()), float(data.max())
    margin = WRAPPED_SHARE * (high - low)
    rows = data[:, ::3, ::3]
    top = rows > high - margin
    beside = np.r_[rows[1:][top[:-1] & ~top[1:]], rows[:-1][top[1:] & ~top[:-1]]]
    are_few = top.sum() < 0.5 * (rows > low).sum()
    if are_few and beside.size and np.percentile(beside, 75) < low + margin:
        data[data > high - margin] = low


def without_sheets(volume: Volume) -> Volume:
    """Return `volume` with all that is bright and thin darkened to the level beside it.

    The template would stretch to a bright rim around the brain, as if that were its white matter.
    """
    widths = np.maximum(np.round(SHEET_MM / volume.voxel_size_mm), 1).astype(int)
    return Volume(ndimage.grey_opening(volume.data, tuple(widths)), volume.affine)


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


def dilated(mask: np.ndarray, steps: int = 1, through: np.ndarray | None = None) -> np.ndarray:
    """Return `mask` grown across its voxels' faces, and only into `through` if that is given.

    Shifted slices are several times faster than scipy's general `binary_dilation`.
    """
    for _ in range(steps):
        grown = mask.copy()
        for axis in range(3):
            source, target = np.moveaxis(mask, axis, 0), np.moveaxis(grown, axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
        mask = grown if through is None else mask | (grown & through)
    return mask


@compiled
def interpolated(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Return `image` at (n, 3) fractional indices, linearly, and constant beyond its edges.

    This is five times faster than `map_coordinates`, which took most of the time of fitting.
    """
    values = np.empty(len(voxels))
    for point in range(len(voxels)):
        i, u = _cell(voxels[point, 0], image.shape[0])
        j, v = _cell(voxels[point, 1], image.shape[1])
        k, w = _cell(voxels[point, 2], image.shape[2])
        value = 0.0
        for a, along_i in ((i, 1 - u), (i + 1, u)):
            for b, along_j in ((j, 1 - v), (j + 1, v)):
                value += along_i * along_j * ((1 - w) * image[a, b, k] + w * image[a, b, k + 1])
        values[point] = value
    return values


@compiled
def _cell(index: float, size: int) -> tuple[int, float]:
    """Return the lower of the two voxels around `index`, and the share of the upper one."""
    inside = min(index, size - 1.0) if index > 0 else 0.0
    lower = min(int(inside), size - 2)
    return lower, inside - lower
