"""What a fit leaves over: its error on data that it has not seen, and samples of its noise."""

from collections.abc import Sequence

import numpy as np

from retinobids.retinotopy.prf.fit import PrfFitter
from retinobids.retinotopy.prf.statistics import UnitFields, sum_of_squares


def cross_validated_r2(
    fitter: PrfFitter, first: np.ndarray, folds: Sequence[UnitFields]
) -> np.ndarray:
    """Return each unit's R2 when each of two folds is predicted by the other's field and gain.

    `folds` were fitted to the volumes in the mask `first`, and to the rest. A fold that found no
    field predicts no response. NaN where a fold lacks the data for a fit.
    """

    def explained(units: np.ndarray) -> np.ndarray:
        data = fitter.data(units)
        from_first, from_rest = (fitter.predicted(fold, units) for fold in folds)
        missed = sum_of_squares(data - np.where(first, from_rest, from_first))
        return 1 - missed / (sum_of_squares(data) + 1e-30)

    measured = np.isfinite(folds[0].noise_percent + folds[1].noise_percent)
    r2 = np.full(len(measured), np.nan)
    r2[measured] = fitter.in_chunks(explained, np.flatnonzero(measured))
    return r2


def noise_samples(fitter: PrfFitter, fields: UnitFields, count: int, seed: int) -> np.ndarray:
    """Return (units, count) standard normal values, as alike between units as their residuals."""
    probes = np.random.default_rng(seed).standard_normal((len(fitter.run_of_volume), count))

    def sample(units: np.ndarray) -> np.ndarray:
        residual = fitter.data(units) - fitter.predicted(fields, units)
        lengths = np.sqrt(sum_of_squares(residual))[:, None] + 1e-30
        return (residual / lengths) @ probes.astype(np.float32)

    return fitter.in_chunks(sample, np.arange(len(fields.gain)))
