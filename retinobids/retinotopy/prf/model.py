"""All that receptive fields can predict about some volumes, in a few dimensions.

The haemodynamic response is slow and stimuli repeat, so the predictions for hundreds of volumes
lie close to a space of a few dozen time courses. Least squares in that space is nearly exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.prf.gaussian import ImageStack
from retinobids.retinotopy.prf.runs import CleanRun
from retinobids.retinotopy.stimulus.apertures import FieldGrid

# The search grid: sizes as shares of the stimulus's radius, each with the radius that its centres
# reach and their number along each axis. Small fields are sought only near fixation.
SEARCH_LEVELS = (
    (0.02, 0.2, 16),
    (0.04, 0.6, 26),
    (0.08, 1.1, 30),
    (0.15, 1.2, 22),
    (0.3, 1.3, 14),
    (0.6, 1.3, 8),
)
# The share of the search grid's variance that the time courses may leave out.
LOST_VARIANCE = 2e-4
MAX_COURSES = 200


@dataclass(frozen=True, eq=False)
class Model:
    """Predictions as weights of k time courses.

    Attributes
    ----------
    courses
        (volumes, k) orthonormal, over the runs laid end to end.
    images
        (k, pixels) a field's prediction is its weighted mean of each.
    search_fields, search_predictions
        (m, 3) x, y and log size of the grid search, and their (m, k) predictions.
    """

    grid: FieldGrid
    courses: np.ndarray
    images: np.ndarray
    search_fields: np.ndarray
    search_predictions: np.ndarray

    @cached_property
    def stack(self) -> ImageStack:
        """The images, ready to be weighed."""
        return ImageStack(self.images, self.grid)

    @cached_property
    def unit_predictions(self) -> np.ndarray:
        """The search's predictions at unit length; zero for fields that see no stimulus."""
        return _unit_rows(self.search_predictions)

    @cached_property
    def volumes(self) -> int:
        """How many volumes the model is about."""
        return max(1, int(self.courses.any(axis=1).sum()))

    def restrict(self, volumes: np.ndarray) -> "Model":
        """Return the model of the volumes in a mask, with courses that are zero elsewhere."""
        if volumes.all():
            return self
        kept = self.courses * volumes[:, None]
        power, axes = np.linalg.eigh(kept.T.astype(float) @ kept)
        axes, root = axes[:, power > 1e-4], np.sqrt(power[power > 1e-4])
        change = (axes * root).astype(np.float32)
        return Model(
            self.grid,
            kept @ (axes / root).astype(np.float32),
            change.T @ self.images,
            self.search_fields,
            self.search_predictions @ change,
        )


def build_model(runs: Sequence[CleanRun], grid: FieldGrid, hrf: Hrf) -> Model:
    """Return the model of `runs`, laid end to end, for one haemodynamic response."""
    design = np.vstack([run.response(hrf) @ run.movie for run in runs])
    fields, predictions = _search_grid(ImageStack(design, grid), grid.x_edges_deg[-1])
    courses = _leading_courses(_unit_rows(predictions))
    return Model(grid, courses, courses.T @ design, fields, predictions @ courses)


def _search_grid(design: ImageStack, radius_deg: float) -> tuple[np.ndarray, np.ndarray]:
    fields, predictions = [], []
    for size, reach, count in SEARCH_LEVELS:
        centres_deg = np.linspace(-reach, reach, count) * radius_deg
        x_deg, y_deg = np.meshgrid(centres_deg, centres_deg, indexing="ij")
        inside = np.hypot(x_deg, y_deg) <= 1.15 * reach * radius_deg
        log_size = np.full(inside.sum(), np.log(size * radius_deg))
        fields.append(np.column_stack([x_deg[inside], y_deg[inside], log_size]))
        predictions.append(design.weigh_lattice(centres_deg, size * radius_deg)[inside])
    return np.vstack(fields), np.vstack(predictions)


def _unit_rows(predictions: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(predictions, axis=1, keepdims=True)
    stimulated = lengths > 0.01 * lengths.max()
    return np.divide(predictions, lengths, out=np.zeros_like(predictions), where=stimulated)


def _leading_courses(predictions: np.ndarray) -> np.ndarray:
    """Return the leading right singular vectors, by a randomised range finder (Halko 2011)."""
    count = min(MAX_COURSES, predictions.shape[1])
    mixture = np.random.default_rng(0).standard_normal((len(predictions), count), np.float32)
    span = np.linalg.qr(predictions.T @ mixture)[0]
    within = (predictions @ span).astype(float)
    power, axes = np.linalg.eigh(within.T @ within)
    needed = np.cumsum(power) > LOST_VARIANCE * power.sum()
    return span @ axes[:, needed][:, ::-1].astype(np.float32)
