"""Smooth random functions of position."""

import numpy as np

WAVES = 16


def smooth_noise(
    points: np.ndarray, wavelength: float, rng: np.random.Generator, channels: int = 1
) -> np.ndarray:
    """Return (n, channels) sums of plane waves at (n, d) `points`, with unit variance.

    The draws do not depend on the points, so a seed gives one function on meshes of any density.
    """
    headings = rng.normal(size=(points.shape[1], WAVES))
    headings *= 2 * np.pi / wavelength / np.linalg.norm(headings, axis=0)
    phases = points @ (headings * rng.uniform(0.6, 1.4, WAVES)) + rng.uniform(0, 2 * np.pi, WAVES)
    return np.cos(phases) @ rng.choice([-1, 1], (WAVES, channels)) * np.sqrt(2 / WAVES)
