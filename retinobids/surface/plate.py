"""Differences between the pixels of a region, for fitting smooth fields on it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from retinobids.surface.grid import stencil_pixels


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """Operators on the k values of ``image[domain]``.

    Attributes
    ----------
    bending
        (k, k) whose quadratic form is the thin-plate energy, in mm to the power -2.
    gradient
        (t, k) giving x + iy per mm on each of t triangles, two to a square of pixels.
    corners
        (t, 3) the pixels of each triangle.
    """

    domain: np.ndarray
    bending: sparse.csr_array
    gradient: sparse.csr_array
    corners: np.ndarray

    @classmethod
    def over(cls, domain: np.ndarray, spacing_mm: float, bank: np.ndarray) -> "ThinPlate":
        """Return the plate on `domain`, slit where the image `bank` passes from -1 to 1."""
        banks = bank[domain]

        def difference(
            offsets: list[tuple[int, int]], factors: list[complex]
        ) -> tuple[sparse.csr_array, np.ndarray]:
            pixels = stencil_pixels(domain, offsets)
            pixels = pixels[np.ptp(banks[pixels], axis=1) < 2]
            starts = np.arange(len(pixels) + 1) * len(offsets)
            entries = (np.tile(factors, len(pixels)), pixels.ravel(), starts)
            return sparse.csr_array(entries, shape=(len(pixels), len(banks))), pixels

        xx, _ = difference([(-1, 0), (0, 0), (1, 0)], [1.0, -2, 1])
        yy, _ = difference([(0, -1), (0, 0), (0, 1)], [1.0, -2, 1])
        xy, _ = difference([(0, 0), (1, 0), (0, 1), (1, 1)], [1.0, -1, -1, 1])
        lower, lower_corners = difference([(0, 0), (1, 0), (0, 1)], [-1 - 1j, 1, 1j])
        upper, upper_corners = difference([(0, 0), (-1, 0), (0, -1)], [1 + 1j, -1, -1j])
        return cls(
            domain,
            sparse.csr_array(xx.T @ xx + 2 * xy.T @ xy + yy.T @ yy) / spacing_mm**2,
            sparse.vstack([lower, upper], format="csr") / spacing_mm,
            np.vstack([lower_corners, upper_corners]),
        )

    def slope_along(self, direction: np.ndarray) -> sparse.csr_array:
        """Return the (t, k) matrix of slopes along a `direction` x + iy on each triangle."""
        return sparse.csr_array((sparse.diags_array(direction.conj()) @ self.gradient).real)

    def at_pixels(self, triangle_values: np.ndarray) -> np.ndarray:
        """Return the (k,) mean of real values over the triangles at each pixel."""
        pixels, count = self.corners.ravel(), self.bending.shape[0]
        total = np.bincount(pixels, np.repeat(triangle_values, 3), count)
        return total / np.maximum(np.bincount(pixels, minlength=count), 1)

    def image(self, values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Return (k,) `values` as an image."""
        image = np.full(self.domain.shape, outside, values.dtype)
        image[self.domain] = values
        return image
