"""The participant's haemodynamic response, from the units that respond best."""

from dataclasses import astuple, replace

import numpy as np
from scipy.optimize import least_squares

from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.prf.settings import HRF_RANGES
from retinobids.retinotopy.prf.summation import Summation

# Below this share of a later peak's effect, the rest can be had by moving the fields instead.
LEAST_DISTINCT_SHARE = 0.2
# How far each parameter of `Hrf` usually lies from the canonical one. This settles what the
# stimuli leave open.
PRIOR_SD = np.array([3.0, 0.2, 0.7, 1.0])
# The response's width trades against the fields' sizes, and errors of the model that sway it do
# not average out. So however many units there are, they weigh as this many against the prior.
EFFECTIVE_UNITS = 8


def fit_hrf(summation: Summation, data: np.ndarray, fields: np.ndarray, start: Hrf) -> Hrf | None:
    """Return the response that best explains (n, volumes) `data`, whose `fields` were fitted.

    Each field may move and grow, to first order, as the response changes; taking turns between
    the two would converge slowly. None means that the stimuli cannot tell a later response from a
    displaced field, as when each travels in one direction only.
    """
    # Exponents are held: one unit's is so loosely tied down that it would take up any misfit.
    drives = summation.predictor()(fields)[:, :4].reshape(4 * len(data), -1)
    data = data / np.linalg.norm(data, axis=1, keepdims=True)

    def predictions(hrf: Hrf) -> np.ndarray:
        return (drives @ summation.frames.response(hrf).T).reshape(len(data), 4, -1).astype(float)

    def residuals(values: np.ndarray) -> np.ndarray:
        misfit = _unexplained(predictions(Hrf(*values)), data) / noise
        # In SPM's family of responses, a later peak is a sharper one in proportion.
        usual = Hrf(sharpness=Hrf.sharpness * values[0] / Hrf.peak_s)
        return np.r_[misfit.ravel(), (values - astuple(usual)) / PRIOR_SD]

    current = predictions(start)
    noise = np.sqrt(len(data) / EFFECTIVE_UNITS * np.mean(_unexplained(current, data) ** 2)) + 1e-9
    later = predictions(replace(start, peak_s=start.peak_s + 0.2))[:, 0]
    distinct, whole = (
        (_unexplained(current[:, :terms], later) ** 2).sum(axis=1) for terms in (4, 1)
    )
    if np.median(distinct / (whole + 1e-30)) < LEAST_DISTINCT_SHARE:
        return None
    found = least_squares(
        residuals,
        np.maximum(astuple(start), 0.05),
        bounds=np.transpose(list(HRF_RANGES.values())),
        diff_step=0.01,
        x_scale=PRIOR_SD,
        xtol=1e-2,
        ftol=3e-5,
        max_nfev=8,
    )
    return Hrf(*map(float, found.x))


def _unexplained(regressors: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return what each unit's own (n, terms, volumes) regressors leave of its data."""
    inverse = np.linalg.pinv(regressors @ regressors.transpose(0, 2, 1), 1e-7, hermitian=True)
    return data - ((inverse @ (regressors @ data[..., None])) * regressors).sum(axis=1)
