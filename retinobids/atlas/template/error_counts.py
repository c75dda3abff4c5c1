"""Quantiles of errors over any number of participants, from counts that simply add up."""

import numpy as np

# Bins are 1% wide, and of equal width below about a hundredth of a degree.
_SMALLEST_DEG = 0.01
_BINS_PER_UNIT = 100
_HALF = 1100
BIN_COUNT = 2 * _HALF


def count_errors(errors_deg: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Return (groups, BIN_COUNT) counts of the finite signed errors whose group is in range."""
    scored = np.isfinite(errors_deg) & (group >= 0) & (group < groups)
    bins = np.floor(np.arcsinh(errors_deg[scored] / _SMALLEST_DEG) * _BINS_PER_UNIT).astype(int)
    cells = group[scored] * BIN_COUNT + np.clip(bins + _HALF, 0, BIN_COUNT - 1)
    return np.bincount(cells, minlength=groups * BIN_COUNT).reshape(groups, BIN_COUNT)


def signed_median_deg(counts: np.ndarray) -> float:
    """Return the median of one group's errors; NaN if it has none."""
    return _quantile_deg(counts, 0.5, _HALF)


def absolute_quantile_deg(counts: np.ndarray, quantile: float = 0.5) -> float:
    """Return a quantile of the size of one group's errors; NaN if it has none."""
    return _quantile_deg(counts[_HALF:] + counts[_HALF - 1 :: -1], quantile, 0)


def _quantile_deg(counts: np.ndarray, quantile: float, zero_bin: int) -> float:
    if not counts.any():
        return np.nan
    cumulative = np.cumsum(counts)
    rank = quantile * cumulative[-1]
    found = int(np.searchsorted(cumulative, rank))
    position = found + 1 - (cumulative[found] - rank) / counts[found]
    return float(_SMALLEST_DEG * np.sinh((position - zero_bin) / _BINS_PER_UNIT))
