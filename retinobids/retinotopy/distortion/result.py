"""A participant's assessment of distortion correction."""

from collections.abc import Mapping
from dataclasses import dataclass

from retinobids.core.areas import Border
from retinobids.core.cortex import Hemi
from retinobids.retinotopy.distortion.summary import Summary
from retinobids.retinotopy.distortion.voxels import VoxelMoves
from retinobids.volume.fields.measured import Field


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment:
    """The fields that were applied, by the names of their sources, and what they changed."""

    fields: Mapping[str, Field]
    moves: VoxelMoves
    uncorrected_borders: Mapping[Hemi, tuple[Border, ...]]
    summary: Summary
    cross_bank_ratio: float

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        """Plain values for the quality file."""
        return {"distortion": {k: round(v, 3) for k, v in self.summary.figures().items()}}
