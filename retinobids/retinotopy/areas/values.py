"""Gaussian priors on one person's angle and eccentricity at the model's control points."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from retinobids.retinotopy.areas.tuning import Tuning
from retinobids.retinotopy.models.cortex import CortexModel, log_eccentricity

# A wrong delay or start angle turns all angles together by about this much.
_OFFSET_SD_DEG = 5.0
# The angle along a border changes over this distance, and eccentricity's error over this ratio.
_BORDER_LENGTH_MM, _ECCENTRICITY_LENGTH = 40.0, 0.7
# Measured eccentricities level off a little beyond the stimulus's rim, this softly.
_LEVELLING_SHARE, _LEVELLING_SOFTNESS = 1.15, 0.25


@dataclass(frozen=True, eq=False)
class ValuePrior:
    """The (k,) `mean` and (k, k) `precision` of one quantity."""

    mean: np.ndarray
    precision: np.ndarray

    def cost(self, values: np.ndarray) -> float:
        """Return the negative logarithm of the density, but for a constant."""
        return float((values - self.mean) @ self.precision @ (values - self.mean)) / 2

    def updated(
        self,
        values: np.ndarray,
        residuals: np.ndarray,
        weights: np.ndarray,
        design: sparse.csr_array,
    ) -> np.ndarray:
        """Return the most probable values, given the (n,) `residuals` of the present ones."""
        weighted = design.T * weights
        pull = self.precision @ (self.mean - values) - weighted @ residuals
        curvature = (weighted @ design).toarray() + self.precision
        return values + linalg.cho_solve(linalg.cho_factor(curvature), pull)


def angle_prior(model: CortexModel, tuning: Tuning) -> ValuePrior:
    """Return the prior on elevation: one person's reversals are stronger than a group mean's."""
    shortfall_deg = (model.ideal_deg - model.usual_deg) * model.on_reversal
    # Large receptive fields keep the further areas from their meridians in every person.
    gain_deg = tuning.reversal_gain * shortfall_deg * np.where(model.bounds_v1_to_v3, 1, 0.5)
    same_line = (model.line_of[:, None] == model.line_of) & (model.line_of >= 0)
    nearness = np.exp(-((cdist(model.places_mm, model.places_mm) / _BORDER_LENGTH_MM) ** 2) / 2)
    covariance = np.outer(gain_deg, gain_deg) + _OFFSET_SD_DEG**2
    covariance += tuning.border_sd_deg**2 * same_line * nearness
    covariance += tuning.point_sd_deg**2 * np.eye(len(gain_deg))
    return ValuePrior(model.usual_deg + gain_deg, np.linalg.inv(covariance))


def eccentricity_prior(model: CortexModel, radius_deg: float, tuning: Tuning) -> ValuePrior:
    """Return the prior on log eccentricity, as a stimulus of this radius would measure it."""
    limit = log_eccentricity(_LEVELLING_SHARE * radius_deg)
    softened = np.array([log_eccentricity(model.eccentricity_deg), [limit] * len(model.line_of)])
    mean = -_LEVELLING_SOFTNESS * np.logaddexp(*(-softened / _LEVELLING_SOFTNESS))
    alike = np.exp(-(((mean[:, None] - mean) / _ECCENTRICITY_LENGTH) ** 2) / 2)
    own = np.where(model.bounds_v1_to_v3, 0.25, 1)
    covariance = tuning.eccentricity_scale_sd**2 * ((1 + alike) / 2 + np.diag(own))
    return ValuePrior(mean, np.linalg.inv(covariance))
