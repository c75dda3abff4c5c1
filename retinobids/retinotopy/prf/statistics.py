"""Fitted fields, and how far to trust each."""

from dataclasses import dataclass

import numpy as np

from retinobids.retinotopy.prf.solver import EXPONENT_PRIOR_SD, Solution

# Of the Gaussian model, gain included. An exponent that its prior holds adds much less than one.
PARAMETERS = 4
# The squared z that the best of all fields takes from noise alone.
CHANCE_Z_SQUARED = 7.0


@dataclass(frozen=True, eq=False)
class UnitFields:
    """(units,) arrays, NaN where no field was fitted.

    Attributes
    ----------
    size_deg
        The standard deviation of the response to a point: the Gaussian's own, over the root of
        the exponent.
    exponent
        1 in the Gaussian model.
    gain
        The lasting response, in percent, to a stimulus that covers the whole field; negative
        where the stimulus suppresses the signal.
    amplitude_percent
        Half the range of the fitted series, as a sinusoid's amplitude is.
    variance_explained
        Of what drifts and confounds leave.
    f_statistic
        Of the four parameters against no response, allowing for autocorrelated noise.
    angle_sd_deg, eccentricity_sd_deg
        Standard errors.
    exponent_information
        The share of what is known of the exponent that the unit's own data give.
    converged
        1 where the fit settled, and 0 where it ran out of steps.
    noise_percent
        The standard error of a response's root mean square; known also where none was fitted.
    """

    x_deg: np.ndarray
    y_deg: np.ndarray
    size_deg: np.ndarray
    exponent: np.ndarray
    gain: np.ndarray
    amplitude_percent: np.ndarray
    variance_explained: np.ndarray
    f_statistic: np.ndarray
    angle_sd_deg: np.ndarray
    eccentricity_sd_deg: np.ndarray
    exponent_information: np.ndarray
    converged: np.ndarray
    noise_percent: np.ndarray

    @property
    def angle_deg(self) -> np.ndarray:
        """0 at the right horizontal meridian, 90 straight up."""
        return np.degrees(np.arctan2(self.y_deg, self.x_deg))

    @property
    def eccentricity_deg(self) -> np.ndarray:
        """The centre's distance from fixation."""
        return np.hypot(self.x_deg, self.y_deg)

    @property
    def evidence(self) -> np.ndarray:
        """The squared z beyond chance; 0 without a field, or if the unit is suppressed."""
        beyond = PARAMETERS * self.f_statistic - CHANCE_Z_SQUARED
        return np.where((beyond > 0) & (self.gain > 0), beyond, 0)


def sum_of_squares(data: np.ndarray) -> np.ndarray:
    """Return that of each row."""
    return np.einsum("nt,nt->n", data, data)


def noise_variance(
    data: np.ndarray, explained: np.ndarray | float, freedom: float, smoothness: float
) -> np.ndarray:
    """Return the variance of first-order autoregressive noise at the predictions' frequencies.

    `explained` is the sum of squares of a response that is still in `data`, and `smoothness` the
    correlation between its successive volumes.
    """
    total = sum_of_squares(data)
    squares = np.maximum(total - explained, 1e-6 * total + 1e-20)
    lagged = np.einsum("nt,nt->n", data[:, 1:], data[:, :-1]) - smoothness * explained
    memory = np.clip(lagged / squares, 0, 0.7)
    return squares / freedom * (1 - memory**2) / (1 - 2 * memory * smoothness + memory**2)


def field_statistics(
    found: Solution, fitted: np.ndarray, total: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the rows of `UnitFields`, but for the last; `fitted` is (n, volumes)."""
    x_deg, y_deg, log_size = found.fields.T[:3]
    explained = sum_of_squares(found.prediction)
    # A vague prior keeps the errors finite where the stimulus leaves a parameter open.
    vague = 1e-3 * np.eye(found.fields.shape[1])
    covariance = np.linalg.pinv(found.information / noise[:, None, None] + vague, hermitian=True)
    radius_deg = np.hypot(x_deg, y_deg) + 1e-9
    outwards = np.column_stack([x_deg, y_deg]) / radius_deg[:, None]
    radial = np.einsum("ni,nij,nj->n", outwards, covariance[:, :2, :2], outwards)
    tangential = covariance[:, 0, 0] + covariance[:, 1, 1] - radial
    sd = np.sqrt(np.abs([tangential, radial]))
    exponent, own_share = np.ones(len(x_deg)), np.zeros(len(x_deg))
    if found.fields.shape[1] > 3:
        exponent = np.exp(found.fields[:, 3])
        own_share = 1 - covariance[:, 3, 3] / noise * found.noise / EXPONENT_PRIOR_SD**2
    return np.array(
        [
            *(x_deg, y_deg, np.exp(log_size), exponent, found.gain, np.ptp(fitted, axis=1) / 2),
            *(explained / total, explained / PARAMETERS / noise),
            *(np.degrees(sd[0] / radius_deg), sd[1], own_share.clip(0)),
            found.converged,
        ]
    )
