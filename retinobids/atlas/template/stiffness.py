"""The model springs' stiffness, chosen by how well it predicts data that the fit has not seen."""

from collections.abc import Sequence

import numpy as np

from retinobids.atlas.template.energy import model_springs
from retinobids.atlas.template.minimiser import STIFFNESS_STEPS, Lattice
from retinobids.atlas.template.placement import PlacedModel
from retinobids.atlas.template.result import PatchMap
from retinobids.core.mesh import Mesh

# A map to fit, and one to predict.
Split = tuple[PatchMap, PatchMap]

# About 10 mm: a gap wider than the blur of a voxel, across which neighbours share their noise.
_BLOCK_RAD = 0.1
_BLOCK_FOLDS = 3
_TEST_VERTICES = 1500
# Of stiffnesses that score within this share of the best, the least is taken.
_TIE = 0.02


def block_splits(patch: Mesh, aggregate: PatchMap) -> list[Split]:
    """Return splits that each hold out scattered blocks of one map, for want of participants."""
    column, row = np.floor(patch.vertices / _BLOCK_RAD).astype(int).T
    held_out = [(column - row) % _BLOCK_FOLDS == fold for fold in range(_BLOCK_FOLDS)]
    return [(aggregate.where(~block), aggregate.where(block)) for block in held_out]


def score_stiffnesses(
    patch: Mesh, lattice: Lattice, placed: PlacedModel, splits: Sequence[Split]
) -> dict[float, float]:
    """Return each stiffness's median error in the visual field, as a share of the eccentricity.

    All are scored on the same vertices: those that most of them put in V1 to V3. The result is
    empty if there are none.
    """
    scored = [np.empty((len(STIFFNESS_STEPS), 0))]
    for training, test in splits:
        if not (training.valid.any() and test.valid.any()):
            continue
        vertices = np.flatnonzero(test.valid)
        vertices = vertices[:: len(vertices) // _TEST_VERTICES + 1]
        observed = _in_field(test.elevation_deg[vertices], test.eccentricity_deg[vertices])
        path = lattice.tighten(model_springs(patch, training, placed), STIFFNESS_STEPS)
        fits = [placed.inverse(positions[vertices]) for positions in path]
        predicted = np.array([_in_field(fit.elevation_deg, fit.eccentricity_deg) for fit in fits])
        errors = np.nan_to_num(np.abs(predicted - observed) / np.abs(observed), nan=2.0)
        scored.append(errors[:, np.mean([fit.in_v1_to_v3 for fit in fits], axis=0) >= 0.5])
    errors = np.hstack(scored)
    if not errors.size:
        return {}
    return dict(zip(STIFFNESS_STEPS, np.median(errors, axis=1).tolist(), strict=True))


def best_stiffness(scores: dict[float, float]) -> float:
    """Return the stiffness that deforms the cortex least among those that predict best."""
    lowest = min(scores.values(), default=0.0)
    tied = (stiffness for stiffness, score in scores.items() if score <= lowest * (1 + _TIE))
    return min(tied, default=STIFFNESS_STEPS[0])


def _in_field(elevation_deg: np.ndarray, eccentricity_deg: np.ndarray) -> np.ndarray:
    return eccentricity_deg * np.exp(1j * np.radians(elevation_deg))
