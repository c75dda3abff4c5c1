"""One made-up person's retinotopy: the built-in model, bent and with borders of its own.

It has the real neighbours of V1 to V3. Since the labeller and the template use the same model,
how well they do on it is no evidence of how well they do on people.
"""

from dataclasses import dataclass

import numpy as np

from retinobids.core.areas import visual_labels
from retinobids.core.cortex import Cortex
from retinobids.core.visual_field import VisualFieldMap, elevation_deg
from retinobids.retinotopy.models.cortex import CortexModel, in_degrees, log_eccentricity
from retinobids.simulate.fields import smooth_noise
from retinobids.surface.registration.chart import CHARTS

# Wavelengths and sizes of the warp, in mm on the sphere: the whole map, areas, and borders.
WARP_MM = ((170, 2.2), (70, 1.2), (35, 0.4))
ECCENTRICITY_SPREAD = 0.08
# The further areas' reversals go this share of the way from a group's mean to the meridians.
FURTHER_REVERSAL_SHARE = 0.6
# Of receptive fields, relative to V1's, by label: V1 to V3, hV4 and V3A, and the further areas.
RELATIVE_SIZE = np.array([np.nan, 1, 1.25, 1.25, 1.7, 1.7, 2.3, 2.3, *[2.8] * 8])


@dataclass(frozen=True, eq=False)
class TrueRetinotopy:
    """One hemisphere's right answers, for each vertex; NaN and 0 outside the areas.

    Attributes
    ----------
    extended_labels
        Values of `EXTENDED_LABELS`.
    size_deg
        The standard deviation of the Gaussian receptive field.
    """

    field_map: VisualFieldMap
    extended_labels: np.ndarray
    size_deg: np.ndarray

    @property
    def labels(self) -> np.ndarray:
        """Values of `AREA_LABELS`."""
        return visual_labels(self.extended_labels)


def lay_retinotopy(
    average: Cortex, model: CortexModel, rng: np.random.Generator, variation: float = 1.0
) -> TrueRetinotopy:
    """Return one person's maps on a hemisphere of fsaverage.

    People differ in where the areas lie, their size and shape, and their magnification.
    `variation` scales all these; 0 gives the model as it is drawn.
    """
    if average.sphere is None:
        raise ValueError("the layout needs the fsaverage sphere")
    places_mm = CHARTS[average.hemi](average.sphere)
    warp_mm = sum(size * smooth_noise(places_mm, length, rng, 2) for length, size in WARP_MM)
    places_mm = places_mm + variation * warp_mm
    labels, weights = model.labels_at(places_mm), model.weights_at(places_mm)
    blank = np.where(labels > 0, 1, np.nan)

    share = np.where(model.bounds_v1_to_v3, 1, FURTHER_REVERSAL_SHARE)
    elevation = blank * (weights @ (model.usual_deg + share * (model.ideal_deg - model.usual_deg)))
    scale = np.exp(variation * ECCENTRICITY_SPREAD * np.clip(rng.normal(), -2, 2))
    eccentricity_deg = (
        blank * scale * in_degrees(weights @ log_eccentricity(model.eccentricity_deg))
    )
    return TrueRetinotopy(
        VisualFieldMap(
            elevation_deg(elevation, average.hemi), eccentricity_deg, (labels > 0) * 1.0
        ),
        labels,
        (0.25 + 0.11 * eccentricity_deg) * RELATIVE_SIZE[labels],
    )
