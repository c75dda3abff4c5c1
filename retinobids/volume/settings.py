"""Tuning parameters of alignment and distortion correction."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class AlignmentSettings:
    """Head motion, registration to the anatomy, and resampling.

    Attributes
    ----------
    cortex_reach_mm, cortex_reach_voxels
        Voxels are kept within the larger of these two distances from mid-thickness.
    heavy_motion_mm
        A run is warned of above this mean framewise displacement.
    """

    cortex_reach_mm: float = 3.5
    cortex_reach_voxels: float = 1.3
    heavy_motion_mm: float = 0.5


@dataclass(frozen=True, kw_only=True)
class DistortionSettings:
    """Field maps, and the assessment of what they changed.

    Attributes
    ----------
    cross_bank_ratio
        The ratio of geodesic to Euclidean displacement above which a voxel changed banks.
    """

    cross_bank_ratio: float = 1.3
