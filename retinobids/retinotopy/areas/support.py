"""Where the data bear the fitted model out, and which areas they support."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from retinobids.retinotopy.areas.bands import BAND_OF_LABEL, Bands, sign_evidence
from retinobids.retinotopy.areas.eccentricity import EccentricityFit
from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.retinotopy.areas.placement import Placement
from retinobids.retinotopy.areas.profile import STRETCH_LABELS

# The area on V1's side of each one. An area is known only by its place in this chain.
INNER_NEIGHBOUR = {2: 1, 3: 1, 4: 2, 5: 3, 6: 4, 7: 5}
LEAST_AREA_MM2 = 30.0
_LEAST_ISLAND_MM2 = 100.0
_DISAGREEMENT_SDS = 5.0
# Gaps up to twice this wide are bridged, and marked as inferred.
_BRIDGE_RADIUS_MM = 4.0
_LEAST_SIGN_AGREEMENT = 0.15
_LEAST_SWING_DEG = 12.0
# Blur carries a response past its edge. There a pixel has under this of its neighbour's weight.
_SPILT_WEIGHT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Support:
    """Images, but for `areas`.

    Attributes
    ----------
    labels
        The model's area at each pixel of its plate, whatever the data say.
    measured
        Where there is signal that agrees with the model.
    extent
        The same, with narrow gaps bridged and islands dropped.
    areas
        The labels of the areas that the data support.
    """

    labels: np.ndarray
    measured: np.ndarray
    extent: np.ndarray
    areas: frozenset[int]


def find_support(
    evidence: Evidence, bands: Bands, placement: Placement, eccentricity: EccentricityFit
) -> Support:
    """Return how far the areas reach: as far as signal that agrees with the model."""
    grid, plate = evidence.grid, placement.plate
    stretch = np.searchsorted(placement.profile.knots_mm[1:-1], placement.across_mm)
    labels = plate.image(STRETCH_LABELS[stretch])

    typical = (placement.trust > 0.5) & (labels[plate.domain] > 0)
    agreement = np.ones(len(stretch))
    for misfit in (placement.misfit, eccentricity.misfit):
        spread = np.clip(1.48 * np.median(np.abs(misfit[typical])), 1, 2) if typical.any() else 1
        agreement /= 1 + (misfit / spread / _DISAGREEMENT_SDS) ** 4
    sign = sign_evidence(evidence)
    suited = np.take_along_axis(sign, BAND_OF_LABEL[labels][None], axis=0)[0]
    responding = (evidence.trust > 0.5) & plate.domain
    measured = responding & (grid.blur(plate.image(agreement), 1.0, responding) > 0.5)
    # A model bent far enough matches any angle in the confluence, but not its field sign too.
    local_sign = grid.blur(suited, 3.0, responding & (labels > 0))
    measured &= local_sign > np.where(evidence.confluence, 1, -1) * _LEAST_SIGN_AGREEMENT

    spilt = evidence.weight < _SPILT_WEIGHT_SHARE * ndimage.maximum_filter(evidence.weight, 3)
    solid = measured & ~spilt & (grid.blur(measured, 1.5) > 0.4)
    extent = grid.closed(solid, _BRIDGE_RADIUS_MM) & plate.domain
    pieces, _ = ndimage.label(extent & (labels > 0))
    sizes_mm2 = np.bincount(pieces.ravel()) * grid.pixel_area_mm2
    # A scotoma may cut off a piece, which must then be too large and orderly to be chance.
    order = np.bincount(pieces.ravel(), suited.ravel()) * grid.pixel_area_mm2
    kept = (sizes_mm2 >= _LEAST_ISLAND_MM2) & (order >= sizes_mm2 / 2)
    kept[[0, *pieces[bands.axis.core]]] = True
    extent &= kept[pieces]

    areas = {0}
    for label in range(1, len(BAND_OF_LABEL)):
        own = (labels == label) & extent & measured
        if (
            INNER_NEIGHBOUR.get(label, 0) in areas
            and own.sum() * grid.pixel_area_mm2 >= LEAST_AREA_MM2
            and suited[own].mean() >= _LEAST_SIGN_AGREEMENT
            and placement.swings_deg[label == STRETCH_LABELS].min() >= _LEAST_SWING_DEG
        ):
            areas.add(label)
    return Support(labels, measured, extent, frozenset(areas - {0}))
