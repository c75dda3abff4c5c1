"""Labelling by a model of the whole complex of areas: from the fit to the vertices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from retinobids.retinotopy.areas.bands import Bands
from retinobids.retinotopy.areas.eccentricity import EccentricityFit, fit_eccentricity
from retinobids.retinotopy.areas.evidence import FOVEAL_OFFSET_DEG, Evidence
from retinobids.retinotopy.areas.placement import Placement, fit_placement
from retinobids.retinotopy.areas.profile import MIDDLE_KNOT, STRETCH_LABELS, ideal_elevation_deg
from retinobids.retinotopy.areas.start import starting_placement
from retinobids.retinotopy.areas.support import Support, find_support
from retinobids.surface.grid import extended

# How well the place is known where the signal ends.
_EDGE_SD_MM = 1.0


@dataclass(frozen=True, eq=False)
class ModelAreas:
    """The fitted model at the p vertices of the patch.

    Attributes
    ----------
    probability
        (p, 8) of no area and of each area.
    depth
        (p,) bands from V1's horizontal meridian: 1, 2 and 3 on the borders.
    border_sd_mm
        (p,) the standard error of a border that passes here.
    elevation_deg, eccentricity_deg
        (p,) the model's maps.
    folded
        (p,) whether the deformation turns over here, so that those maps mean nothing.
    measured
        (p,) whether there is signal that agrees with the model.
    """

    probability: np.ndarray
    depth: np.ndarray
    border_sd_mm: np.ndarray
    elevation_deg: np.ndarray
    eccentricity_deg: np.ndarray
    folded: np.ndarray
    measured: np.ndarray
    placement: Placement
    eccentricity: EccentricityFit
    support: Support

    @cached_property
    def labels(self) -> np.ndarray:
        """The (p,) likeliest area, where any area is likelier than none."""
        likeliest = 1 + self.probability[:, 1:].argmax(axis=1)
        return np.where(self.probability[:, 0] < 0.5, likeliest, 0).astype(np.uint8)


def fit_model(evidence: Evidence, bands: Bands, stiffness: float) -> ModelAreas:
    """Deform the model from `bands` onto the measured maps, and read it at the vertices."""
    placement = fit_placement(evidence, starting_placement(evidence, bands), stiffness)
    eccentricity = fit_eccentricity(evidence, placement)
    support = find_support(evidence, bands, placement, eccentricity)
    grid, plate = evidence.grid, placement.plate

    def at_vertices(values: np.ndarray) -> np.ndarray:
        return grid.at_vertices(extended(plate.image(values), plate.domain))

    # Distance and side are read apart, since the sign jumps across the foveal confluence.
    signed = placement.profile.bands(placement.across_mm)
    ventral = at_vertices((signed > 0) * 1.0)
    depth, sd_mm = at_vertices(np.abs(signed)), at_vertices(placement.across_sd_mm)
    probability = np.zeros((len(depth), STRETCH_LABELS.max() + 1))
    for side, share in ((1, ventral), (-1, 1 - ventral)):
        knots_mm = side * placement.profile.knots_mm[MIDDLE_KNOT::side]
        distance_mm = np.interp(depth, np.arange(len(knots_mm)), knots_mm)
        within = ndtr((knots_mm[1:-1] - distance_mm[:, None]) / sd_mm[:, None])
        labels = STRETCH_LABELS[MIDDLE_KNOT - (side < 0) :: side][:-1]
        probability[:, labels] += share[:, None] * np.diff(within, prepend=0)
    probability *= np.isin(np.arange(probability.shape[1]), list(support.areas))
    probability *= _inside(evidence, support)[:, None]
    probability[:, 0] = np.maximum(1 - probability.sum(axis=1), 0)

    # Only in V1 does the signed place pass through zero.
    place = np.where(depth < 1, at_vertices(np.clip(signed, -1, 1)), np.sign(ventral - 0.5) * depth)
    radius = np.exp(at_vertices(eccentricity.log_eccentricity)) - FOVEAL_OFFSET_DEG
    return ModelAreas(
        probability,
        depth,
        sd_mm,
        ideal_elevation_deg(place),
        np.maximum(radius, 0),
        at_vertices(eccentricity.folded) > 0,
        grid.at_vertices(support.measured) > 0.25,
        placement,
        eccentricity,
        support,
    )


def _inside(evidence: Evidence, support: Support) -> np.ndarray:
    """Return the (p,) probability of lying within the mapped cortex."""
    grid, extent = evidence.grid, support.extent
    if not extent.any():
        return np.zeros(grid.vertex_pixels.shape[1])
    depth_mm = grid.distance_mm(~extent) - grid.distance_mm(extent)
    depth_mm -= np.sign(depth_mm) * grid.spacing_mm / 2
    return ndtr(grid.at_vertices(depth_mm) / _EDGE_SD_MM)
