"""The model's second coordinate, fitted so that the deformation does not fold."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.retinotopy.areas.placement import INDEPENDENT_AREA_MM2, OUTLIER_SDS, Placement
from retinobids.surface.linear import factorise_banded

# In the logarithm of eccentricity, for a pixel whose angle has the least error.
_ERROR_PER_ANGLE_ERROR = 0.012
_STIFFNESS = 150.0
_LEAST_SLOPE_PER_MM = 0.004
_FOLD_STIFFNESSES = (0, 0, 1e2, 1e3, 1e4, 1e4, 1e5, 1e5, 1e5)


@dataclass(frozen=True, eq=False)
class EccentricityFit:
    """Arrays run over the pixels of the placement's plate.

    Attributes
    ----------
    misfit
        The measured less the fitted value, in standard errors.
    folded
        The pixels, if any, at which the deformation still turns a triangle over.
    """

    log_eccentricity: np.ndarray
    misfit: np.ndarray
    folded: np.ndarray


def fit_eccentricity(evidence: Evidence, placement: Placement) -> EccentricityFit:
    """Smooth the eccentricity robustly, such that it rises along every line of the model.

    That slope is the Jacobian of the map from cortex to model, so no triangle then turns over.
    """
    plate = placement.plate
    measured = evidence.log_eccentricity[plate.domain]
    sd = _ERROR_PER_ANGLE_ERROR * evidence.angle_sd_deg[plate.domain]
    precision = placement.trust / sd**2 * evidence.grid.pixel_area_mm2 / INDEPENDENT_AREA_MM2
    across = plate.gradient @ placement.across_mm
    rising = plate.slope_along(1j * across / (np.abs(across) + 1e-9))

    fitted = evidence.grid.blur(evidence.log_eccentricity, 3.0, evidence.trust)[plate.domain]
    held = np.zeros(len(across), bool)
    for fold_stiffness in _FOLD_STIFFNESSES:
        weight = precision / (1 + ((measured - fitted) / sd / OUTLIER_SDS) ** 2) + 1e-6
        held = rising @ fitted < _LEAST_SLOPE_PER_MM * np.where(held, 1.2, 1)
        folding = rising[held]
        system = _STIFFNESS * plate.bending + sparse.diags_array(weight)
        push = fold_stiffness * _LEAST_SLOPE_PER_MM * folding.sum(axis=0)
        solve = factorise_banded(system + fold_stiffness * folding.T @ folding)
        fitted = solve(weight * measured + push)
    folded = plate.at_pixels((rising @ fitted <= 0) * 1.0) > 0
    return EccentricityFit(fitted, (measured - fitted) / sd, folded)
