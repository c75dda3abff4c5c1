"""Bias-field correction and tissue classes, as one image in which each tissue has a fixed level."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from retinobids.volume.segmentation.bias import estimate_bias
from retinobids.volume.segmentation.grids import dilated, enlarged, local_mean
from retinobids.volume.segmentation.rims import rim_seeds, whole_rim

FLUID, GREY, WHITE = 0.0, 1.0, 2.0
"""The tissues' levels. A mixture of two neighbours lies between them, in proportion."""

FIELD_VOXEL_SIZE_MM = 2.4
WHITE_SIGMA_MM = 7.0
# The striate cortex is richer in myelin, and so much brighter, than the cortex around it.
CONTRAST_SIGMA_MM = 8.0


@dataclass(frozen=True, eq=False)
class Tissues:
    """An image of tissue levels, and what was measured on the way to it.

    Attributes
    ----------
    contrast
        The step from grey to white matter, as a fraction of white matter's intensity.
    noise
        The noise's standard deviation in white matter, in the same unit.
    bias
        The range of white matter's intensity (2nd to 98th percentile) over its median.
    """

    levels: np.ndarray
    contrast: float
    noise: float
    bias: float


def classify_tissues(
    image: np.ndarray, grey_prior: np.ndarray, white_prior: np.ndarray, voxel_size_mm: float
) -> Tissues:
    """Estimate the local intensity of white and grey matter, and rescale `image` between them.

    The priors, zero outside the cerebrum, give the first estimate. After that, white matter is
    measured away from its boundary and grey matter in a ribbon just outside it, so that neither
    partial volumes nor dura pull the levels. A bright rim around the brain counts as neither.
    """
    step = round(FIELD_VOXEL_SIZE_MM / voxel_size_mm)

    def field(values: np.ndarray, weights: np.ndarray, sigma_mm: float) -> np.ndarray:
        share = _box_means(weights, step, step)
        means = _box_means(values * weights, step, step) / np.maximum(share, 1e-6)
        smooth = local_mean(means, share, sigma_mm / (step * voxel_size_mm))
        return np.maximum(enlarged(smooth, image.shape, step), 1e-6)

    cerebrum = grey_prior + white_prior > 0.5
    deep = white_prior > 0.8
    bias = estimate_bias(image, grey_prior, white_prior, step)
    image = image / bias
    noise = _noise(image, deep & (image > 0.8), voxel_size_mm)
    image = _denoised(image, noise)

    white = np.ones_like(image)
    grey_ratio = np.median(image[grey_prior > 0.6])
    for _ in range(4):
        relative = image / white
        bright = relative > (1 + grey_ratio) / 2
        seeds = rim_seeds(bright, relative < grey_ratio / 2, white_prior, voxel_size_mm)
        rim = whole_rim(seeds, bright, voxel_size_mm)
        is_white = cerebrum & bright & ~rim & (relative < 1.3)
        core = ~dilated(~is_white) & (relative > (3 + grey_ratio) / 4)
        white = white * field(relative, core, WHITE_SIGMA_MM)
        near = dilated(is_white)
        ribbon = dilated(near, max(round(0.8 / voxel_size_mm), 1))
        ribbon &= ~near & ~rim & cerebrum & (relative < 1)
        ribbon &= ~dilated(relative < grey_ratio - (1 - grey_ratio) / 2)
        grey_ratio = field(image / white, ribbon, CONTRAST_SIGMA_MM)
    if not (core.any() and ribbon.any()):
        return Tissues(np.zeros_like(image), 0.0, noise, 0.0)

    relative = image / white
    grey = float(np.median(grey_ratio[ribbon]))
    # Fluid is seldom pure in a sulcus, so its level is the darkest that is common there.
    fluid = min(float(np.percentile(relative[cerebrum], 1)), 0.5 * grey)
    levels = np.where(
        relative > grey_ratio,
        GREY + (relative - grey_ratio) / np.maximum(1 - grey_ratio, 1e-3),
        (relative - fluid) / np.maximum(grey_ratio - fluid, 1e-3),
    )
    low, middle, high = np.percentile((bias * white)[core], [2, 50, 98])
    return Tissues(levels.astype(np.float32), 1 - grey, noise, float((high - low) / middle))


def _box_means(values: np.ndarray, width: int, step: int) -> np.ndarray:
    """Return the mean of a cube of `width` voxels around every `step`-th voxel."""
    shape = values.shape
    margins = (width // 2, (width - 1) // 2)
    values = np.pad(values.astype(np.float32, copy=False), margins, "symmetric")
    for axis, size in enumerate(shape):
        before = (slice(None),) * axis
        parts = (values[(*before, slice(start, start + size, step))] for start in range(width))
        values = reduce(np.add, parts)
    return values / width**3


def _noise(image: np.ndarray, inside: np.ndarray, voxel_size_mm: float) -> float:
    """Estimate the noise from differences 2 mm apart, which interpolation has not correlated."""
    gap = round(2 / voxel_size_mm)
    differences = (image[gap:] - image[:-gap])[inside[gap:] & inside[:-gap]]
    return float(1.4826 * np.median(np.abs(differences)) / np.sqrt(2)) if differences.size else 0.0


def _denoised(image: np.ndarray, noise: float) -> np.ndarray:
    """Non-local means over the nearest voxels, which keeps thin blades that a blur would lose."""
    if noise < 0.005:
        return image
    total, weight = image.copy(), np.ones_like(image)
    directions = [
        offset for offset in np.argwhere(np.ones((3, 3, 3))) - 1 if tuple(offset) > (0, 0, 0)
    ]
    for offset in [*directions, *(2 * np.eye(3, dtype=int))]:
        here = tuple(slice(max(-shift, 0), -shift if shift > 0 else None) for shift in offset)
        there = tuple(slice(max(shift, 0), shift if shift < 0 else None) for shift in offset)
        mismatch = _box_means((image[here] - image[there]) ** 2, 3, 1)
        likeness = np.exp(-np.maximum(mismatch / np.float32(2 * noise**2) - 0.5, 0))
        for target, source in ((here, there), (there, here)):
            total[target] += likeness * image[source]
            weight[target] += likeness
    return total / weight
