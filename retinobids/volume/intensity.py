"""Where an image has signal, and the image without its coil's shading."""

import numpy as np
from scipy import ndimage

from retinobids.core.volume import Volume
from retinobids.volume.grids import smoothed, smoothed_within

# Shading varies over centimetres, and tissue over millimetres.
_SHADING_SIGMA_MM = 10.0
# This share of the signal lies two voxels deep: 0.57 to 0.89 in seven measured images, and 0.03 to
# 0.15 in maps of one run's statistics.
_LEAST_CORE_SHARE = 0.35


def signal_mask(image: Volume, *, share: float = 0.2) -> np.ndarray:
    """Return the largest body of voxels above `share` of the bright level, with its holes."""
    level = smoothed(image, 1.0).data
    pieces, _ = ndimage.label(level > share * np.percentile(level, 99))
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    return ndimage.binary_fill_holes((sizes > 0.25 * sizes.max())[pieces])


def shows_head(image: Volume) -> bool:
    """Return whether `image` holds one solid, bright body, as no map of statistics does."""
    if np.ptp(image.data) == 0 or image.data.mean() <= np.abs(image.data).mean() / 2:
        return False
    mask = signal_mask(image)
    core = ndimage.binary_erosion(mask, iterations=2, border_value=1)
    return bool(core.sum() > _LEAST_CORE_SHARE * mask.sum())


def without_shading(image: Volume) -> Volume:
    """Return `image` divided by its local level, so that tissue lies near 1 everywhere."""
    mask = signal_mask(image)
    if not mask.any():
        return image
    level = smoothed_within(image, mask.astype(np.float32), _SHADING_SIGMA_MM)
    floor = 0.3 * np.median(image.data[mask])
    return Volume((image.data / np.maximum(level, floor)).astype(np.float32), image.affine)
