"""Runs that share a session and a distortion, so that one registration serves them all."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from retinobids.core.volume import Volume
from retinobids.volume.grids import voxel_centres_mm, within
from retinobids.volume.registration.matching import match
from retinobids.volume.splines import SplineImage

# Below this the head was placed anew or the contrast differs, and the run is registered itself.
_LEAST_CORRELATION = 0.9


@dataclass(frozen=True, eq=False)
class RunGroup:
    """Runs aligned with each other, and their mean image, which is still distorted.

    Attributes
    ----------
    to_run
        By each run's index in the plan, (4, 4) from the mean's mm to that run's mean's.
    runs
        Their names.
    """

    mean: Volume
    to_run: dict[int, np.ndarray]
    runs: tuple[str, ...]

    @property
    def first(self) -> int:
        """The index of the run whose grid and pose the mean has."""
        return next(iter(self.to_run))


def group_runs(
    means: Sequence[Volume], names: Sequence[str], kinds: Sequence[Hashable]
) -> list[RunGroup]:
    """Align the runs' mean images that agree in grid and `kinds`: session and distortion."""
    members: dict[Hashable, list[dict[int, np.ndarray]]] = {}
    for index, (mean, kind) in enumerate(zip(means, kinds, strict=True)):
        key = (mean.shape, tuple(mean.voxel_size_mm.round(2)), kind)
        for to_run in members.setdefault(key, []):
            matrix, correlation = match(means[next(iter(to_run))], mean)
            if correlation >= _LEAST_CORRELATION:
                to_run[index] = matrix
                break
        else:
            members[key].append({index: np.eye(4)})
    return [
        RunGroup(_mean(means, to_run), to_run, tuple(names[n] for n in to_run))
        for alike in members.values()
        for to_run in alike
    ]


def _mean(means: Sequence[Volume], to_run: dict[int, np.ndarray]) -> Volume:
    grid = means[next(iter(to_run))]
    centres_mm = voxel_centres_mm(grid.shape, grid.affine)
    total, count = np.zeros(len(centres_mm)), np.zeros(len(centres_mm))
    for index, matrix in to_run.items():
        mean = means[index]
        indices = apply_affine(np.linalg.inv(mean.affine) @ matrix, centres_mm)
        seen = within(indices, mean.shape, margin=-0.25)
        total += seen * SplineImage.of(mean).at_voxels(indices)
        count += seen
    return Volume((total / count).reshape(grid.shape).astype(np.float32), grid.affine)
