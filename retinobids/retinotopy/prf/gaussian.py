"""Gaussian receptive fields laid over images of the visual field.

A field is a row of (x, y, log size) in degrees. The Gaussian is a product of one along x and one
along y, so weighing a stack of images by many fields takes two matrix products.
"""

import numpy as np
from scipy.special import ndtr

from retinobids.retinotopy.prf.summation import Frames, Predictor
from retinobids.retinotopy.stimulus.apertures import FieldGrid

# Cutting the tails here keeps denormal numbers, which are very slow, out of the products.
TAIL_SIGMAS = 6.0
# The products of this many fields stay in the processor's cache.
CHUNK_FIELDS = 32


def pixel_masses(edges: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return (3, n, pixels): each Gaussian's mass between `edges`, and two derivatives.

    They are with respect to the centre and to the logarithm of the size.
    """
    scores = (edges - centres[:, None]) / sizes[:, None]
    scores = np.clip(scores, -TAIL_SIGMAS, TAIL_SIGMAS).astype(np.float32)
    density = np.exp(-0.5 * scores**2) * np.float32(-1 / np.sqrt(2 * np.pi))
    below = np.array([ndtr(scores), density / sizes[:, None], density * scores], np.float32)
    return np.diff(below) if edges[-1] > edges[0] else -np.diff(below)


class ImageStack:
    """(k, pixels) images on a grid, ready to be weighed by receptive fields."""

    def __init__(self, images: np.ndarray, grid: FieldGrid) -> None:
        self._grid, self._count = grid, len(images)
        by_column = images.reshape(-1, *grid.shape).transpose(2, 1, 0)
        self._by_column = np.ascontiguousarray(by_column, np.float32).reshape(grid.shape[1], -1)

    def weigh(self, fields: np.ndarray) -> np.ndarray:
        """Return (n, 4, k): each field's weighted means, and their three derivatives."""
        sizes = np.exp(fields[:, 2])
        across = pixel_masses(self._grid.x_edges_deg, fields[:, 0], sizes).transpose(1, 0, 2)
        down = pixel_masses(self._grid.y_edges_deg, fields[:, 1], sizes).transpose(1, 0, 2)
        result = np.empty((len(fields), 4, self._count), np.float32)
        for start in range(0, len(fields), CHUNK_FIELDS):
            chunk = slice(start, start + CHUNK_FIELDS)
            rows = across[chunk].reshape(-1, across.shape[2]) @ self._by_column
            rows = rows.reshape(-1, 3, down.shape[2], self._count)
            result[chunk, [0, 2, 3]] = down[chunk] @ rows[:, 0]
            by_across = (down[chunk, None, :1] @ rows[:, 1:])[:, :, 0]
            result[chunk, 1] = by_across[:, 0]
            result[chunk, 3] += by_across[:, 1]
        return result

    def weigh_lattice(self, centres_deg: np.ndarray, size_deg: float) -> np.ndarray:
        """Return (x, y, k) weighted means for fields of one size at all pairs of `centres_deg`."""
        sizes = np.full(len(centres_deg), size_deg)
        across = pixel_masses(self._grid.x_edges_deg, centres_deg, sizes)[0]
        down = pixel_masses(self._grid.y_edges_deg, centres_deg, sizes)[0]
        return down @ (across @ self._by_column).reshape(len(centres_deg), -1, self._count)


class LinearSummation:
    """The drive is the stimulated share of a Gaussian (Dumoulin and Wandell 2008)."""

    exponent = 1.0

    def __init__(self, frames: Frames) -> None:
        self.frames, self._stack = frames, ImageStack(frames.images, frames.grid)

    def lattice(self, centres_deg: np.ndarray, size_deg: float) -> np.ndarray:
        """See `Summation`."""
        return self._stack.weigh_lattice(centres_deg, size_deg)

    def usual_fields(self, places: np.ndarray) -> np.ndarray:
        """See `Summation`."""
        return places

    def predictor(self, mixing: np.ndarray | None = None) -> Predictor:
        """See `Summation`. The frames can be mixed first, which leaves far fewer images."""
        if mixing is None:
            return self._stack.weigh
        return ImageStack(mixing.T @ self.frames.images, self.frames.grid).weigh
