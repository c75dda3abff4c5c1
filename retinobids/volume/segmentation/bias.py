"""The scanner's shading, as the exponential of a polynomial (after Van Leemput et al. 1999).

A local mean would flatten out towards the occipital pole, which is just where the signal of a
head coil changes fastest. A polynomial follows the trend to the edge of the brain.
"""

import numpy as np
from numpy.polynomial import legendre

DEGREE = 3
# The density, per unit of log intensity, of what is neither grey nor white matter.
OTHER_DENSITY = 0.15


def estimate_bias(
    image: np.ndarray, grey_prior: np.ndarray, white_prior: np.ndarray, step: int
) -> np.ndarray:
    """Return the intensity that white matter would have at each voxel.

    Every `step`-th voxel along each axis is used, wherever the priors expect tissue. Each round
    assigns those voxels softly to grey matter, white matter or neither, and refits the field.
    """
    values, grey, white = (
        array[::step, ::step, ::step] for array in (image, grey_prior, white_prior)
    )
    used = (grey + white > 0.6) & (values > 0.02)
    if used.sum() < 1000:
        return np.ones_like(image)
    bases = [legendre.legvander(np.linspace(-1, 1, size), DEGREE) for size in image.shape]
    orders = np.argwhere(np.indices((DEGREE + 1,) * 3).sum(axis=0) <= DEGREE)
    design = np.prod(
        [
            basis[step * index][:, order]
            for basis, index, order in zip(bases, np.nonzero(used), orders.T, strict=True)
        ],
        axis=0,
    )
    # The ridge tames the field in the corners, where there is no brain.
    ridge = np.diag(1e-5 * len(design) * orders.sum(axis=1))
    logs = np.log(values[used])
    priors = 0.1 + 0.8 * np.stack([grey[used], white[used]])
    means, spreads = np.array([[-0.35], [0.0]]), np.array([[0.15], [0.1]])

    shares = priors
    for _ in range(25):
        precisions = shares / spreads**2 * spreads.min() ** 2
        weighted = design.T * precisions.sum(axis=0)
        coefficients = np.linalg.solve(
            weighted @ design + ridge, design.T @ (precisions * (logs - means)).sum(axis=0)
        )
        residuals = logs - design @ coefficients
        densities = priors / spreads * np.exp(-0.5 * ((residuals - means) / spreads) ** 2) / 2.5
        shares = densities / (densities.sum(axis=0) + OTHER_DENSITY)
        totals = shares.sum(axis=1, keepdims=True) + 1e-9
        means = (shares * residuals).sum(axis=1, keepdims=True) / totals
        variances = (shares * (residuals - means) ** 2).sum(axis=1, keepdims=True) / totals
        spreads = np.clip(np.sqrt(variances), 0.04, 0.15)

    cube = np.zeros((DEGREE + 1,) * 3)
    cube[tuple(orders.T)] = coefficients
    field = np.einsum("abc,ia,jb,kc->ijk", cube, *bases, optimize=True)
    fitted = logs - residuals
    return np.exp(
        np.clip(field, fitted.min() - 0.2, fitted.max() + 0.2) + means[1], dtype=np.float32
    )
