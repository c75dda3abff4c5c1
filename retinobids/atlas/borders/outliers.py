"""Participants whose borders lie further from the others' than the cohort's variation explains."""

import numpy as np
from scipy.special import fdtrc, ndtr

MIN_COHORT = 5
# Only those this far beyond the median are tested, and against the rest: outliers hide each other.
SUSPECT_RATIO = 1.8
MIN_DISTANCE_MM = 2.0


def distance_from_others_mm(shapes_mm: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return each shape's root mean square distance from the others' mean, where `measured`."""
    count = len(shapes_mm)
    offsets = (shapes_mm - shapes_mm.mean(axis=0)) * count / (count - 1)
    return np.sqrt(np.mean((offsets**2).sum(axis=3), axis=(1, 2), where=measured))


def outlying(shapes_mm: np.ndarray, distance_mm: np.ndarray, *, outlier_z: float) -> np.ndarray:
    """Return which participants are as unlikely as `outlier_z` standard deviations.

    A squared distance over the others' variance follows about an F distribution, whose degrees of
    freedom are the effective number of modes: when one mode dominates, large distances are usual.
    """
    suspect = distance_mm > max(SUSPECT_RATIO * np.median(distance_mm), MIN_DISTANCE_MM)
    if len(shapes_mm) < MIN_COHORT:
        return np.zeros_like(suspect)
    points = shapes_mm.reshape(len(shapes_mm), -1) / np.sqrt(shapes_mm[0].size / 2)
    usual = points[~suspect]
    count, mean = len(usual), usual.mean(axis=0)
    variances = np.linalg.svd(usual - mean, compute_uv=False) ** 2 / (count - 1) + 1e-12
    modes = variances.sum() ** 2 / (variances**2).sum()
    ratio = ((points - mean) ** 2).sum(axis=1) / (variances.sum() * (1 + 1 / count))
    return suspect & (fdtrc(modes, modes * (count - 1), ratio) < ndtr(-outlier_z))
