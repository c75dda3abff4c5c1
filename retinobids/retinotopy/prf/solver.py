"""Least squares for many units at once: a grid search, then Levenberg-Marquardt steps.

Data are (n, k) weights of a `Model`'s time courses. The gain enters linearly, so it is solved for
at every step (variable projection) and only the field itself is searched.
"""

from dataclasses import dataclass

import numpy as np

from retinobids.retinotopy.prf.model import Model

# Bounds, as shares of the stimulus's radius.
FARTHEST = 1.5
SIZE_RANGE = (0.005, 1.5)
MAX_STEPS = 25
# A fit ends when a step promises less than this share of the noise's variance, as one of a tenth
# of a standard error does.
TOLERANCE = 0.01
SEARCH_CHUNK = 512
# Cortex beyond the stimulus is often suppressed by it, and would be given a false field in the
# periphery. But suppression also mimics a response half a cycle away, so a negative gain is taken
# only if it explains this many noise variances more.
SUPPRESSION_MARGIN = 15.0
# Noise can push a field at the stimulus's edge ever farther out, its gain growing without bound. A
# Gaussian prior stops that: its width is this many times the gain that a typical field would need.
GAIN_PRIOR = 5.0
# The likelihood is flat towards zero size, so noise collapses small fields and biases sizes low. A
# weak exponential prior removes the bias; its mean is this share of the stimulus's radius.
SIZE_PRIOR_MEAN = 0.5
# Exponents above 1 are allowed so that those of linear responses scatter to both sides of it.
EXPONENT_RANGE = (0.05, 2.0)
# Most stimuli say little about one unit's exponent, so its logarithm has a Gaussian prior about
# the participant's. At this width, 95% of it spans a factor of seven.
EXPONENT_PRIOR_SD = 0.5


@dataclass(frozen=True, eq=False)
class Solution:
    """Fitted fields.

    Attributes
    ----------
    fields
        (n, parameters) as in `Summation`.
    prediction
        (n, k) the fitted weights of the time courses, gain included.
    information
        (n, parameters, parameters) the inverse covariance of `fields` under noise of unit variance.
    noise
        (n,) the variance of white noise, against which the priors were weighed.
    converged
        (n,) false where the fit was still moving after the last step allowed.
    """

    fields: np.ndarray
    gain: np.ndarray
    prediction: np.ndarray
    information: np.ndarray
    noise: np.ndarray
    converged: np.ndarray


def search(model: Model, data: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid's best fields, and the data's signed length along their predictions.

    `total` is each unit's sum of squares.
    """
    best, along = np.zeros((2, len(data)), int), np.zeros((2, len(data)))
    for start in range(0, len(data), SEARCH_CHUNK):
        chunk = slice(start, start + SEARCH_CHUNK)
        scores = data[chunk] @ model.unit_predictions.T
        best[:, chunk] = scores.argmax(axis=1), scores.argmin(axis=1)
        along[:, chunk] = scores[np.arange(len(scores)), best[:, chunk]]
    rising, falling = along[0].clip(0) ** 2, along[1].clip(max=0) ** 2
    suppressed = falling - rising > SUPPRESSION_MARGIN * (total - falling) / model.volumes
    choice = suppressed.astype(int), np.arange(len(data))
    return model.search_fields[best[choice]], along[choice]


def refine(
    model: Model, data: np.ndarray, start: np.ndarray, total: np.ndarray, *, hold: bool = False
) -> Solution:
    """Return the least-squares fields nearest `start`, with gains that are not negative.

    `hold` keeps the exponent, if there is one, where it starts.
    """
    reach_deg = np.array([-FARTHEST, FARTHEST]) * model.radius_deg
    sizes_deg = np.array(SIZE_RANGE) * model.radius_deg
    bounds = [reach_deg, reach_deg, np.log(sizes_deg), np.log(EXPONENT_RANGE)]
    least, most = np.transpose(bounds[: start.shape[1]])
    fields = start.copy()
    signal = np.einsum("nk,nk->n", data, data).astype(float) + 1e-20
    noise = np.maximum(total - signal, 0) / max(model.volumes - data.shape[1], 1)
    typical_power = np.median((model.search_predictions**2).sum(axis=1))
    ridge = typical_power * (noise / (GAIN_PRIOR**2 * signal) + 1e-8)
    state = _linearise(model, data, fields, ridge, noise)
    explained, gain, prediction, slope, information = state
    damping = np.full(len(data), 1e-3)
    active = np.flatnonzero(gain > 0)
    for _ in range(MAX_STEPS):
        current, uphill = fields[active], slope[active]
        free = ~((current <= least) & (uphill < 0) | (current >= most) & (uphill > 0))
        free[:, 3:] &= not hold
        step = _damped_step(information[active], uphill, damping[active], free, current[:, 2])
        unexplained = np.maximum(total[active] - explained[active], 1e-3 * total[active])
        worthwhile = (step * uphill).sum(axis=1) > TOLERANCE * unexplained / model.volumes
        active, trial = active[worthwhile], np.clip(current + step, least, most)[worthwhile]
        if not active.size:
            break
        tried = _linearise(model, data[active], trial, ridge[active], noise[active])
        better = tried[0] > explained[active]
        for kept, new in zip((fields, *state), (trial, *tried), strict=True):
            kept[active[better]] = new[better]
        damping[active] = np.where(better, damping[active] / 4, 8 * damping[active] + 0.05)
    converged = ~np.isin(np.arange(len(data)), active)
    return Solution(fields, gain, prediction, information, noise, converged)


def _linearise(
    model: Model, data: np.ndarray, fields: np.ndarray, ridge: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the squares explained, gain, prediction, half its gradient, and information.

    `ridge` and `noise` weigh the priors on the gain and on the field, which the first includes.
    """
    weighed = model.predict(fields)
    gram = (weighed @ weighed.transpose(0, 2, 1)).astype(float)
    along = (weighed @ data[:, :, None])[..., 0].astype(float)
    power, overlap = gram[:, 0, 0] + ridge + 1e-30, gram[:, 0, 1:]
    gain = np.maximum(along[:, 0], 0) / power
    slope = gain[:, None] * (along[:, 1:] - gain[:, None] * overlap)
    curvature = gram[:, 1:, 1:] - overlap[:, :, None] * overlap[:, None] / power[:, None, None]
    prediction = gain[:, None] * weighed[:, 0]
    information = gain[:, None, None] ** 2 * curvature
    size = np.exp(fields[:, 2]) / (SIZE_PRIOR_MEAN * model.radius_deg)
    slope[:, 2] += noise * (1 - size)
    information[:, 2, 2] += noise * (1 + size)
    explained = gain * along[:, 0] + 2 * noise * (fields[:, 2] - size)
    if fields.shape[1] > 3:
        unusual = fields[:, 3] - np.log(model.summation.exponent)
        weight = noise / EXPONENT_PRIOR_SD**2
        slope[:, 3] -= weight * unusual
        information[:, 3, 3] += weight
        explained -= weight * unusual**2
    return explained, gain, prediction, slope, information


def _damped_step(
    information: np.ndarray,
    slope: np.ndarray,
    damping: np.ndarray,
    free: np.ndarray,
    log_size: np.ndarray,
) -> np.ndarray:
    """Return a step in the `free` parameters, of at most two sizes and a doubling of the size."""
    count = free.shape[1]
    scale = np.where(np.arange(count) < 2, np.exp(log_size)[:, None], 0.35) * free
    matrix = information * scale[:, :, None] * scale[:, None]
    ridge = (damping + 1e-5) * np.einsum("nii->n", matrix).clip(0) / count + 1e-12
    matrix += ridge[:, None, None] * np.eye(count)
    step = np.linalg.solve(matrix, (slope * scale)[..., None])[..., 0]
    return scale * step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 2, 1)
