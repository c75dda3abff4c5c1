"""The one interpolation of a run, which undoes registration, distortion and motion together."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy.interpolate import CubicSpline

from retinobids.core.volume import Volume
from retinobids.volume.grids import within
from retinobids.volume.motion import Realignment
from retinobids.volume.splines import SplineImage

# A unit counts as imaged if it lies inside the outer faces of the voxels this often.
_LEAST_SHARE_SEEN = 0.8


@dataclass(frozen=True, eq=False)
class SliceTimes:
    """When in a volume each slice along `axis` was acquired."""

    axis: int
    times_s: np.ndarray

    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return the effective time of values interpolated at (n, 3) voxel `indices`.

        Such a value mixes slices. To first order in time it is the signal at the same mixture of
        their times, so the times are interpolated as the image is.
        """
        padded = np.pad(self.times_s, 4, mode="edge")
        spline = CubicSpline(np.arange(len(padded)) - 4, padded)
        return spline(np.clip(indices[:, self.axis], -1, len(self.times_s)))


def resample_run(
    run: Volume,
    realignment: Realignment,
    sources_mm: np.ndarray,
    gain: np.ndarray,
    slice_times: SliceTimes | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (units, settled volumes) signals, NaN outside the image, and (units,) time offsets.

    Parameters
    ----------
    sources_mm
        (units, 3) where each unit's signal lies in the run's mean image, distortion included.
    gain
        (units,) the factor that undoes the piling up of signal by distortion.
    """
    to_voxel = np.linalg.inv(run.affine) @ realignment.matrices[realignment.unsettled :]
    near = within(apply_affine(to_voxel.mean(axis=0), sources_mm), run.shape, margin=-1.5)
    points_mm = sources_mm[near]
    values, seen = np.empty((len(to_voxel), len(points_mm)), np.float32), np.zeros(len(points_mm))
    for t, matrix in enumerate(to_voxel):
        indices = apply_affine(matrix, points_mm)
        volume = Volume(run.data[..., realignment.unsettled + t], run.affine)
        values[t] = SplineImage.of(volume).at_voxels(indices)
        seen += within(indices, run.shape, margin=-0.5)
    values *= np.where(seen >= _LEAST_SHARE_SEEN * len(to_voxel), gain[near], np.nan).astype("f4")

    data = np.full((len(sources_mm), len(to_voxel)), np.nan, np.float32)
    data[near] = values.T
    if slice_times is None:
        return data, np.zeros(len(data))
    poses = to_voxel[:: max(1, len(to_voxel) // 12)]
    return data, np.mean([slice_times.at(apply_affine(each, sources_mm)) for each in poses], axis=0)


def series_at(image: Volume, points_mm: np.ndarray) -> np.ndarray:
    """Return (points, volumes) of a run that is aligned already; 0 where it has no data."""
    indices = image.to_voxel(points_mm)
    inside = np.flatnonzero(within(indices, image.shape, margin=-0.49))
    inside = inside[image.data[..., -1][tuple(np.rint(indices[inside]).astype(int).T)] != 0]
    data = np.zeros((len(points_mm), image.data.shape[3]), np.float32)
    for time in range(data.shape[1]):
        spline = SplineImage.of(Volume(image.data[..., time], image.affine))
        data[inside, time] = spline.at_voxels(indices[inside])
    return data
