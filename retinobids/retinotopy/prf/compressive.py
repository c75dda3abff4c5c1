"""Compressive spatial summation (Kay et al. 2013): the stimulated share of a Gaussian, to a power.

A point then drives the field as a Gaussian would that is wider by the exponent's inverse root.
That size is the one searched, since the data fix it far better than the raw one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from retinobids.core.compiled import compiled
from retinobids.retinotopy.prf.summation import Frames, Predictor

# A small exponent lifts the Gaussian's far tails into view: at 0.1 these are 3.5 sizes out.
TAIL_SIGMAS = 11.0
# A share below the tail's drives nothing.
LEAST_SHARE = np.float32(1e-27)
# Masses along each axis are held this many times too large, so that the product of two tails
# is no denormal number, which would be very slow.
MASS_SCALE = 1e15
# This many fields are weighed side by side, in the processor's vector registers.
LANES = 64


@dataclass(frozen=True, eq=False)
class CompressiveSummation:
    """The compressive model, whose grid search and prior centre on `exponent`."""

    frames: Frames
    exponent: float

    def lattice(self, centres_deg: np.ndarray, size_deg: float) -> np.ndarray:
        """See `Summation`."""
        grid = self.frames.grid
        raw_deg = np.full(len(centres_deg), size_deg * np.sqrt(self.exponent))
        across, down = (
            _pixel_masses(edges, centres_deg, raw_deg)[0]
            for edges in (grid.x_edges_deg, grid.y_edges_deg)
        )
        rows = (self._rows @ across.T).reshape(-1, *down.T.shape)
        share = (down @ rows).T * np.float32(MASS_SCALE**-2)
        return (share + LEAST_SHARE) ** self.exponent - LEAST_SHARE**self.exponent

    def usual_fields(self, places: np.ndarray) -> np.ndarray:
        """See `Summation`."""
        return np.column_stack([places, np.full(len(places), np.log(self.exponent))])

    def predictor(self, mixing: np.ndarray | None = None) -> Predictor:
        """See `Summation`."""

        def predict(fields: np.ndarray) -> np.ndarray:
            starts = range(0, max(len(fields), 1), LANES)
            drives = (self._drives(fields[start : start + LANES]) for start in starts)
            return np.vstack([one.T if mixing is None else _mixed(one, mixing) for one in drives])

        return predict

    @cached_property
    def _rows(self) -> sparse.csr_array:
        """Every row of every frame. Apertures are mostly dark, and frames cannot be mixed first."""
        return sparse.csr_array(self.frames.images.reshape(-1, self.frames.grid.shape[1]))

    def _drives(self, fields: np.ndarray) -> np.ndarray:
        """Return (frames, 5, n): the drives, and their derivatives."""
        grid, rows = self.frames.grid, self._rows
        raw_deg = np.exp(fields[:, 2] + fields[:, 3] / 2)
        across, down = (
            np.ascontiguousarray(_pixel_masses(edges, fields[:, k], raw_deg).transpose(2, 0, 1))
            for k, edges in enumerate([grid.x_edges_deg, grid.y_edges_deg])
        )
        drives = np.zeros((len(self.frames.images), 5, len(fields)), np.float32)
        _weigh(rows.indptr, rows.indices, rows.data, across.reshape(len(across), -1), down, drives)

        exponent, unscale = np.exp(fields[:, 3], dtype=np.float32), np.float32(MASS_SCALE**-2)
        share = drives[:, 0] + LEAST_SHARE / unscale
        log_power, log_floor = exponent * np.log(share * unscale), exponent * np.log(LEAST_SHARE)
        power, floor = np.exp(log_power), np.exp(log_floor)
        drives[:, 0] = power - floor
        drives[:, 1:4] /= share[:, None]
        drives[:, 1:4] *= (exponent * power)[:, None]
        # At a fixed size, the raw one grows with the exponent's root.
        drives[:, 4] = power * log_power - floor * log_floor + drives[:, 3] / 2
        return drives


def _mixed(drives: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    mixed = mixing.T @ drives.reshape(len(drives), -1)
    return mixed.reshape(len(mixed), *drives.shape[1:]).T


def _pixel_masses(edges: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """As `gaussian.pixel_masses`, but times `MASS_SCALE`, and exact in both far tails."""
    scores = np.clip((edges - centres[:, None]) / sizes[:, None], -TAIL_SIGMAS, TAIL_SIGMAS)
    scores = scores.astype(np.float32)
    # Past the centre, the mass below an edge is held as its shortfall from 1.
    past = (scores > 0).astype(np.float32)
    density = np.exp(-0.5 * scores**2) * np.float32(-1 / np.sqrt(2 * np.pi))
    below = [(1 - 2 * past) * ndtr(-np.abs(scores)), density / sizes[:, None], density * scores]
    masses = np.diff(np.array(below, np.float32) * np.float32(MASS_SCALE))
    masses[0] += np.diff(past) * np.float32(MASS_SCALE)
    return masses if edges[-1] > edges[0] else -masses


@compiled
def _weigh(
    starts: np.ndarray,
    columns: np.ndarray,
    lit: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Add to (frames, 5, n) `shares` what `gaussian.ImageStack.weigh` gives, from sparse rows.

    `across` is (columns, 3 n) and `down` is (rows, 3, n).
    """
    rows, count = len(down), down.shape[2]
    sums = np.empty(3 * count, np.float32)
    for index in range(len(starts) - 1):
        if starts[index] == starts[index + 1]:
            continue
        sums[:] = 0
        for pixel in range(starts[index], starts[index + 1]):
            value, masses = lit[pixel], across[columns[pixel]]
            for k in range(3 * count):
                sums[k] += value * masses[k]
        share, height = shares[index // rows], down[index % rows]
        plain, by_x, by_size = sums[:count], sums[count : 2 * count], sums[2 * count :]
        # A loop for each sum, since the compiler vectorises none that writes to several rows.
        for k in range(count):
            share[0, k] += height[0, k] * plain[k]
        for k in range(count):
            share[1, k] += height[0, k] * by_x[k]
        for k in range(count):
            share[2, k] += height[1, k] * plain[k]
        for k in range(count):
            share[3, k] += height[2, k] * plain[k] + height[0, k] * by_size[k]
