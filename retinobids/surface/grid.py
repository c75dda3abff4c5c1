"""A square grid laid over a flat mesh, so that filters and fits do not depend on the mesh."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from retinobids.core.mesh import Mesh
from retinobids.surface.spherical import interpolation_matrix

_MARGIN_PIXELS = 3


@dataclass(frozen=True, eq=False)
class FlatGrid:
    """Images are indexed [x, y].

    Attributes
    ----------
    corner_mm
        The place x + iy of the first pixel.
    vertex_pixels
        (2, n) where each vertex lies, in pixels.
    sampler
        (pixels, n) barycentric weights, with an empty row for each pixel off the mesh.
    """

    shape: tuple[int, int]
    spacing_mm: float
    corner_mm: complex
    vertex_pixels: np.ndarray
    sampler: sparse.csr_array

    @classmethod
    def over(cls, flat: Mesh, spacing_mm: float) -> "FlatGrid":
        """Return the grid that covers `flat`."""
        corner_mm = flat.vertices.min(axis=0) - _MARGIN_PIXELS * spacing_mm
        pixels = (flat.vertices - corner_mm) / spacing_mm
        width, height = np.ceil(pixels.max(axis=0)).astype(int) + _MARGIN_PIXELS + 1
        centres = np.indices((width, height), float).reshape(2, -1).T
        sampler = interpolation_matrix(Mesh(pixels, flat.faces), centres)
        return cls((width, height), spacing_mm, complex(*corner_mm), pixels.T, sampler)

    @property
    def pixel_area_mm2(self) -> float:
        """The area of one pixel."""
        return self.spacing_mm**2

    @property
    def place_mm(self) -> np.ndarray:
        """The image of each pixel's place x + iy on the flat mesh."""
        x, y = np.indices(self.shape)
        return self.corner_mm + self.spacing_mm * (x + 1j * y)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return (n,) vertex values as an image that is 0 off the mesh."""
        return (self.sampler @ values).reshape(self.shape)

    def at_vertices(self, image: np.ndarray) -> np.ndarray:
        """Return `image` interpolated at the (n,) vertices."""
        return ndimage.map_coordinates(image.astype(float), self.vertex_pixels, order=1)

    def blur(
        self, image: np.ndarray, sigma_mm: float, weight: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the Gaussian mean of `image`, weighted if asked; 0 far from all weight."""
        if weight is not None:
            return self.blur(image * weight, sigma_mm) / (self.blur(weight, sigma_mm) + 1e-12)
        return ndimage.gaussian_filter(image * 1.0, sigma_mm / self.spacing_mm, mode="constant")

    def slope(self, image: np.ndarray, sigma_mm: float, weight: np.ndarray) -> np.ndarray:
        """Return the gradient per mm, as x + iy, of a plane fitted around each pixel.

        Unlike the gradient of a blurred image, it neither fades nor turns at the edge of the data.
        """
        x, y = np.indices(self.shape) * self.spacing_mm
        total = self.blur(weight, sigma_mm) + 1e-12

        def mean(values: np.ndarray) -> np.ndarray:
            return self.blur(values * weight, sigma_mm) / total

        mean_x, mean_y, mean_value = mean(x), mean(y), mean(image)
        ridge = 0.02 * sigma_mm**2  # A line of data has no slope across it.
        xx, yy = mean(x * x) - mean_x**2 + ridge, mean(y * y) - mean_y**2 + ridge
        xy = mean(x * y) - mean_x * mean_y
        along_x, along_y = (
            mean(x * image) - mean_x * mean_value,
            mean(y * image) - mean_y * mean_value,
        )
        return (yy * along_x - xy * along_y + 1j * (xx * along_y - xy * along_x)) / (
            xx * yy - xy**2
        )

    def distance_mm(self, mask: np.ndarray) -> np.ndarray:
        """Return each pixel's distance from `mask`; infinite if that is empty."""
        if not mask.any():
            return np.full(self.shape, np.inf)
        return ndimage.distance_transform_edt(~mask, self.spacing_mm)

    def closed(self, mask: np.ndarray, radius_mm: float) -> np.ndarray:
        """Return `mask` with the gaps filled that a disc of `radius_mm` cannot enter."""
        return self.distance_mm(self.distance_mm(mask) > radius_mm) > radius_mm


def extended(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return `image` with each pixel outside `known` given the nearest known value."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def stencil_pixels(domain: np.ndarray, offsets: list[tuple[int, int]]) -> np.ndarray:
    """Return (k, len(offsets)) pixels at `offsets` from each other, all within the mask `domain`.

    Pixels are numbered as in ``image[domain]``.
    """
    reach = int(np.abs(offsets).max())
    number = np.full(domain.shape, -1)
    number[domain] = np.arange(domain.sum())
    number = np.pad(number, reach, constant_values=-1)
    x, y = np.nonzero(domain)
    pixels = np.column_stack([number[x + reach + dx, y + reach + dy] for dx, dy in offsets])
    return pixels[(pixels >= 0).all(axis=1)]
