"""Affine maps between named world frames."""

from dataclasses import dataclass

import numpy as np


def apply_affine(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return `points` (..., 3) mapped through a (4, 4) `matrix`."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


@dataclass(frozen=True, eq=False)
class Transform:
    """A (4, 4) matrix that takes points in the `source` frame to the `target` frame, in RAS mm."""

    matrix: np.ndarray
    source: str
    target: str

    def __post_init__(self) -> None:
        if self.matrix.shape != (4, 4) or not np.isfinite(self.matrix).all():
            raise ValueError("a transform needs a finite (4, 4) matrix")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return apply_affine(self.matrix, points)

    def __matmul__(self, first: "Transform") -> "Transform":
        if first.target != self.source:
            raise ValueError(f"cannot follow a map to {first.target} by one from {self.source}")
        return Transform(self.matrix @ first.matrix, first.source, self.target)

    def inverse(self) -> "Transform":
        """Return the map in the other direction."""
        return Transform(np.linalg.inv(self.matrix), self.target, self.source)
