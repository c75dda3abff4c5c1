"""Cohorts of flat-map borders with known modes of variation."""

from dataclasses import replace

import numpy as np

from retinobids.core.areas import BORDER_NAMES, Border

# Each border is a ray of a log-polar map; dorsal rays have positive angles.
RAY_ANGLES = np.array([-1.1, 1.1, -1.75, 1.75, -2.2, 2.2])[:, None]
RANGE_DEG = (1.0, 9.0)
SCORE_SD_MM = np.array([4.0, 2.0, 1.0])


def mean_shape(eccentricity_deg):
    """Return (6, k) complex positions at (6, k) eccentricities."""
    return 15 * np.log(eccentricity_deg * np.exp(1j * RAY_ANGLES) + 0.75)


def true_modes(eccentricity_deg):
    """Return three (6, k) complex displacements. None moves the centre or bisector of V1."""
    outwards = np.log(eccentricity_deg) / np.log(RANGE_DEG[1])
    widening = 1j * np.array([-0.3, 0.3, -0.7, 0.7, -1, 1])[:, None] * (0.5 + outwards / 2)
    shear = np.array([0, 0, -0.6, 0.6, -1, 1])[:, None] + 0j * outwards
    bending = 1j * np.array([0, 0, 1, 1, 1, 1])[:, None] * np.cos(np.pi * outwards)
    return np.array([widening, shear, bending])


def true_shapes(scores, eccentricity_deg):
    """Return (n, 6, k) complex positions."""
    return mean_shape(eccentricity_deg) + np.tensordot(scores, true_modes(eccentricity_deg), 1)


def simulate_cohort(count, seed=0, *, noise_mm=0.0, truncation=0.0):
    """Return {label: borders} in random poses, and the (n, 3) uncorrelated scores.

    Eccentricity gets 30% noise per mm of `noise_mm`. Half of the borders lose up to the share
    `truncation` of their points at the outer end, and up to half of that at the fovea.
    """
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((count, 3))
    if count > 3:
        scores = np.linalg.qr(scores - scores.mean(axis=0))[0] * np.sqrt(count - 1)
    scores *= SCORE_SD_MM
    eccentricity_deg = np.geomspace(*RANGE_DEG, 40)
    cohort = {}
    for number, shape in enumerate(true_shapes(scores, np.tile(eccentricity_deg, (6, 1)))):
        borders = []
        for name, line in zip(BORDER_NAMES, shape, strict=True):
            lost = rng.uniform(0, [20, 40]) * truncation * (rng.random() < 0.5)
            kept = slice(int(lost[0]), 40 - int(lost[1]))
            flat_mm = np.c_[line.real, line.imag] + rng.normal(0, noise_mm, (40, 2))
            measured_deg = eccentricity_deg * np.exp(rng.normal(0, 0.3 * noise_mm, 40))
            borders.append(border_of(name, flat_mm[kept], measured_deg[kept]))
        cohort[f"{number + 1:02}"] = moved(borders, rng.uniform(0, 7), rng.normal(0, 30, 2))
    return cohort, scores


def border_of(name, flat_mm, eccentricity_deg):
    position_mm = np.pad(flat_mm, ((0, 0), (0, 1)))
    return Border(name, flat_mm, position_mm, eccentricity_deg, np.full(len(flat_mm), np.nan))


def moved(borders, angle, shift_mm):
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return [replace(border, flat_mm=border.flat_mm @ rotation + shift_mm) for border in borders]


def recovery(atlas, scores):
    """Return, for each true mode, |cosine| with the one found, |r| of scores, variance ratio."""
    modes = true_modes(atlas.eccentricity_deg).reshape(3, -1)
    lengths = np.linalg.norm(modes, axis=1)
    found = atlas.model.modes[:3].reshape(3, -1, 2) @ [1, 1j]
    cosines = np.abs((found.conj() * modes).real.sum(axis=1)) / lengths
    correlations = [
        abs(np.corrcoef(scores[:, k], atlas.model.scores_mm[:, k])[0, 1]) for k in range(3)
    ]
    ratios = atlas.model.variance_mm2[:3] / (SCORE_SD_MM * lengths) ** 2
    return cosines, np.array(correlations), ratios
