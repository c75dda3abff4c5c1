"""Volumes at the start of a run that were taken before the magnetisation settled."""

import numpy as np

from retinobids.core.volume import Volume

_MOST_VOLUMES = 12
# Responses and breathing move the brain's mean by less than this.
_LEAST_EXCESS = 0.01


def unsettled_volumes(run: Volume) -> int:
    """Return how many first volumes are clearly brighter than those that follow."""
    early = run.data[::2, ::2, :, :50]
    typical = np.median(early[..., :: max(1, early.shape[3] // 7)], axis=3)
    level = early[typical >= 0.4 * np.percentile(typical, 99)].mean(axis=0, dtype=float)
    most = min(_MOST_VOLUMES, len(level) // 3)
    if most == 0:
        return 0
    # A line through the later volumes, so that a steady drift is not taken for saturation.
    time = np.arange(len(level))
    line = np.polyval(np.polyfit(time[most:], level[most:], 1), time)
    spread = 1.4826 * np.median(np.abs(level - line)[most:])
    bright = (level - line)[:most] > max(4 * spread, _LEAST_EXCESS * np.median(level))
    return int(np.cumprod(bright).sum())
