"""Head motion within a run."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from retinobids.core.motion import HEAD_RADIUS_MM, RunMotion
from retinobids.core.volume import Volume
from retinobids.volume.grids import voxel_centres_mm
from retinobids.volume.registration.matching import MatchTarget, coarse_match
from retinobids.volume.registration.rigid import pose_of, rigid_matrix, rms_distance_mm
from retinobids.volume.splines import SplineImage

# Enough for a template whose noise no longer matters.
_TEMPLATE_VOLUMES = 20


@dataclass(frozen=True, eq=False)
class Realignment:
    """A run's mean image, in the head's median pose, and where the head was in each volume.

    Attributes
    ----------
    matrices
        (volumes, 4, 4) from the mean's mm to each stored volume's.
    unsettled
        How many first volumes are left out. They take the pose of the first one kept.
    unconverged
        For how many volumes the search for the pose did not settle.
    """

    mean: Volume
    matrices: np.ndarray
    centre_mm: np.ndarray
    unsettled: int
    unconverged: int = 0

    def motion(self, name: str) -> RunMotion:
        """Return the poses as translations and rotations about the imaged brain's centre."""
        poses = np.array([pose_of(matrix, self.centre_mm) for matrix in self.matrices])
        dropped = np.arange(len(poses)) < self.unsettled
        return RunMotion(name, poses[:, :3], np.degrees(poses[:, 3:] / HEAD_RADIUS_MM), dropped)


def realign(run: Volume, *, unsettled: int = 0) -> Realignment:
    """Estimate the rigid motion of a 4-D `run`, whose first `unsettled` volumes are ignored.

    A few volumes, spread over the run, are aligned with the middle one and averaged. Every volume
    is then aligned with that average.
    """
    volumes = [Volume(run.data[..., t], run.affine) for t in range(unsettled, run.data.shape[3])]
    picks = np.unique(np.linspace(0, len(volumes) - 1, _TEMPLATE_VOLUMES).round().astype(int))
    few = [volumes[t] for t in picks]
    seed = _most_typical(few)
    first = MatchTarget(seed)
    matrices, _ = _track(first, seed, few)

    poses = [pose_of(matrix, first.centre_mm) for matrix in matrices]
    recentre = np.linalg.inv(rigid_matrix(np.median(poses, axis=0), first.centre_mm))
    centres_mm, to_voxel = voxel_centres_mm(run.shape, run.affine), np.linalg.inv(run.affine)
    aligned = np.empty((len(few), *run.shape), np.float32)
    for row, volume, matrix in zip(aligned, few, matrices, strict=True):
        indices = apply_affine(to_voxel @ matrix @ recentre, centres_mm)
        row[:] = SplineImage.of(volume).at_voxels(indices).reshape(run.shape)
    mean = Volume(aligned.mean(axis=0), run.affine)

    template = MatchTarget(mean, aligned.var(axis=0))
    matrices, unconverged = _track(template, mean, volumes)
    return Realignment(
        mean,
        np.array(matrices[:1] * unsettled + matrices),
        template.centre_mm,
        unsettled,
        unconverged,
    )


def _most_typical(volumes: list[Volume]) -> Volume:
    """Return the volume nearest to the median, which no spike or jerk has spoilt."""
    thinned = np.array([volume.data[::2, ::2, ::2].ravel() for volume in volumes])
    return volumes[int(np.abs(thinned - np.median(thinned, axis=0)).sum(axis=1).argmin())]


def _track(
    template: MatchTarget, image: Volume, volumes: list[Volume]
) -> tuple[list[np.ndarray], int]:
    """Return the map to each volume, each sought from the last, and how many did not converge."""
    matrices, last, unconverged = [], np.eye(4), 0
    probes_mm, reach_mm = template.points_mm[::50], image.voxel_size_mm.min()
    for volume in volumes:
        matrix, converged = template.locate(volume, last)
        if not converged or rms_distance_mm(matrix, last, probes_mm) > reach_mm:
            again = template.locate(volume, coarse_match(image, volume, np.eye(4)))
            matrix, converged = max(
                (matrix, converged), again, key=lambda each: template.correlation(volume, each[0])
            )
        matrices.append(matrix)
        last, unconverged = matrix, unconverged + (not converged)
    return matrices, unconverged
