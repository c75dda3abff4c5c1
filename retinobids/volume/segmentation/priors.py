"""What is known about a brain before its T1w is seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from retinobids.core.volume import Volume

# Behind this plane of the template, no white matter joins the cerebrum to the cerebellum.
BEHIND_BRAINSTEM_MM = -36.0
# Fluid and the inner table of the skull are dark for about this far around the brain.
RIM_MM = 4.0


@dataclass(frozen=True, eq=False)
class TissueProbabilities:
    """The probabilities of grey and white matter, from 0 to 1."""

    grey: Volume
    white: Volume


@dataclass(frozen=True, eq=False)
class BrainTemplate:
    """A skull-stripped average T1w in MNI space, with its tissues on the same RAS grid."""

    t1w: Volume
    tissues: TissueProbabilities

    @cached_property
    def outside_brain_mm(self) -> Volume:
        """Each voxel's distance from the brain."""
        return self._distance_from(self.t1w.data > 0.3 * self.t1w.data.max())

    @cached_property
    def outside_cerebrum_mm(self) -> Volume:
        """Each voxel's distance from the back of the cerebrum, ventricles included."""
        from skimage.segmentation import watershed

        white = self.tissues.white.data
        _, y_mm, z_mm = self.t1w.to_world(np.indices(white.shape).T).T
        behind = y_mm < BEHIND_BRAINSTEM_MM
        parts, _ = ndimage.label((white > 0.6) & behind)
        is_cerebral = np.isin(parts, np.unique(parts[(z_mm > 20) & (parts > 0)]))
        is_cerebellar = (z_mm < -28) & (y_mm < -50) & (self.outside_brain_mm.data == 0)
        is_cerebellar |= np.isin(parts, np.unique(parts[(z_mm < -28) & (parts > 0)]))
        markers = np.where(is_cerebral, 1, 2 * is_cerebellar)
        # The two floods meet where the template is darkest, along the tentorium.
        owner = watershed(-self.t1w.data, markers, mask=(self.outside_brain_mm.data == 0) & behind)
        return self._distance_from(owner == 1)

    @cached_property
    def landmarks(self) -> Volume:
        """Where a T1w is compared with the template: 1 on the cerebrum and a dark rim around it.

        The cerebellum and brainstem are left out, since skull stripping or a tight field of view
        may have removed them.
        """
        x_mm, y_mm, z_mm = self.t1w.to_world(np.indices(self.t1w.shape).T).T
        behind = y_mm < BEHIND_BRAINSTEM_MM - 2
        below = np.where(
            behind,
            (self.outside_cerebrum_mm.data > RIM_MM),
            (z_mm < -12) & (y_mm < -8) & ((np.abs(x_mm) < 18) | (z_mm < -34)),
        )
        inside = (self.outside_brain_mm.data <= RIM_MM) & ~below
        return Volume(inside.astype(np.float32), self.t1w.affine)

    def _distance_from(self, mask: np.ndarray) -> Volume:
        outside = ~ndimage.binary_fill_holes(mask)
        distance = ndimage.distance_transform_edt(outside, self.t1w.voxel_size_mm)
        return Volume(distance.astype(np.float32), self.t1w.affine)
