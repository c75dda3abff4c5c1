"""From an aggregate to a template: choose the stiffness, and register to the model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retinobids.atlas.template.energy import anatomical_sheet, model_springs
from retinobids.atlas.template.minimiser import Lattice, minimise
from retinobids.atlas.template.placement import PlacedModel
from retinobids.atlas.template.result import PatchMap
from retinobids.atlas.template.settings import TemplateSettings
from retinobids.atlas.template.simulation import simulate
from retinobids.atlas.template.stiffness import (
    Split,
    best_stiffness,
    block_splits,
    score_stiffnesses,
)
from retinobids.core.mesh import Mesh
from retinobids.retinotopy.models.points import ModelPoints

_CLOSE_ANGLE_DEG = 20.0
_CLOSE_ECCENTRICITY = 0.25
_BEYOND_RIM_SHARE = 1.25


@dataclass(frozen=True, eq=False)
class Registration:
    """The (p, 2) `positions` at which the patch's vertices meet the `placed` model."""

    placed: PlacedModel
    positions: np.ndarray
    stiffness: float
    stiffness_scores: dict[float, float]
    folded_triangles: int


def register(
    patch: Mesh,
    aggregate: PatchMap,
    placed: PlacedModel,
    settings: TemplateSettings,
    *,
    splits: Sequence[Split] = (),
    seed: int = 0,
) -> Registration:
    """Deform the flat `patch` until the `aggregate` on it agrees with the `placed` model.

    Parameters
    ----------
    splits
        Aggregates of disjoint parts of the cohort, to cross-validate the stiffness. Without them,
        blocks of cortex are held out.
    """
    sheet, springs = anatomical_sheet(patch), model_springs(patch, aggregate, placed)
    lattice = Lattice(sheet, patch.vertices[aggregate.valid])
    stiffness, scores = settings.model_stiffness, {}
    if not stiffness:
        scores = score_stiffnesses(patch, lattice, placed, splits) or score_stiffnesses(
            patch, lattice, placed, block_splits(patch, aggregate)
        )
        stiffness = best_stiffness(scores)
    if settings.solver == "simulation":
        positions = simulate(sheet, springs.scaled(stiffness), settings, seed)
    else:
        positions = minimise(sheet, lattice, springs, stiffness)
    folded = int((sheet.area_ratios(positions) <= 0).sum())
    return Registration(placed, positions, stiffness, scores, folded)


def comparable(fitted: ModelPoints, range_deg: tuple[float, float]) -> np.ndarray:
    """Return where the template has V1 to V3, and a stimulus of this range would excite them.

    Beyond that, programs that fit every vertex give values that mean nothing.
    """
    return fitted.in_v1_to_v3 & (fitted.eccentricity_deg < _BEYOND_RIM_SHARE * range_deg[1])


def explained_share(fitted: ModelPoints, measured: PatchMap, compared: np.ndarray) -> float:
    """Return the share of the measured vertices in the mask `compared` that are fitted closely."""
    close = np.abs(fitted.elevation_deg - measured.elevation_deg) < _CLOSE_ANGLE_DEG
    close &= np.abs(fitted.eccentricity_deg / measured.eccentricity_deg - 1) < _CLOSE_ECCENTRICITY
    both = compared & measured.valid
    return float((close & both).sum() / max(both.sum(), 1))


def residuals(
    fitted: ModelPoints, measured: PatchMap, compared: np.ndarray
) -> tuple[float, float, int]:
    """Return the median absolute differences in angle and eccentricity, and over how many."""
    both = compared & measured.valid
    if not both.any():
        return np.nan, np.nan, 0
    return (
        float(np.median(np.abs(fitted.elevation_deg - measured.elevation_deg)[both])),
        float(np.median(np.abs(fitted.eccentricity_deg - measured.eccentricity_deg)[both])),
        int(both.sum()),
    )
