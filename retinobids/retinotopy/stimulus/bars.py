"""Sweeping bars, as a movie of apertures."""

from collections.abc import Sequence

import numpy as np

from retinobids.retinotopy.stimulus.apertures import FieldGrid
from retinobids.retinotopy.stimulus.blocks import Apertures

# Four directions and their opposites, with a blank (None) after every second sweep.
EIGHT_SWEEPS = (0, 135, None, 270, 45, None, 180, 315, None, 90, 225, None)


def sweeping_bars(
    *,
    radius_deg: float = 8.5,
    bar_width_deg: float | None = None,
    directions_deg: Sequence[float | None] = EIGHT_SWEEPS,
    steps: int = 12,
    blank_steps: int = 6,
    step_s: float = 2.0,
    onset_s: float = 0.0,
    pixels: int = 100,
) -> Apertures:
    """Return a bar that crosses a circular window once for each of `directions_deg`.

    Parameters
    ----------
    bar_width_deg
        None: a quarter of the radius.
    directions_deg
        Where the bar heads: 0 to the right, 90 upwards. None is a blank of `blank_steps`.
    steps
        Positions in each sweep, each held for `step_s`.
    """
    x_deg, y_deg = (
        axis.reshape(pixels, pixels) for axis in FieldGrid.uniform(radius_deg, pixels).points_deg()
    )
    window = np.hypot(x_deg, y_deg) <= radius_deg
    half_width_deg = (bar_width_deg or radius_deg / 4) / 2
    centres_deg = radius_deg * ((2 * np.arange(steps) + 1) / steps - 1)
    frames = []
    for direction_deg in directions_deg:
        if direction_deg is None:
            frames += [np.zeros_like(window)] * blank_steps
            continue
        heading = np.radians(direction_deg)
        along_deg = x_deg * np.cos(heading) + y_deg * np.sin(heading)
        frames += [window & (np.abs(along_deg - at) <= half_width_deg) for at in centres_deg]
    return Apertures(
        frames=np.array(frames), width_deg=2 * radius_deg, frame_s=step_s, onset_s=onset_s
    )
