"""Principal components of aligned borders (Corouge et al. 2003, section 3.3), and outliers."""

import numpy as np

from retinobids.atlas.borders.result import ShapeModel

NEGLIGIBLE_VARIANCE_MM2 = 1e-8
MIN_COHORT_FOR_OUTLIERS = 5
# The spread of a handful of distances is often small by chance, so it has floors.
MIN_RELATIVE_SPREAD = 0.5
MIN_SPREAD_MM = 0.5


def fit_shape_model(shapes_mm: np.ndarray) -> ShapeModel:
    """Return the model of complete (n, b, k, 2) shapes, with at most n - 1 modes."""
    count, mean = len(shapes_mm), shapes_mm.mean(axis=0)
    deviations = (shapes_mm - mean).reshape(count, -1)
    _, singular, modes = np.linalg.svd(deviations, full_matrices=False)
    variance = singular**2 / (count - 1)
    kept = max(1, int((variance > NEGLIGIBLE_VARIANCE_MM2).sum()))
    modes = modes[:kept]
    # A mode's sign is arbitrary; this one spreads the borders, whichever LAPACK is used.
    spreading = modes @ (mean - mean.mean(axis=(0, 1))).ravel()
    modes = modes * np.where(spreading < 0, -1, 1)[:, None]
    return ShapeModel(mean, modes.reshape(kept, *mean.shape), variance[:kept], deviations @ modes.T)


def distance_from_others_mm(shapes_mm: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return each shape's root mean square distance from the others' mean, where `measured`."""
    count = len(shapes_mm)
    offsets = (shapes_mm - shapes_mm.mean(axis=0)) * count / (count - 1)
    return np.sqrt(np.mean((offsets**2).sum(axis=3), axis=(1, 2), where=measured))


def outlying(distance_mm: np.ndarray, *, outlier_z: float) -> np.ndarray:
    """Return which distances lie `outlier_z` robust standard deviations above the median."""
    if len(distance_mm) < MIN_COHORT_FOR_OUTLIERS:
        return np.zeros(len(distance_mm), bool)
    median = np.median(distance_mm)
    spread = 1.4826 * np.median(np.abs(distance_mm - median))
    return distance_mm > median + outlier_z * max(
        spread, MIN_RELATIVE_SPREAD * median, MIN_SPREAD_MM
    )
