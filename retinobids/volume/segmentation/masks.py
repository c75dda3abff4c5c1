"""Where the cerebrum and its tissues are expected on the block's voxels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from retinobids.volume.segmentation.bias import estimate_bias
from retinobids.volume.segmentation.block import OccipitalBlock
from retinobids.volume.segmentation.grids import resampled
from retinobids.volume.segmentation.priors import BrainTemplate, TissueProbabilities

# The warped template may be this far out before it costs any cortex.
CEREBRUM_MARGIN_MM = 5.0
# The ventricles' posterior horns keep this far from the midline, and the cisterns lie within it.
VENTRICLE_FROM_MIDLINE_MM = 8.0
# A horn can lie where the template's grey matter is likelier than not: Lyon's and S1's both do.
SURELY_CORTEX = 0.8


@dataclass(frozen=True, eq=False)
class BlockPriors:
    """Arrays on the block's voxels.

    Attributes
    ----------
    grey, white
        Probabilities within the cerebrum: the participant's own if known, or else the template's.
    template_white
        The template's probability of white matter.
    foreign
        What is certainly not cerebrum: scalp, skull and the bulk of the cerebellum.
    deep
        Where a ventricle could be.
    rightwards_mm, behind_cut_mm
        Distances from the midline and from the plane at which the lobes are cut off.
    """

    grey: np.ndarray
    white: np.ndarray
    template_white: np.ndarray
    foreign: np.ndarray
    deep: np.ndarray
    rightwards_mm: np.ndarray
    behind_cut_mm: np.ndarray

    @property
    def expected_cerebrum(self) -> np.ndarray:
        """The voxels behind the cut that are almost surely tissue."""
        return (self.grey + self.white > 0.9) & (self.behind_cut_mm > 0)


def template_priors(block: OccipitalBlock, template: BrainTemplate, front_mm: float) -> BlockPriors:
    """Return what the warped template alone expects."""
    outside_mm = block.warped(template.outside_cerebrum_mm)
    inside = outside_mm < 1
    grey, white = (
        block.warped(p) * inside for p in (template.tissues.grey, template.tissues.white)
    )
    rightwards_mm = block.rightwards_mm()
    lateral = np.abs(rightwards_mm) > VENTRICLE_FROM_MIDLINE_MM
    behind_cut_mm = block.behind_cut_mm(front_mm)
    # Should the lobe reach the block's front, that is a cut too.
    behind_cut_mm[:, -2:] = np.minimum(behind_cut_mm[:, -2:], 0)
    return BlockPriors(
        grey=grey,
        white=white,
        template_white=white,
        foreign=outside_mm > CEREBRUM_MARGIN_MM,
        deep=inside & lateral & (grey < SURELY_CORTEX),
        rightwards_mm=rightwards_mm,
        behind_cut_mm=behind_cut_mm,
    )


def with_own_tissues(
    priors: BlockPriors, block: OccipitalBlock, own: TissueProbabilities
) -> BlockPriors | None:
    """Return `priors` sharpened by the participant's tissue maps, or None if those do not fit.

    The maps fit if their white matter is the brighter tissue in the T1w throughout the block.
    """
    cerebrum = priors.grey + priors.white > 0
    grey, white = (resampled(maps, block.t1w).data for maps in (own.grey, own.white))
    tissue = priors.expected_cerebrum & (grey + white > 0.9)
    if tissue.sum() <= 0.6 * priors.expected_cerebrum.sum() or not white[tissue].std() > 0:
        return None
    corrected = block.t1w.data / estimate_bias(
        block.t1w.data, priors.grey, priors.white, block.step
    )
    if not np.corrcoef(corrected[tissue], white[tissue])[0, 1] > 0.6:
        return None
    brain = ndimage.binary_dilation(grey + white > 0.5, iterations=3)
    return replace(
        priors,
        grey=grey * cerebrum,
        white=white * cerebrum,
        foreign=priors.foreign | ~(brain | priors.deep),
    )
