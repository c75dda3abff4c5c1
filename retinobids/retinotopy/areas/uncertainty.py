"""How surely the fit places each border, and from that the probability of each area."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from retinobids.retinotopy.areas.fit import ModelFit
from retinobids.retinotopy.areas.tuning import Tuning
from retinobids.retinotopy.models.cortex import CortexModel
from retinobids.surface.grid import FlatGrid


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """(p, 7) arrays over the patch's vertices and `AREA_LABELS`.

    Attributes
    ----------
    depth_mm
        How far inside each area a vertex lies on the flat map; negative outside it.
    sd_mm
        The standard error of that distance.
    """

    depth_mm: np.ndarray
    sd_mm: np.ndarray

    @property
    def probability(self) -> np.ndarray:
        """Of each area. What is left to 1 belongs to other cortex."""
        each = ndtr(self.depth_mm / self.sd_mm)
        return each / np.maximum(each.sum(axis=1, keepdims=True), 1)


def find_uncertainty(
    grid: FlatGrid, model: CortexModel, fit: ModelFit, places_mm: np.ndarray, tuning: Tuning
) -> Uncertainty:
    """Carry the spread of the fitted places across each area's outline, at the (p, 2) vertices."""

    def at_vertices(images: np.ndarray) -> np.ndarray:
        return np.array([[grid.at_vertices(image) for image in row] for row in images])

    covariance = at_vertices(np.einsum("daxy,dbxy->abxy", fit.draws_mm, fit.draws_mm))
    covariance /= len(fit.draws_mm)
    jacobian = at_vertices(np.array(np.gradient(fit.places_mm, grid.spacing_mm, axis=(1, 2))))
    depth_mm, inwards = model.depths_mm.with_slopes(places_mm.T)
    # Far from an outline and midway between two, the depth has no slope, and any direction will do.
    inwards[0] += 1e-3
    inwards /= np.linalg.norm(inwards, axis=0)
    model_per_flat = np.linalg.norm(np.einsum("abp,bkp->akp", jacobian, inwards), axis=0) + 1e-6
    spread_mm = np.sqrt(np.einsum("akp,abp,bkp->kp", inwards, covariance, inwards)) / model_per_flat
    sd_mm = np.hypot(tuning.error_gain * spread_mm, tuning.error_floor_mm)
    return Uncertainty((depth_mm / model_per_flat).T, sd_mm.T)
