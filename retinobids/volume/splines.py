"""Cubic B-spline interpolation of images, which blurs far less than trilinear."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from retinobids.core.compiled import compiled
from retinobids.core.volume import Volume

# Coefficients beyond each face, so that the compiled loops need no boundary cases.
_MARGIN = 2


@dataclass(frozen=True, eq=False)
class SplineImage:
    """A 3-D image that can be read anywhere. Beyond its faces it repeats the outermost voxels."""

    coefficients: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, image: Volume) -> "SplineImage":
        """Return the spline that passes through the voxels of `image`."""
        return cls(along_axes(image.data, [_prefilter(n) for n in image.shape]), image.affine)

    def at_voxels(self, indices: np.ndarray) -> np.ndarray:
        """Return the (n,) values at (n, 3) fractional voxel indices."""
        return _values(self.coefficients, np.ascontiguousarray(indices, np.float64))

    def under(
        self, to_voxel: np.ndarray, points_mm: np.ndarray, *, margin: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at (n, 3) points under a (4, 4) map, and which lie in the image.

        Those lie at least `margin` voxels inside the outermost centres.
        """
        last = np.array(self.coefficients.shape) - 2.0 * _MARGIN - 1 - margin
        matrix, points = (np.ascontiguousarray(each, np.float64) for each in (to_voxel, points_mm))
        indices, inside = _moved(matrix, points, float(margin), last)
        return _values(self.coefficients, indices), inside

    def at(self, points_mm: np.ndarray) -> np.ndarray:
        """Return the (n,) values at (n, 3) positions."""
        return self.under(np.linalg.inv(self.affine), points_mm)[0]

    def with_gradient(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) values and their (n, 3) gradients per mm."""
        to_voxel = np.linalg.inv(self.affine)
        indices = np.ascontiguousarray(apply_affine(to_voxel, points_mm), np.float64)
        values, slopes = _values_and_slopes(self.coefficients, indices)
        return values, slopes @ to_voxel[:3, :3]


def along_axes(data: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Return 3-D `data` with one (new, old) matrix applied along each axis.

    Separable filters run several times faster as matrix products than as recursions.
    """
    first, second, third = matrices
    data = np.ascontiguousarray(data, first.dtype)
    result = (first @ data.reshape(len(data), -1)).reshape(len(first), *data.shape[1:])
    result = second @ result
    return (result.reshape(-1, data.shape[2]) @ third.T).reshape(len(first), len(second), -1)


def without_denormals(matrix: np.ndarray) -> np.ndarray:
    """Return a filter as float32, less the tiny tails that would slow every product."""
    return np.where(np.abs(matrix) < 1e-8, 0, matrix).astype(np.float32)


@lru_cache(maxsize=64)
def _prefilter(size: int) -> np.ndarray:
    reach = 12
    extended = np.pad(np.eye(size), ((reach, reach), (0, 0)), mode="edge")
    filtered = ndimage.spline_filter1d(extended, axis=0)
    return without_denormals(filtered[reach - _MARGIN : reach + size + _MARGIN])


@compiled
def _moved(
    matrix: np.ndarray, points: np.ndarray, first: float, last: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """NumPy takes longer over rows of three than the interpolation itself takes."""
    indices, inside = np.empty_like(points), np.ones(len(points), np.bool_)
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        for axis in range(3):
            index = matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z
            indices[n, axis] = index + matrix[axis, 3]
            inside[n] &= first <= indices[n, axis] <= last[axis]
    return indices, inside


@compiled
def _basis(index: float, size: int) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """Return the first of four coefficients along an axis, their weights and their slopes."""
    padded = index + _MARGIN
    live = 1.0
    if not 1.0 <= padded <= size - 2.001:  # Also true for NaN, which must not index memory.
        padded, live = (size - 2.001 if padded > 1.0 else 1.0), 0.0
    cell = int(padded)
    t = padded - cell
    u = 1 - t
    weights = (u * u * u / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t**3 / 6)
    slopes = (
        -live * u * u / 2,
        live * t * (1.5 * t - 2),
        live * u * (2 - 1.5 * u),
        live * t * t / 2,
    )
    return cell - 1, weights, slopes


@compiled
def _values(coefficients: np.ndarray, indices: np.ndarray) -> np.ndarray:
    ni, nj, nk = coefficients.shape
    flat = coefficients.ravel()
    values = np.empty(len(indices))
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)  # Unsigned: no wrap-around checks.
    for n in range(len(indices)):
        i, wi, _ = _basis(indices[n, 0], ni)
        j, wj, _ = _basis(indices[n, 1], nj)
        k, wk, _ = _basis(indices[n, 2], nk)
        total = 0.0
        for a in range(4):
            plane = 0.0
            for b in range(4):
                at = np.uint64(((i + a) * nj + j + b) * nk + k)
                near = flat[at] * wk[0] + flat[at + one] * wk[1]
                plane += wj[b] * (near + (flat[at + two] * wk[2] + flat[at + three] * wk[3]))
            total += wi[a] * plane
        values[n] = total
    return values


@compiled
def _values_and_slopes(
    coefficients: np.ndarray, indices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    ni, nj, nk = coefficients.shape
    flat = coefficients.ravel()
    values, slopes = np.empty(len(indices)), np.empty((len(indices), 3))
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for n in range(len(indices)):
        i, wi, si = _basis(indices[n, 0], ni)
        j, wj, sj = _basis(indices[n, 1], nj)
        k, wk, sk = _basis(indices[n, 2], nk)
        total = along_i = along_j = along_k = 0.0
        for a in range(4):
            plane = plane_j = plane_k = 0.0
            for b in range(4):
                at = np.uint64(((i + a) * nj + j + b) * nk + k)
                p, q, r, s = flat[at], flat[at + one], flat[at + two], flat[at + three]
                row = (p * wk[0] + q * wk[1]) + (r * wk[2] + s * wk[3])
                plane += wj[b] * row
                plane_j += sj[b] * row
                plane_k += wj[b] * ((p * sk[0] + q * sk[1]) + (r * sk[2] + s * sk[3]))
            total += wi[a] * plane
            along_i += si[a] * plane
            along_j += wi[a] * plane_j
            along_k += wi[a] * plane_k
        values[n] = total
        slopes[n, 0], slopes[n, 1], slopes[n, 2] = along_i, along_j, along_k
    return values, slopes
