"""Tuning of the occipital patch and of the labelling of visual areas."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class AreaSettings:
    """How areas are found.

    Attributes
    ----------
    method
        ``model`` fits a model of the whole complex of areas to the maps; ``fieldsign`` thresholds
        the visual field ratio, as Warnking et al. (2002) do.
    patch_radius_mm
        How far the flat patch reaches along the cortex from the occipital pole.
    ratio_smoothing_mm
        Standard deviation of the Gaussian that smooths polar angle for the field ratio.
    stiffness
        How strongly the model resists bending; lower values let the borders wind more.
    """

    method: Literal["model", "fieldsign"] = "model"
    patch_radius_mm: float = 70.0
    ratio_smoothing_mm: float = 2.0
    stiffness: float = 0.5

    def __post_init__(self) -> None:
        if self.method not in ("model", "fieldsign"):
            raise ValueError(f"method must be 'model' or 'fieldsign', not {self.method!r}")
        if not 20 <= self.patch_radius_mm <= 120:
            raise ValueError("patch_radius_mm must lie between 20 and 120")
        if not 0 < self.ratio_smoothing_mm <= 10:
            raise ValueError("ratio_smoothing_mm must be above 0 and at most 10")
        if not 0.01 <= self.stiffness <= 100:
            raise ValueError("stiffness must lie between 0.01 and 100")
