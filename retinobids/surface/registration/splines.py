"""Cubic B-splines over an image, and the banded normal equations of fields made of them."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

# How often a field is differentiated along x and along y.
Order = tuple[int, int]
VALUE: Order = (0, 0)

_DEGREE = 3
# Two splines overlap if their nodes are at most `_DEGREE` apart.
_OFFSETS = np.arange(-_DEGREE, _DEGREE + 1)


class SplineLattice:
    """Nodes every `knot_mm` under an image of (X, Y) pixels. Leading axes of arrays are kept.

    Every sum over pixels separates along the two axes, so each is a pair of small matrix products.
    """

    def __init__(self, image_shape: tuple[int, ...], pixel_mm: float, knot_mm: float) -> None:
        self.pixel_mm, self.knot_mm = pixel_mm, knot_mm
        self._x, self._y = (_basis(size, pixel_mm, knot_mm) for size in image_shape)
        self.shape = (self._x[0].shape[1], self._y[0].shape[1])
        self._grams = [[each.T @ each for each in basis] for basis in (self._x, self._y)]
        self._overlaps: dict[tuple[Order, Order], list[np.ndarray]] = {}

    def image(self, nodes: np.ndarray, order: Order = VALUE) -> np.ndarray:
        """Return the field with these (I, J) `nodes`, or one of its derivatives per mm."""
        return self._x[order[0]] @ nodes @ self._y[order[1]].T

    def gather(self, image: np.ndarray, order: Order = VALUE) -> np.ndarray:
        """Return the transpose of `image` applied to an image: a gradient at the nodes."""
        return self._x[order[0]].T @ image @ self._y[order[1]]

    def squared(self, nodes: np.ndarray, order: Order) -> np.ndarray:
        """Return `gather` of `image`: half the gradient of the image's sum of squares."""
        return self._grams[0][order[0]] @ nodes @ self._grams[1][order[1]]

    def nodes(self, image: np.ndarray) -> np.ndarray:
        """Return the nodes of the field that is closest to `image`."""
        return np.linalg.pinv(self._x[0]) @ image @ np.linalg.pinv(self._y[0]).T

    def stencil(self, weight: np.ndarray, own: Order = VALUE, other: Order = VALUE) -> np.ndarray:
        """Return the (7 I, 7 J) weighted sums of each spline's products with its neighbours."""
        if (own, other) not in self._overlaps:
            self._overlaps[own, other] = [
                _overlap(basis[first], basis[second])
                for basis, first, second in zip((self._x, self._y), own, other, strict=True)
            ]
        along_x, along_y = self._overlaps[own, other]
        # A barrier against folds weighs only a few pixels.
        used = np.asarray(weight.reshape(-1, *weight.shape[-2:]).any(axis=0))
        rows, columns = (_span(np.asarray(used.any(axis=axis))) for axis in (1, 0))
        return along_x[rows].T @ weight[..., rows, columns] @ along_y[columns]

    def factorise(self, stencils: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor of the (2, 2) `stencils` that couple two fields."""
        source, target, height = self._band_layout
        band = np.zeros((2 * self.shape[0] * self.shape[1], height))
        band.ravel()[target] = stencils.ravel()[source]
        return linalg.cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, factor: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the (2, I, J) nodes that the factorised matrix turns into `gradient`."""
        column = np.moveaxis(gradient, 0, -1).ravel()
        solution = linalg.cho_solve_banded((factor, True), column, check_finite=False)
        return np.moveaxis(solution.reshape(*self.shape, 2), -1, 0)

    def draw(self, factor: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, 2, I, J) Gaussian nodes whose precision is the factorised matrix."""
        noise = rng.standard_normal((factor.shape[1], count))
        columns, _ = linalg.lapack.dtbtrs(factor, noise, uplo="L", trans="T")
        return columns.reshape(*self.shape, 2, count).transpose(3, 2, 0, 1)

    @cached_property
    def _band_layout(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Which entries of the stencils lie in the lower band, where, and the band's height."""
        rows, columns = self.shape
        field, other_field, down, row, across, column = np.ix_(
            np.arange(2), np.arange(2), _OFFSETS, np.arange(rows), _OFFSETS, np.arange(columns)
        )
        own = 2 * (row * columns + column) + field
        other = 2 * ((row + down) * columns + column + across) + other_field
        exists = (row + down < rows) & (column + across >= 0) & (column + across < columns)
        kept = exists & (other >= own)
        height = 2 * _DEGREE * (columns + 1) + 2
        return np.flatnonzero(kept), (own * height + other - own)[kept], height


def _basis(pixels: int, pixel_mm: float, knot_mm: float) -> list[np.ndarray]:
    """Return the (pixels, nodes) splines along one axis, and their first two derivatives."""
    spans = max(int(np.ceil((pixels - 1) * pixel_mm / knot_mm)), 1)
    knots_mm = np.arange(-_DEGREE, spans + _DEGREE + 1) * knot_mm
    splines = BSpline(knots_mm, np.eye(spans + _DEGREE), _DEGREE)
    return [splines(np.arange(pixels) * pixel_mm, order) for order in range(3)]


def _span(used: np.ndarray) -> slice:
    return slice(used.argmax(), len(used) - used[::-1].argmax())


def _overlap(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    padded = np.pad(other, ((0, 0), (_DEGREE, _DEGREE)))
    return np.hstack([own * padded[:, k : k + own.shape[1]] for k in range(len(_OFFSETS))])
