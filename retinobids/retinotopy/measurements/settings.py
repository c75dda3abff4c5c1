"""Tuning parameters of the measurements."""

from dataclasses import dataclass

from retinobids.core.errors import SettingError
from retinobids.core.settings import Checked, setting


@dataclass(frozen=True, kw_only=True)
class MeasurementSettings(Checked):
    """How areas are measured."""

    band_inner_deg: float = setting(
        1.5,
        "The inner edge of the eccentricity band within which areas are compared between people "
        "and studies.",
        above=0,
    )
    band_outer_deg: float = setting(
        5.0, "Its outer edge. The default band keeps clear of both edges of most stimuli.", above=0
    )
    bin_octaves: float = setting(
        0.5,
        "The width of the eccentricity bins of the magnification and size curves.",
        least=0.1,
        most=2,
    )
    coverage_least_r2: float = setting(
        0.1,
        "Receptive fields with a lower R² are left out of the coverage, as is customary.",
        least=0,
        most=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.band_inner_deg >= self.band_outer_deg:
            raise SettingError("band_inner_deg", "must lie below band_outer_deg", "Change either.")
