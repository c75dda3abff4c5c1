"""Each hemisphere's white matter, without cerebellum, dura or scalp, and with ventricles filled."""

import numpy as np
from scipy import ndimage

from retinobids.core.cortex import Hemi
from retinobids.volume.segmentation.tissues import FLUID, GREY, WHITE

# The warped template may be this far out before it costs any cortex.
CEREBRUM_MARGIN_MM = 5.0
# An occipital pole may cross the midline, so seeds keep this far from it.
SEED_FROM_MIDLINE_MM = 14.0
OWNERS: dict[Hemi, int] = {"L": 1, "R": 2}
FOREIGN = 3


def whiteness(levels: np.ndarray, white_fraction: float, voxel_size_mm: float) -> np.ndarray:
    """Return an image that is positive in white matter, and larger where that is more certain.

    Blades thinner than the scan's resolution never reach white matter's intensity, and narrow
    sulci never fall to grey matter's. Sharpening restores both.
    """
    clipped = np.clip(levels, GREY - 0.2, WHITE + 0.2)
    sharpened = 2 * clipped - ndimage.gaussian_filter(clipped, 1.0 / voxel_size_mm)
    # Fat and vessels are brighter than any white matter.
    sharpened[levels > WHITE + 1.5] = GREY
    return sharpened - (GREY + white_fraction)


def fill_ventricles(
    score: np.ndarray, levels: np.ndarray, may_be_ventricle: np.ndarray, voxel_size_mm: float
) -> np.ndarray:
    """Return `score` with the fluid that is lined by white matter made white.

    Cortex always lies between a sulcus's fluid and white matter; a ventricle has no such lining.
    """
    pools, count = ndimage.label((levels < (FLUID + GREY) / 2) & may_be_ventricle)
    reach = 2 * round(1.6 / voxel_size_mm) + 1
    around = ndimage.maximum_filter(pools, reach)
    shell = (around > 0) & ~ndimage.binary_dilation(pools > 0)
    size, white = (
        np.bincount(around[part], minlength=count + 1) for part in (shell, shell & (score > 0))
    )
    is_ventricle = white > 0.4 * size
    ventricles = ndimage.binary_dilation(is_ventricle[pools], iterations=reach // 2)
    return np.where(ventricles, np.float32(1), score)


def split_hemispheres(
    score: np.ndarray,
    white_prior: np.ndarray,
    outside_cerebrum_mm: np.ndarray,
    rightwards_mm: np.ndarray,
    behind_cut: np.ndarray,
) -> dict[Hemi, np.ndarray]:
    """Return the white voxels that are joined to each hemisphere's core.

    Floods from the two cores and from everything that is not cerebrum run through the brightest
    voxels first, so a false bridge is parted at its darkest point.
    """
    from skimage.segmentation import watershed

    white = (score > 0) & behind_cut
    core = ndimage.binary_erosion(white) & (white_prior > 0.8)
    markers = np.zeros(score.shape, np.int32)
    markers[core & (rightwards_mm < -SEED_FROM_MIDLINE_MM)] = OWNERS["L"]
    markers[core & (rightwards_mm > SEED_FROM_MIDLINE_MM)] = OWNERS["R"]
    markers[outside_cerebrum_mm > CEREBRUM_MARGIN_MM] = FOREIGN
    owners = watershed(-score, markers, mask=white, connectivity=2)
    return {hemi: owners == owner for hemi, owner in OWNERS.items()}
