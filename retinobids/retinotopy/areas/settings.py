"""Tuning of the occipital patch and of the labelling of visual areas."""

from dataclasses import dataclass
from typing import Literal

from retinobids.core.settings import Checked, setting


@dataclass(frozen=True)
class AreaSettings(Checked):
    """How areas are found."""

    method: Literal["model", "fieldsign"] = setting(
        "model",
        "`model` fits a model of the whole complex of areas to the maps; `fieldsign` thresholds "
        "the visual field ratio, as Warnking et al. (2002) do.",
    )
    patch_radius_mm: float = setting(
        70.0,
        "How far the flat patch reaches along the cortex from the occipital pole.",
        least=20,
        most=120,
    )
    ratio_smoothing_mm: float = setting(
        2.0,
        "The standard deviation of the Gaussian that smooths polar angle for the field ratio.",
        above=0,
        most=10,
    )
    stiffness: float = setting(
        0.5,
        "How strongly the model resists bending; lower values let the borders wind more.",
        least=0.01,
        most=100,
    )
