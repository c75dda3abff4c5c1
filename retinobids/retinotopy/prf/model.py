"""All that receptive fields can predict about some volumes, in a few dimensions.

The haemodynamic response is slow and stimuli repeat, so the predictions for hundreds of volumes
lie close to a space of a few dozen time courses. Least squares in that space is nearly exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.prf.summation import Predictor, Summation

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
    mixing
        (frames, k) what the drive by each frame adds to each weight.
    search_fields, search_predictions
        (m, parameters) the fields of the grid search, and their (m, k) predictions.
    """

    summation: Summation
    courses: np.ndarray
    mixing: np.ndarray
    search_fields: np.ndarray
    search_predictions: np.ndarray

    @property
    def radius_deg(self) -> float:
        """How far the stimuli reach."""
        return float(self.summation.frames.grid.x_edges_deg[-1])

    @cached_property
    def predict(self) -> Predictor:
        """From fields to their weights of the courses at unit gain, with derivatives."""
        return self.summation.predictor(self.mixing)

    @cached_property
    def unit_predictions(self) -> np.ndarray:
        """The search's predictions at unit length; zero for fields that see no stimulus."""
        return _unit_rows(self.search_predictions)

    @cached_property
    def volumes(self) -> int:
        """How many volumes the model is about."""
        return max(1, int(self.courses.any(axis=1).sum()))

    @cached_property
    def smoothness(self) -> float:
        """How alike successive volumes of a typical prediction are."""
        lagged = self.courses[1:].T @ self.courses[:-1]
        typical = self.unit_predictions[self.unit_predictions.any(axis=1)]
        return float(np.median(((typical @ lagged) * typical).sum(axis=1))) if len(typical) else 0

    def restrict(self, volumes: np.ndarray) -> "Model":
        """Return the model of the volumes in a mask, with courses that are zero elsewhere."""
        if volumes.all():
            return self
        kept = self.courses * volumes[:, None]
        power, axes = np.linalg.eigh(kept.T.astype(float) @ kept)
        axes, root = axes[:, power > 1e-4], np.sqrt(power[power > 1e-4])
        change = (axes * root).astype(np.float32)
        return Model(
            self.summation,
            kept @ (axes / root).astype(np.float32),
            self.mixing @ change,
            self.search_fields,
            self.search_predictions @ change,
        )


def build_model(summation: Summation, hrf: Hrf, lost_variance: float = LOST_VARIANCE) -> Model:
    """Return the model of the runs, laid end to end, for one haemodynamic response."""
    response = summation.frames.response(hrf)
    fields, drives = _search_grid(summation)
    predictions = drives @ response.T
    courses = _leading_courses(_unit_rows(predictions), lost_variance)
    return Model(summation, courses, response.T @ courses, fields, predictions @ courses)


def _search_grid(summation: Summation) -> tuple[np.ndarray, np.ndarray]:
    radius_deg = summation.frames.grid.x_edges_deg[-1]
    places, drives = [], []
    for size, reach, count in SEARCH_LEVELS:
        centres_deg = np.linspace(-reach, reach, count) * radius_deg
        x_deg, y_deg = np.meshgrid(centres_deg, centres_deg, indexing="ij")
        inside = np.hypot(x_deg, y_deg) <= 1.15 * reach * radius_deg
        log_size = np.full(inside.sum(), np.log(size * radius_deg))
        places.append(np.column_stack([x_deg[inside], y_deg[inside], log_size]))
        drives.append(summation.lattice(centres_deg, size * radius_deg)[inside])
    return summation.usual_fields(np.vstack(places)), np.vstack(drives)


def _unit_rows(predictions: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(predictions, axis=1, keepdims=True)
    stimulated = lengths > 0.01 * lengths.max()
    return np.divide(predictions, lengths, out=np.zeros_like(predictions), where=stimulated)


def _leading_courses(predictions: np.ndarray, lost_variance: float) -> np.ndarray:
    """Return the leading right singular vectors, by a randomised range finder (Halko 2011)."""
    count = min(MAX_COURSES, predictions.shape[1])
    mixture = np.random.default_rng(0).standard_normal((len(predictions), count), np.float32)
    span = np.linalg.qr(predictions.T @ mixture)[0]
    within = (predictions @ span).astype(float)
    power, axes = np.linalg.eigh(within.T @ within)
    needed = np.cumsum(power) > lost_variance * power.sum()
    return span @ axes[:, needed][:, ::-1].astype(np.float32)
