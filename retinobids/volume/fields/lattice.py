"""A smooth function on an image's grid, as cubic B-splines on a coarser lattice of knots."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from retinobids.volume.splines import along_axes


class SplineLattice:
    """Knots about `spacing_mm` apart over a grid, evaluated at every `strides`-th voxel."""

    def __init__(
        self, shape: tuple[int, ...], voxel_mm: np.ndarray, spacing_mm: float, strides: np.ndarray
    ) -> None:
        self._splines, self._spacing_mm = [], []
        for size, step_mm in zip(shape, voxel_mm, strict=True):
            cells = max(1, round((size - 1) * step_mm / spacing_mm))
            knots = np.arange(-3, cells + 4) * (size - 1) / cells
            self._splines.append(BSpline(knots, np.eye(cells + 3), 3))
            self._spacing_mm.append((size - 1) * step_mm / cells)
        self._whole = [
            spline(np.arange(size)) for spline, size in zip(self._splines, shape, strict=True)
        ]
        self.shape = tuple(basis.shape[1] for basis in self._whole)
        values = [b[::n].astype(np.float32) for b, n in zip(self._whole, strides, strict=True)]
        self._bases: dict[int | None, list[np.ndarray]] = {None: values}
        for axis, spline in enumerate(self._splines):
            slopes = spline(np.arange(0, shape[axis], strides[axis]), 1) / voxel_mm[axis]
            self._bases[axis] = [*values[:axis], slopes.astype(np.float32), *values[axis + 1 :]]

    def evaluate(self, coefficients: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Return the function at the sampled voxels, or its slope per mm along `axis`."""
        return along_axes(coefficients.reshape(self.shape), self._bases[axis])

    def gather(self, values: np.ndarray, axis: int | None = None, *, power: int = 1) -> np.ndarray:
        """Apply the transpose of `evaluate`; with `power` 2, give a normal matrix's diagonal."""
        return along_axes(values, [basis.T**power for basis in self._bases[axis]]).ravel()

    def on_whole_grid(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the function at every voxel."""
        return along_axes(coefficients.reshape(self.shape), self._whole)

    def fit(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients that best give smooth `values` at every voxel."""
        inverses = []
        for basis in self._whole:
            bend = np.diff(np.eye(basis.shape[1]), 2, axis=0)
            inverses.append(np.linalg.solve(basis.T @ basis + 1e-4 * bend.T @ bend, basis.T))
        return along_axes(values, inverses).ravel()

    def roughness(self, length_mm: float) -> sparse.csr_array:
        """Return the quadratic form of the integral of curvature squared.

        Slope over `length_mm` counts as curvature too, so the function levels off far from data.
        """
        slopes = []
        for axis, size in enumerate(self.shape):
            factors = [sparse.eye_array(each) for each in self.shape]
            factors[axis] = sparse.csr_array(np.diff(np.eye(size), axis=0) / self._spacing_mm[axis])
            slopes.append(sparse.kron(sparse.kron(factors[0], factors[1]), factors[2]))
        gradient = sparse.vstack(slopes).tocsr()
        laplacian = gradient.T @ gradient
        form = laplacian @ laplacian + laplacian / length_mm**2
        return sparse.csr_array(form * np.prod(self._spacing_mm))
