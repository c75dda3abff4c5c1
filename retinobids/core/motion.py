"""Head motion during a run."""

from dataclasses import dataclass

import numpy as np

HEAD_RADIUS_MM = 50.0


@dataclass(frozen=True, eq=False)
class RunMotion:
    """The head's pose in each stored volume of a run, and the volumes that were left out.

    Attributes
    ----------
    translation_mm, rotation_deg
        (volumes, 3) along and about x, y and z.
    dropped
        (volumes,) true for those before the steady state, and for last ones of noise alone.
    """

    name: str
    translation_mm: np.ndarray
    rotation_deg: np.ndarray
    dropped: np.ndarray

    def without(self, dropped: np.ndarray) -> "RunMotion":
        """Return the motion with these volumes left out, each in the pose of one that is kept."""
        nearest = np.flatnonzero(~dropped)[np.maximum(np.cumsum(~dropped) - 1, 0)]
        return RunMotion(
            self.name, self.translation_mm[nearest], self.rotation_deg[nearest], dropped
        )

    @property
    def framewise_displacement_mm(self) -> np.ndarray:
        """The (volumes,) displacement from the volume before (Power et al. 2012); 0 at first."""
        pose_mm = np.hstack([self.translation_mm, np.radians(self.rotation_deg) * HEAD_RADIUS_MM])
        return np.abs(np.diff(pose_mm, axis=0, prepend=pose_mm[:1])).sum(axis=1)
