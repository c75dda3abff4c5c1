"""Tuning parameters of alignment and distortion correction."""

from dataclasses import dataclass, fields
from math import inf


def _require_positive(settings: "AlignmentSettings | DistortionSettings") -> None:
    for field in fields(settings):
        value = getattr(settings, field.name)
        if not isinstance(value, bool) and not 0 < value < inf:
            raise ValueError(f"{field.name} must be above 0, not {value}")


@dataclass(frozen=True, kw_only=True)
class AlignmentSettings:
    """Head motion, registration to the anatomy, and resampling.

    Attributes
    ----------
    cortex_reach_mm, cortex_reach_voxels
        Voxels are kept within the larger of these two distances from mid-thickness.
    heavy_motion_mm
        A run is warned of above this mean framewise displacement.
    spike_mm
        A volume with more framewise displacement is kept out of the fit.
    regress_motion
        Whether the six motion parameters are confounds. Slow motion resembles the slow stimulus,
        so this costs precision unless the data have motion artefacts.
    """

    cortex_reach_mm: float = 3.5
    cortex_reach_voxels: float = 1.3
    heavy_motion_mm: float = 0.5
    spike_mm: float = 1.0
    regress_motion: bool = False

    def __post_init__(self) -> None:
        _require_positive(self)


@dataclass(frozen=True, kw_only=True)
class DistortionSettings:
    """Field maps, and the assessment of what they changed.

    Attributes
    ----------
    smoothing_mm
        The Gaussian's sigma for a measured field map.
    knot_spacing_mm
        The finest detail of a field that is estimated from opposed phase encoding.
    least_snr
        The assessment counts voxels that respond above this.
    cross_bank_ratio
        The ratio of geodesic to Euclidean displacement above which a voxel changed banks.
    compare_borders
        Whether the uncorrected runs are fitted too, to see how far the borders moved.
    """

    smoothing_mm: float = 2.5
    knot_spacing_mm: float = 8.0
    least_snr: float = 3.0
    cross_bank_ratio: float = 1.3
    compare_borders: bool = True

    def __post_init__(self) -> None:
        _require_positive(self)
        if self.knot_spacing_mm < 2:
            raise ValueError(f"knot_spacing_mm must be at least 2, not {self.knot_spacing_mm}")
        if not 1 < self.cross_bank_ratio <= 2:
            raise ValueError(f"cross_bank_ratio must lie in (1, 2], not {self.cross_bank_ratio}")
