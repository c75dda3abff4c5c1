"""What a model says of places on the cortex."""

from dataclasses import dataclass

import numpy as np

from retinobids.core.areas import early_area


@dataclass(frozen=True, eq=False)
class ModelPoints:
    """(n,) arrays that are NaN and 0 outside the model's areas.

    Attributes
    ----------
    elevation_deg
        From the horizontal meridian, positive upwards, within [-90, 90].
    labels
        Values of `EXTENDED_LABELS`.
    size_deg
        The standard deviation of a Gaussian receptive field, if the model has one.
    """

    elevation_deg: np.ndarray
    eccentricity_deg: np.ndarray
    labels: np.ndarray
    size_deg: np.ndarray | None = None

    @property
    def area(self) -> np.ndarray:
        """1, 2 and 3 in V1, V2 and V3, and 0 elsewhere."""
        return early_area(self.labels)

    @property
    def in_v1_to_v3(self) -> np.ndarray:
        """Where the areas are known best."""
        return self.area > 0
