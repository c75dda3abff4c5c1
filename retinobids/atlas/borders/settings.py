"""Tuning parameters of the border atlas."""

from dataclasses import dataclass
from typing import Literal

from retinobids.core.settings import Checked, setting


@dataclass(frozen=True)
class BorderAtlasSettings(Checked):
    """The group's atlas of area borders."""

    matching: Literal["eccentricity", "arc_length"] = setting(
        "eccentricity",
        "Pair points of equal eccentricity, or of equal fraction of each border's length as "
        "Corouge et al. (2003) do.",
    )
    knot_spacing_mm: float = setting(
        2.0, "The length of border for each control point of the fitted spline.", least=0.5, most=50
    )
    points_per_border: int = setting(
        15, "The matched points on each border; six borders give the paper's 90.", least=5, most=60
    )
    min_participants: int = setting(
        3,
        "The fewest participants for an atlas, and for each modelled stretch of a border.",
        least=2,
        most=100_000,
    )
    grid_mm: float = setting(0.5, "The pixel size of the probability maps.", least=0.2, most=5)
    outlier_z: float = setting(
        3.5,
        "Someone is flagged whose distance from the others' borders is rarer than this z score.",
        least=1,
        most=100,
    )
