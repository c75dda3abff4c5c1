"""How a field displaces an EPI image."""

from dataclasses import dataclass

import numpy as np

from retinobids.core.volume import Volume
from retinobids.volume.grids import Direction, voxel_centres_mm
from retinobids.volume.splines import SplineImage

# Where the image folds over itself the signal cannot be recovered, only kept bounded.
GAIN_LIMITS = (0.1, 5.0)


@dataclass(frozen=True)
class Encoding:
    """An image's phase-encoding direction and its total readout time."""

    direction: Direction
    readout_s: float

    def mm_per_hz(self, affine: np.ndarray) -> np.ndarray:
        """Return the (3,) displacement by 1 Hz.

        A positive field moves signal by field times readout time, in voxels, along the stated
        direction. This is the convention of BIDS and SDCFlows.
        """
        return self.readout_s * self.direction.step_mm(affine)


@dataclass(frozen=True, eq=False)
class Warp:
    """A field, placed in an image's frame, and the (3,) displacement that 1 Hz causes there."""

    field_hz: Volume
    mm_per_hz: np.ndarray

    def distort(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the signal of (n, 3) true positions appears, and (n,) gains that restore it.

        The gain is the displacement's Jacobian: signal spread over more voxels is dimmer in each.
        """
        field, gradient = SplineImage.of(self.field_hz).with_gradient(points_mm)
        gain = np.clip(1 + gradient @ self.mm_per_hz, *GAIN_LIMITS)
        return points_mm + field[:, None] * self.mm_per_hz, gain

    def correct(self, image: Volume) -> Volume:
        """Return a 3-D `image` without its distortion, on its own grid."""
        sources_mm, gain = self.distort(voxel_centres_mm(image.shape, image.affine))
        values = SplineImage.of(image).at(sources_mm) * gain
        return Volume(values.reshape(image.shape).astype(np.float32), image.affine)
