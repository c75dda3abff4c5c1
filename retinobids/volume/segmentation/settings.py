"""Tuning parameters of the surfaces built from a T1w."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class SegmentationSettings:
    """The `segmentation` section of the settings file.

    Attributes
    ----------
    edge_length_mm
        The length that the mesh's edges aim for.
    """

    edge_length_mm: float = 1.0
