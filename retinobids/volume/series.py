"""Time series before any fit: echoes, gaps, unsettled volumes and confounds."""

from collections.abc import Sequence

import numpy as np

from retinobids.core.motion import RunMotion
from retinobids.core.volume import Volume
from retinobids.volume.settings import AlignmentSettings

_MOST_VOLUMES = 12
# Responses and breathing move the brain's mean by less than this.
_LEAST_EXCESS = 0.01
# Only the worst spikes get a regressor each, so that enough volumes are left for the fit.
_MOST_SPIKE_SHARE = 0.25
# Of grey matter at 3 T. Weights change slowly with it, so other field strengths lose little.
_T2_STAR_S = 0.04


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


def motion_confounds(motion: RunMotion, settings: AlignmentSettings) -> np.ndarray:
    """Return (stored volumes, k): one column for each spike, and the poses if asked for."""
    steps_mm = motion.framewise_displacement_mm
    worst = np.argsort(-steps_mm, kind="stable")[: int(_MOST_SPIKE_SHARE * len(steps_mm))]
    spikes = np.sort(worst[steps_mm[worst] > settings.spike_mm])
    columns = [(np.arange(len(steps_mm))[:, None] == spikes).astype(float)]
    if settings.regress_motion:
        columns += [motion.translation_mm, motion.rotation_deg]
    return np.hstack(columns)


def echo_weights(echo_times_s: Sequence[float]) -> np.ndarray:
    """Return each echo's share of their mean, by its BOLD sensitivity.

    One weight serves all voxels, since a map of weights would not move with the head.
    """
    times_s = np.array(echo_times_s)
    weights = times_s * np.exp(-times_s / _T2_STAR_S)
    return (weights / weights.sum()).astype(np.float32)


def interpolate_gaps(series: np.ndarray, *, empty: float) -> tuple[int, int]:
    """Interpolate over NaN and infinity in (units, volumes), in place.

    A unit that lacks more than half of its volumes is set to `empty`. Returns how many units were
    lost in that way, and how many single values were filled in.
    """
    gaps = np.zeros(len(series), np.int32)
    for volume in series.T:
        gaps += ~np.isfinite(volume)
    lost = gaps > series.shape[1] / 2
    series[lost] = empty
    volumes = np.arange(series.shape[1])
    for unit in np.flatnonzero((gaps > 0) & ~lost):
        known = np.isfinite(series[unit])
        series[unit] = np.interp(volumes, volumes[known], series[unit, known])
    return int(lost.sum()), int(gaps[~lost].sum())
