"""Principal components of aligned borders (Corouge et al. 2003, section 3.3)."""

import numpy as np

from retinobids.atlas.borders.result import ShapeModel

NEGLIGIBLE_VARIANCE_MM2 = 1e-8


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
