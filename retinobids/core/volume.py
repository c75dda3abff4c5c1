"""Images on a regular grid."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine


@dataclass(frozen=True, eq=False)
class Volume:
    """An (i, j, k) or (i, j, k, time) array, and the affine from its indices to RAS mm."""

    data: np.ndarray
    affine: np.ndarray

    def __post_init__(self) -> None:
        if self.data.ndim not in (3, 4):
            raise ValueError(f"a volume has 3 or 4 axes, not {self.data.ndim}")
        if self.affine.shape != (4, 4) or not abs(np.linalg.det(self.affine)) > 0:
            raise ValueError("a volume needs an invertible (4, 4) affine")

    @property
    def shape(self) -> tuple[int, int, int]:
        """The size of the three spatial axes."""
        return self.data.shape[0], self.data.shape[1], self.data.shape[2]

    @property
    def voxel_size_mm(self) -> np.ndarray:
        """The (3,) edge lengths of a voxel."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def to_world(self, indices: np.ndarray) -> np.ndarray:
        """Return the positions in mm of voxel `indices` (..., 3)."""
        return apply_affine(self.affine, indices)

    def to_voxel(self, points_mm: np.ndarray) -> np.ndarray:
        """Return the fractional voxel indices of `points_mm` (..., 3)."""
        return apply_affine(np.linalg.inv(self.affine), points_mm)
