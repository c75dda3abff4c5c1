"""What the models share: the stimulus as distinct frames, and how a field sums each of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.prf.runs import CleanRun
from retinobids.retinotopy.stimulus.apertures import FieldGrid

# From (n, parameters) fields to (n, 1 + parameters, k): k values, and their derivatives.
Predictor = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Frames:
    """The apertures of all runs, each once.

    Attributes
    ----------
    images
        (frames, pixels) on `grid`.
    of_step
        For each of `runs`, the frame that each step of its movie shows.
    """

    runs: Sequence[CleanRun]
    grid: FieldGrid
    images: np.ndarray
    of_step: Sequence[np.ndarray]

    @classmethod
    def of_runs(cls, runs: Sequence[CleanRun], grid: FieldGrid) -> "Frames":
        """Return the distinct frames of the runs' movies."""
        numbers: dict[bytes, int] = {}
        of_step = [
            np.array([numbers.setdefault(frame.tobytes(), len(numbers)) for frame in run.movie])
            for run in runs
        ]
        images = np.frombuffer(b"".join(numbers), np.float32).reshape(len(numbers), -1)
        return cls(runs, grid, images, of_step)

    def response(self, hrf: Hrf) -> np.ndarray:
        """Return (volumes, frames): what the runs, end to end, show of a drive by each frame."""
        parts = []
        for run, frames in zip(self.runs, self.of_step, strict=True):
            by_step = run.response(hrf).T
            by_frame = np.zeros((len(self.images), by_step.shape[1]), np.float32)
            np.add.at(by_frame, frames, by_step)
            parts.append(by_frame.T)
        return np.vstack(parts)


class Summation(Protocol):
    """A model of how strongly a frame drives a receptive field, from 0 to 1.

    A field is a row of x, y and log size in degrees, and for the compressive model the logarithm
    of its exponent. The size is the standard deviation of the response to a point.
    """

    @property
    def frames(self) -> Frames:
        """The stimulus."""

    @property
    def exponent(self) -> float:
        """That of usual fields."""

    def lattice(self, centres_deg: np.ndarray, size_deg: float) -> np.ndarray:
        """Return the (x, y, frames) drives of usual fields at all pairs of `centres_deg`."""

    def usual_fields(self, places: np.ndarray) -> np.ndarray:
        """Return the fields that `lattice` puts at (n, 3) x, y and log size."""

    def predictor(self, mixing: np.ndarray | None = None) -> Predictor:
        """Return a function for the drives by each frame, or for (frames, k) `mixing` of them."""
