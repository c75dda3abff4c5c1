"""Where a model lies on the flat patch."""

from dataclasses import dataclass

import numpy as np

from retinobids.atlas.template.images import cortex_images, schira_images
from retinobids.atlas.template.result import PatchMap
from retinobids.retinotopy.models.cortex import CortexModel
from retinobids.retinotopy.models.points import ModelPoints
from retinobids.retinotopy.models.schira import SchiraModel
from retinobids.surface.registration.chart import SPHERE_RADIUS_MM

# Scaled by (0.4, -0.25), turned by -0.05 radians and shifted by -0.9.
_PAPER_AFFINE = np.array([[0.3995001, -0.0124948, -0.9], [-0.0199917, -0.2496876, 0.0]])
# Sound maps agree with the model as placed at about 0.8, and so mirrored ones at -0.8.
_MIRRORED_AGREEMENT = -0.3


@dataclass(frozen=True, eq=False)
class PlacedModel:
    """A model under a (2, 3) `affine` map to the patch."""

    model: CortexModel | SchiraModel
    affine: np.ndarray

    def place(self, positions: np.ndarray) -> np.ndarray:
        """Return where the model's own (..., 2) positions lie on the patch."""
        return positions @ self.affine[:, :2].T + self.affine[:, 2]

    def inverse(self, flat_rad: np.ndarray) -> ModelPoints:
        """Return the visual field and area at (n, 2) positions on the registered patch."""
        return self.model.inverse(self._own(flat_rad))

    def images(self, flat_rad: np.ndarray, aggregate: PatchMap) -> np.ndarray:
        """Return the (d, areas, 2) places on the patch that each vertex with data could go to."""
        if isinstance(self.model, SchiraModel):
            return self.place(schira_images(self.model, flat_rad, aggregate))
        return self.place(cortex_images(self.model, self._own(flat_rad), aggregate))

    def _own(self, flat_rad: np.ndarray) -> np.ndarray:
        return (flat_rad - self.affine[:, 2]) @ np.linalg.inv(self.affine[:, :2]).T


def paper_placement() -> PlacedModel:
    """Return the Schira model where its authors put it, on the left fsaverage_sym sphere."""
    return PlacedModel(SchiraModel(), _PAPER_AFFINE)


def drawn_placement(model: CortexModel) -> PlacedModel:
    """Return the model of the whole visual cortex where it was drawn, on a chart in radians."""
    return PlacedModel(model, np.eye(2, 3) / SPHERE_RADIUS_MM)


def looks_mirrored(placed: PlacedModel, flat_rad: np.ndarray, aggregate: PatchMap) -> bool:
    """Return whether the aggregate has the upper field where the model has the lower.

    Registration would hide that: it takes V2 for V1 and still fits closely.
    """
    expected = placed.inverse(flat_rad)
    both = aggregate.valid & expected.in_v1_to_v3
    measured, modelled = (
        np.sqrt(aggregate.weight[both]) * np.sin(np.radians(each.elevation_deg[both]))
        for each in (aggregate, expected)
    )
    lengths = np.linalg.norm(measured) * np.linalg.norm(modelled)
    return bool(measured @ modelled < _MIRRORED_AGREEMENT * lengths)
