"""Estimates of the stretches of border that a participant lacks, which PCA cannot do without."""

import numpy as np
from scipy.spatial.distance import cdist

from retinobids.atlas.borders.frame import to_centred_frame

SMOOTH_ROUNDS = 4
ROUNDS = 8
# A few participants give a poor covariance. It is blended, as if from this many more, with one in
# which nearby points move together.
PRIOR_PARTICIPANTS = 2.0
PRIOR_RANGE_MM = 30.0
POINT_VARIANCE_MM2 = 0.1**2
POSE_VARIANCE_MM2 = 20.0**2


def align_and_complete(matched: np.ndarray) -> np.ndarray:
    """Return (n, b, k, 2) shapes in the centred frame, with an estimate in place of each NaN.

    A missing point gets its expected place given the participant's own points, under a Gaussian
    fitted to the others. The frame is then taken again from the completed V1, so that it too is
    unbiased by truncation. Measured points are only ever moved rigidly.
    """
    missing = np.isnan(matched)
    shapes = to_centred_frame(matched)
    if not missing.any():
        return shapes
    shapes = np.where(missing, np.nanmean(shapes, axis=0), shapes)
    # The mean is a poor first guess that leaves steps in the lines. Until smooth continuations
    # have replaced it, the cohort's covariance would hand those steps from one to another.
    for trust in [0.0] * SMOOTH_ROUNDS + [1.0] * ROUNDS:
        shapes = to_centred_frame(_refill(shapes, missing, trust))
    return shapes


def _refill(shapes: np.ndarray, missing: np.ndarray, trust: float) -> np.ndarray:
    count = len(shapes)
    rows, absent = shapes.reshape(count, -1).copy(), missing.reshape(count, -1)
    mean = rows.mean(axis=0)
    deviations = rows - mean
    scatter = deviations.T @ deviations
    shared = _prior_covariance(mean.reshape(-1, 2), float(deviations.var()), count)
    for row in np.flatnonzero(absent.any(axis=1)):
        # Leaving the participant out keeps last round's guess from confirming itself.
        own, unseen, seen = deviations[row], absent[row], ~absent[row]
        others_mean = mean - own / (count - 1)
        others_scatter = scatter - np.outer(own, own) * count / (count - 1)
        covariance = trust * others_scatter / (count - 2 + PRIOR_PARTICIPANTS) + shared
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)], (rows[row] - others_mean)[seen])
        rows[row, unseen] = others_mean[unseen] + covariance[np.ix_(unseen, seen)] @ weights
    return rows.reshape(shapes.shape)


def _prior_covariance(points_mm: np.ndarray, variance_mm2: float, count: int) -> np.ndarray:
    """Return smooth deformation, noise, and a free rigid motion, as the pose is still uncertain."""
    weight = PRIOR_PARTICIPANTS / (count - 2 + PRIOR_PARTICIPANTS)
    nearness = np.exp(-cdist(points_mm, points_mm) / PRIOR_RANGE_MM)
    turn = (points_mm @ [[0, 1], [-1, 0]]).ravel() / points_mm.std()
    alike = weight * variance_mm2 * nearness + POINT_VARIANCE_MM2 * np.eye(len(points_mm))
    return np.kron(alike + POSE_VARIANCE_MM2, np.eye(2)) + POSE_VARIANCE_MM2 * np.outer(turn, turn)
