"""Tuning parameters of the border atlas."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class BorderAtlasSettings:
    """The `border_atlas` section of the settings.

    Attributes
    ----------
    matching
        Pair points of equal eccentricity, or of equal fraction of each border's length as
        Corouge et al. do.
    knot_spacing_mm
        Length of border for each control point of the fitted spline.
    points_per_border
        Matched points on each border; six borders give the paper's 90.
    min_participants
        The fewest participants for an atlas, and for each modelled stretch of a border.
    grid_mm
        Pixel size of the probability maps.
    outlier_z
        One is flagged whose distance from the others' borders is rarer than this z score.
    """

    matching: Literal["eccentricity", "arc_length"] = "eccentricity"
    knot_spacing_mm: float = 2.0
    points_per_border: int = 15
    min_participants: int = 3
    grid_mm: float = 0.5
    outlier_z: float = 3.5

    def __post_init__(self) -> None:
        if self.matching not in ("eccentricity", "arc_length"):
            raise ValueError(f"matching must be eccentricity or arc_length, not {self.matching!r}")
        ranges = {
            "knot_spacing_mm": (0.5, 50),
            "points_per_border": (5, 60),
            "min_participants": (2, 100_000),
            "grid_mm": (0.2, 5),
            "outlier_z": (1, 100),
        }
        for name, (least, most) in ranges.items():
            if not least <= getattr(self, name) <= most:
                raise ValueError(f"{name} must be {least} to {most}, not {getattr(self, name)}")
