"""Where the model lies on the flat patch."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from retinobids.atlas.template.images import model_images
from retinobids.atlas.template.result import PatchMap
from retinobids.retinotopy.schira import ModelPoints, SchiraModel

# Scaled by (0.4, -0.25), turned by -0.05 radians and shifted by -0.9.
_PAPER_AFFINE = np.array([[0.3995001, -0.0124948, -0.9], [-0.0199917, -0.2496876, 0.0]])
# Less banding than the paper's, with Schira's foveal pole and his ratio of V3 to V2. It predicts
# held-out blocks of the paper's own maps better, most of all near the fovea.
_FITTED_SHAPE = SchiraModel(1.05, 60.0, 0.9, (0.90, 0.72, 0.58, 0.30))
# Sound maps match about twice as well as their mirror image.
_MIRROR_MARGIN = 1.25
_SAMPLE_SIZE = 400
# The matching narrows from about V1's half-width to the width of V3.
_SEARCH_SIGMAS_RAD = np.geomspace(0.12, 0.04, 6)
_FINAL_SIGMAS_RAD = np.full(15, 0.035)
# The paper's scales count as much as this share of the data. Averaging shrinks the range of polar
# angles, and a free scale answers that with a model so large that its V2 covers V3A.
_PRIOR_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class PlacedModel:
    """The Schira model under a (2, 3) `affine` map to the patch."""

    model: SchiraModel
    affine: np.ndarray

    def place(self, positions: np.ndarray) -> np.ndarray:
        """Return where the model's own (..., 2) positions lie on the patch."""
        return positions @ self.affine[:, :2].T + self.affine[:, 2]

    def inverse(self, flat_rad: np.ndarray) -> ModelPoints:
        """Return the visual field and area at (n, 2) positions on the registered patch."""
        centred = flat_rad - self.affine[:, 2]
        return self.model.inverse(centred @ np.linalg.inv(self.affine[:, :2]).T)


def paper_placement() -> PlacedModel:
    """Return the model where its authors put it by eye, on the left fsaverage_sym sphere."""
    return PlacedModel(SchiraModel(), _PAPER_AFFINE)


def fit_placement(flat_rad: np.ndarray, aggregate: PatchMap) -> PlacedModel:
    """Return the affine placement under which most data lie near one of their images.

    Expectation-maximisation of a mixture with outliers, from a grid of shifted and turned starts.
    """
    return PlacedModel(_FITTED_SHAPE, _search(flat_rad, aggregate)[1])


def looks_mirrored(flat_rad: np.ndarray, aggregate: PatchMap) -> bool:
    """Return whether the model matches better once the upper and lower fields are swapped.

    Registration would hide that: it takes V2 for V1 and still fits closely.
    """
    swapped = replace(aggregate, elevation_deg=-aggregate.elevation_deg)
    return _search(flat_rad, swapped)[0] > _MIRROR_MARGIN * _search(flat_rad, aggregate)[0]


def _search(flat_rad: np.ndarray, aggregate: PatchMap) -> tuple[float, np.ndarray]:
    some = slice(None, None, max(int(aggregate.valid.sum()) // (4 * _SAMPLE_SIZE), 1))
    points = flat_rad[aggregate.valid][some]
    images = model_images(_FITTED_SHAPE, flat_rad, aggregate)[some]
    images = np.concatenate([images, np.ones((*images.shape[:2], 1))], axis=2)
    few = slice(None, None, max(len(points) // _SAMPLE_SIZE, 1))
    searched = []
    for turn, x, y in product((0, -0.5, 0.5), (0, -0.25, 0.25), (0, -0.25, 0.25)):
        start = _rotation(turn) @ _PAPER_AFFINE + np.array([[0, 0, x], [0, 0, y]])
        searched.append(_match(start, points[few], images[few], _SEARCH_SIGMAS_RAD))
    best = sorted(searched, key=lambda fit: -fit[0])[:3]
    refined = [_match(affine, points, images, _FINAL_SIGMAS_RAD) for _, affine in best]
    return max(refined, key=lambda fit: fit[0])


def _match(
    affine: np.ndarray, points: np.ndarray, images: np.ndarray, sigmas_rad: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the share of the points that are matched in the end, and the affine map."""
    sources, targets = images.reshape(-1, 3), np.repeat(points, images.shape[1], axis=0)
    prior = _PRIOR_SHARE * len(points) * np.diag([1.0, 1.0, 0.0])
    start = affine
    for sigma in sigmas_rad:
        miss = sources @ affine.T - targets
        closeness = np.exp(-np.minimum((miss[:, 0] ** 2 + miss[:, 1] ** 2) / (2 * sigma**2), 50))
        closeness = closeness.reshape(len(points), -1)
        shares = closeness / (closeness.sum(axis=1, keepdims=True) + 0.05)
        weighted = sources * shares.reshape(-1, 1)
        expected = _nearest_turn(affine) @ _PAPER_AFFINE
        normal = weighted.T @ sources + prior + 1e-9 * np.eye(3)
        affine = np.linalg.solve(normal, weighted.T @ targets + prior @ expected.T).T
    # A mirrored model would put the upper field dorsally.
    upright = np.linalg.det(affine[:, :2]) < 0
    return float(closeness.max(axis=1).mean() * upright), affine if upright else start


def _nearest_turn(affine: np.ndarray) -> np.ndarray:
    """Return the rotation that takes the paper's placement closest to `affine`."""
    (xx, xy), (yx, yy) = affine[:, :2] @ _PAPER_AFFINE[:, :2].T
    return _rotation(np.arctan2(yx - xy, xx + yy))


def _rotation(angle_rad: float) -> np.ndarray:
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    return np.array([[cos, -sin], [sin, cos]])
