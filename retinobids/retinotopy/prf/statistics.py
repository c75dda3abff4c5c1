"""Fitted fields, and how far to trust each."""

from dataclasses import dataclass

import numpy as np

from retinobids.retinotopy.prf.solver import Solution

PARAMETERS = 4


@dataclass(frozen=True, eq=False)
class UnitFields:
    """(units,) arrays, NaN where no field was fitted.

    Attributes
    ----------
    size_deg
        The Gaussian's standard deviation.
    gain
        The lasting response, in percent, to a stimulus that covers the whole field; negative
        where the stimulus suppresses the signal.
    variance_explained
        Of what drifts and confounds leave.
    f_statistic
        Of the four parameters against no response, allowing for autocorrelated noise.
    angle_sd_deg, eccentricity_sd_deg
        Standard errors.
    converged
        1 where the fit settled, and 0 where it ran out of steps.
    noise_percent
        The standard error of a response's root mean square; known also where none was fitted.
    """

    x_deg: np.ndarray
    y_deg: np.ndarray
    size_deg: np.ndarray
    gain: np.ndarray
    variance_explained: np.ndarray
    f_statistic: np.ndarray
    angle_sd_deg: np.ndarray
    eccentricity_sd_deg: np.ndarray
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


def field_statistics(found: Solution, total: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the rows of `UnitFields`, but for the last."""
    x_deg, y_deg, log_size = found.fields.T
    explained = sum_of_squares(found.prediction)
    # A vague prior keeps the errors finite where the stimulus leaves a parameter open.
    covariance = np.linalg.pinv(found.information / noise[:, None, None] + 1e-3 * np.eye(3))
    radius_deg = np.hypot(x_deg, y_deg) + 1e-9
    outwards = np.column_stack([x_deg, y_deg]) / radius_deg[:, None]
    radial = np.einsum("ni,nij,nj->n", outwards, covariance[:, :2, :2], outwards)
    tangential = covariance[:, 0, 0] + covariance[:, 1, 1] - radial
    sd = np.sqrt(np.abs([tangential, radial]))
    return np.array(
        [
            *(x_deg, y_deg, np.exp(log_size), found.gain),
            *(explained / total, explained / PARAMETERS / noise),
            *(np.degrees(sd[0] / radius_deg), sd[1]),
            found.converged,
        ]
    )
