"""From the block at the back of the head to each occipital lobe's white and pial surfaces."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.mesh import Mesh
from retinobids.surface.extraction import boundary_mesh, open_disc
from retinobids.surface.topology import correct_topology
from retinobids.volume.segmentation.block import OccipitalBlock
from retinobids.volume.segmentation.boundaries import fit_pial, fit_white
from retinobids.volume.segmentation.masks import BlockPriors
from retinobids.volume.segmentation.rims import rim_seeds
from retinobids.volume.segmentation.settings import SegmentationSettings
from retinobids.volume.segmentation.tissues import FLUID, GREY, Tissues
from retinobids.volume.segmentation.white_matter import (
    fill_pockets,
    fill_ventricles,
    split_hemispheres,
    whiteness,
)

# The mesh this close to the cut is the cut's own face, not cortex.
CUT_FACE_MM = 1.5


@dataclass(frozen=True, eq=False)
class WhiteMatter:
    """Arrays on the block's voxels.

    Attributes
    ----------
    score
        Positive in white matter, and zero on its boundary.
    masks
        Each hemisphere's white voxels, before their topology is corrected.
    from_white_mm
        The distance to the nearest white matter of either hemisphere.
    behind_cut_mm
        The distance from the plane at which the lobes are cut off.
    """

    score: np.ndarray
    masks: dict[Hemi, np.ndarray]
    from_white_mm: np.ndarray
    behind_cut_mm: np.ndarray


@dataclass(frozen=True, eq=False)
class Lobe:
    """One hemisphere's surfaces, and the share of its white voxels that topology changed."""

    cortex: Cortex
    repaired_fraction: float


def find_white_matter(
    tissues: Tissues, priors: BlockPriors, settings: SegmentationSettings
) -> WhiteMatter:
    """Threshold the tissue levels, fill the ventricles and part the hemispheres."""
    size_mm = settings.voxel_size_mm
    score = whiteness(tissues.levels, settings.white_fraction, size_mm)
    score = fill_ventricles(score, tissues.levels, priors.deep, size_mm)
    score = fill_pockets(score, priors.deep, size_mm)
    dark = (tissues.levels < (FLUID + GREY) / 2) & (score <= 0)
    masks = split_hemispheres(score, priors, rim_seeds(score > 0, dark, priors.white, size_mm))
    in_front = (score > 0) & (priors.behind_cut_mm <= 0) & (priors.white > 0)
    from_white_mm = ndimage.distance_transform_edt(~(masks["L"] | masks["R"] | in_front), size_mm)
    return WhiteMatter(score, masks, from_white_mm.astype(np.float32), priors.behind_cut_mm)


def build_lobe(
    hemi: Hemi,
    block: OccipitalBlock,
    tissues: Tissues,
    white: WhiteMatter,
    settings: SegmentationSettings,
) -> Lobe:
    """Correct one hemisphere's topology, mesh it, fit both surfaces and open them at the cut."""
    mask = white.masks[hemi]
    ball = correct_topology(mask, np.abs(white.score))
    sphere = boundary_mesh(ball)
    # Where topology overruled the image, the surface follows the voxels.
    score = np.where(ball == (white.score > 0), white.score, np.where(ball, 0.3, -0.3))
    inner = fit_white(sphere, score.astype(np.float32))
    outer = fit_pial(
        inner, tissues.levels, white.from_white_mm, block.voxel_size_mm, settings.max_thickness_mm
    )
    behind_cut_mm = ndimage.map_coordinates(
        white.behind_cut_mm, inner.vertices.T, order=1, mode="nearest"
    )
    disc, kept = open_disc(inner, behind_cut_mm <= max(CUT_FACE_MM, behind_cut_mm.min()))
    to_world = block.t1w.to_world
    cortex = Cortex(hemi, Mesh(to_world(disc.vertices), disc.faces), to_world(outer[kept]))
    return Lobe(cortex, float((ball != mask).sum() / mask.sum()))
