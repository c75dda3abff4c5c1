"""Tuning parameters of the pRF fit."""

from dataclasses import dataclass

from retinobids.retinotopy.haemodynamics import Hrf

# In the order of the fields of `Hrf`.
HRF_RANGES = {
    "hrf_peak_s": (1.5, 11.0),
    "hrf_undershoot": (0.0, 0.8),
    "hrf_undershoot_lag": (1.6, 4.5),
    "hrf_sharpness": (2.0, 15.0),
}


@dataclass(frozen=True, kw_only=True)
class PrfSettings:
    """How receptive fields are fitted.

    Attributes
    ----------
    estimate_hrf
        Whether the participant's haemodynamic response is estimated, starting from the one below.
    hrf_peak_s, hrf_undershoot, hrf_undershoot_lag, hrf_sharpness
        See `Hrf`.
    drift_order
        Of the polynomial removed from each run. None: 1, and one more for every 150 s.
    pixels
        Along each side of the model's visual field. They are finest at fixation.
    least_z
        A unit is refined if the best field of the grid exceeds its noise by this much. Noise alone
        reaches about 2.5.
    remove_scatter
        Whether sizes are those of the cortex, or those of voxels, which span several fields.
    """

    estimate_hrf: bool = True
    hrf_peak_s: float = Hrf.peak_s
    hrf_undershoot: float = Hrf.undershoot
    hrf_undershoot_lag: float = Hrf.undershoot_lag
    hrf_sharpness: float = Hrf.sharpness
    drift_order: int | None = None
    pixels: int = 64
    least_z: float = 3.0
    remove_scatter: bool = True

    def __post_init__(self) -> None:
        ranges = {
            **HRF_RANGES,
            "drift_order": (0, 20),
            "pixels": (16, 200),
            "least_z": (0, 100),
        }
        for name, (least, most) in ranges.items():
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise ValueError(f"{name} must lie between {least:g} and {most:g}, not {value:g}")

    @property
    def hrf(self) -> Hrf:
        """The given haemodynamic response."""
        return Hrf(*(getattr(self, name) for name in HRF_RANGES))
