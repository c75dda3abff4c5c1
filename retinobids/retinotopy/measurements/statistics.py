"""Summaries that are NaN, without a warning, when there is nothing to summarise."""

from collections.abc import Sequence

import numpy as np


def finite_median(values: np.ndarray | None, keep: np.ndarray) -> float:
    """Return the median of the finite `values` in the mask `keep`."""
    if values is None:
        return np.nan
    chosen = values[keep & np.isfinite(values)]
    return float(np.median(chosen)) if chosen.size else np.nan


def finite_mean(values: Sequence[float]) -> float:
    """Return the mean of the finite `values`."""
    finite = [value for value in values if np.isfinite(value)]
    return float(np.mean(finite)) if finite else np.nan


def share(weights: np.ndarray, keep: np.ndarray) -> float:
    """Return the part of `weights` that lies in the mask `keep`."""
    return float(weights[keep].sum() / weights.sum()) if weights.sum() > 0 else np.nan
