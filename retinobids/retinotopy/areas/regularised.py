"""The fitted model's own maps, which are smooth and reach the meridians."""

import numpy as np

from retinobids.core.cortex import Hemi
from retinobids.core.mesh import Mesh
from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.retinotopy.areas.fit import ModelFit
from retinobids.retinotopy.areas.ratio import FIELD_SIGNS
from retinobids.retinotopy.areas.support import Support
from retinobids.retinotopy.models.cortex import CortexModel, in_degrees
from retinobids.surface.gradients import corner_steps, jacobian

# The model follows eccentricity only roughly, so what it leaves is added back, blurred this much.
_RESIDUAL_BLUR_MM = 3.0
# Of a measured pixel's weight: in a gap, the residual fades rather than comes from afar.
_GAP_WEIGHT = 0.01


def regularised_maps(
    flat: Mesh,
    evidence: Evidence,
    model: CortexModel,
    fit: ModelFit,
    support: Support,
    places_mm: np.ndarray,
    labels: np.ndarray,
    hemi: Hemi,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return elevation and eccentricity at the (p, 2) `places_mm`, and where those maps fold."""
    grid, say = evidence.grid, support.measured * evidence.say
    residual = grid.blur(
        (evidence.log_eccentricity - fit.log_eccentricity) * say, _RESIDUAL_BLUR_MM
    )
    residual /= grid.blur(say, _RESIDUAL_BLUR_MM) + _GAP_WEIGHT
    eccentricity_deg = in_degrees(grid.at_vertices(fit.log_eccentricity + residual))
    elevation = model.weights_at(places_mm) @ model.ideal_deg

    # A triangle across a border holds a reversal, and has no field sign.
    within = np.where(np.ptp(labels[flat.faces], axis=1) == 0, 1, np.nan)[:, None]
    ratio = jacobian(
        flat, corner_steps(flat, eccentricity_deg), within * corner_steps(flat, elevation)
    )
    return elevation, eccentricity_deg, FIELD_SIGNS[labels] * ratio * (1 if hemi == "L" else -1) < 0
