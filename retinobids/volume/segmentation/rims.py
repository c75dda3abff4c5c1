"""Tell white matter from dura, marrow and fat, which can be as bright but lie under no cortex."""

import numpy as np
from scipy import ndimage

from retinobids.volume.segmentation.grids import dilated

# A bright voxel this close to fluid or bone is bare: even V1's cortex is about as thick.
BARE_MM = 1.6
# The bright part of York's rim is up to about this thick.
RIM_THICKNESS_MM = 3.2
# Gyri that a tight mask or a cut has laid bare are this close to covered white matter. At 8 mm, S1
# with its pole cut off lost gyri, which hid the cut from the checks.
BARE_GYRUS_MM = 16.0


def rim_seeds(
    bright: np.ndarray, dark: np.ndarray, white_prior: np.ndarray, voxel_size_mm: float
) -> np.ndarray:
    """Return `bright` voxels that surely belong to a rim around the brain.

    They border on `dark` ones, and no short path through bright voxels joins them to the white
    matter that cortex covers. That holds even where the rim touches a gyrus here and there.
    """
    bare = bright & dilated(dark, round(BARE_MM / voxel_size_mm))
    covered = bright & ~whole_rim(bare, bright, voxel_size_mm)
    parts, count = ndimage.label(covered)
    is_cerebral = np.bincount(parts[covered & (white_prior > 0.9)], minlength=count + 1) > 0
    steps = round(BARE_GYRUS_MM / voxel_size_mm)
    return bare & ~dilated(is_cerebral[parts], steps, through=bright)


def whole_rim(seeds: np.ndarray, bright: np.ndarray, voxel_size_mm: float) -> np.ndarray:
    """Return `seeds` grown through the thickness of the `bright` sheet on which they lie."""
    return dilated(seeds, round(RIM_THICKNESS_MM / voxel_size_mm), through=bright)
