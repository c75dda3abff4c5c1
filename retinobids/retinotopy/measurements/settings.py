"""Tuning parameters of the measurements."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class MeasurementSettings:
    """How areas are measured.

    Attributes
    ----------
    band_inner_deg, band_outer_deg
        The eccentricity band within which areas are compared between people and studies. The
        default keeps clear of both edges of most stimuli.
    bin_octaves
        The width of the eccentricity bins of the magnification and size curves.
    """

    band_inner_deg: float = 1.5
    band_outer_deg: float = 5.0
    bin_octaves: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.band_inner_deg < self.band_outer_deg:
            raise ValueError("band_inner_deg must lie between 0 and band_outer_deg")
        if not 0.1 <= self.bin_octaves <= 2:
            raise ValueError("bin_octaves must lie between 0.1 and 2")
