"""Tuning parameters of the surfaces built from a T1w."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SegmentationSettings:
    """The `segmentation` section of the settings file.

    Attributes
    ----------
    voxel_size_mm
        The grid on which tissues are told apart. The mesh's edges are about as long.
    front_mm
        Where the lobe is cut off, as the template's y at the height of the anterior commissure.
        The default passes just behind the corpus callosum and the hippocampus.
    white_fraction
        Where the white surface lies between the local intensities of grey (0) and white (1)
        matter. Lower it if thin gyri are missing, and raise it if sulci are bridged.
    max_thickness_mm
        How far the pial surface may move from the white one.
    """

    voxel_size_mm: float = 0.8
    front_mm: float = -46.0
    white_fraction: float = 0.5
    max_thickness_mm: float = 4.0

    def __post_init__(self) -> None:
        for name, lowest, highest in (
            ("voxel_size_mm", 0.6, 1.2),
            ("front_mm", -70, -44),
            ("white_fraction", 0.2, 0.8),
            ("max_thickness_mm", 2, 6),
        ):
            value = getattr(self, name)
            if not lowest <= value <= highest:
                raise ValueError(f"{name} must be between {lowest} and {highest}, not {value}")
