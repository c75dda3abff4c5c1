"""A run's voxels, and what its sidecar says about how they were acquired."""

import numpy as np

from retinobids.core.errors import InputError
from retinobids.core.findings.dataset import NAN_VOXELS
from retinobids.core.findings.finding import Finding
from retinobids.core.volume import Volume
from retinobids.io.formats.images import read_array, read_header
from retinobids.records.plan import PlannedRun
from retinobids.volume.grids import Direction
from retinobids.volume.resampling import SliceTimes
from retinobids.volume.series import echo_weights, interpolate_gaps

_MANY_GAPS = 0.01


def load_raw_run(run: PlannedRun) -> tuple[Volume, list[Finding]]:
    """Return a run as finite float32, with its echoes combined."""
    header = read_header(run.path)
    data = read_array(run.path).reshape(header.shape, order="F")
    if len(run.echoes) > 1:
        weights = echo_weights([echo.metadata["EchoTime"] for echo in run.echoes])
        data *= weights[0]
        for echo, weight in zip(run.echoes[1:], weights[1:], strict=True):
            other = read_array(echo.path).reshape(header.shape, order="F")
            other *= weight
            data += other
    findings = fill_gaps(data.reshape(-1, data.shape[3], order="F"), run, empty=0.0)
    if not any((data[..., index] != data[..., 0]).any() for index in range(1, data.shape[3])):
        raise InputError(run.path, "all its volumes are the same", "Convert it again.")
    return Volume(data, header.affine), findings


def fill_gaps(series: np.ndarray, run: PlannedRun, *, empty: float) -> list[Finding]:
    """Mend NaN and infinity in (units, volumes) in place, and say how many there were."""
    lost, filled = interpolate_gaps(series, empty=empty)
    if not lost and not filled:
        return []
    if lost == len(series):
        raise InputError(run.path, "most of its values are NaN", "Convert it again.")
    message = (
        f"{run.path.name} holds NaN or infinity: {lost:,} voxels have no data, and "
        f"{filled:,} single values were interpolated in time."
    )
    if filled > _MANY_GAPS * (len(series) - lost) * series.shape[1]:
        return [NAN_VOXELS.found(message, runs=[run.name])]
    return [NAN_VOXELS.found(message, runs=[run.name], level="note", remedy="")]


def phase_encoding(planned: PlannedRun, stored: Volume) -> Direction | None:
    try:
        stated = Direction.parse(planned.metadata.get("PhaseEncodingDirection"))
    except ValueError:  # It only groups runs here; distortion correction names a bad value.
        return None
    return stated.in_canonical(stored.affine)


def read_slice_times(planned: PlannedRun, stored: Volume) -> SliceTimes | None:
    """Return the sidecar's slice times, in the canonical order of the slices."""
    listed = planned.metadata.get("SliceTiming")
    if listed is None:
        return None
    remedy = "Correct it in the sidecar, or pass --ignore slicetiming."
    try:
        direction = Direction.parse(planned.metadata.get("SliceEncodingDirection", "k"))
    except ValueError as error:
        raise InputError(planned.path, f"SliceEncodingDirection {error}", remedy) from error
    try:
        times_s = np.array(listed, float)
    except (TypeError, ValueError) as error:
        raise InputError(planned.path, "SliceTiming is not a list of numbers", remedy) from error
    slices = stored.shape[direction.axis]
    if times_s.shape != (slices,):
        fault = (
            f"SliceTiming has {times_s.size} values, but the image has {slices} slices along "
            f"{'ijk'[direction.axis]} (SliceEncodingDirection)"
        )
        raise InputError(planned.path, fault, remedy)
    if not ((times_s >= 0) & (times_s <= planned.repetition_time_s)).all():
        fault = (
            f"SliceTiming runs from {times_s.min():g} to {times_s.max():g}, but must be in "
            f"seconds and within the RepetitionTime of {planned.repetition_time_s:g}"
        )
        raise InputError(planned.path, fault, remedy)
    direction = direction.in_canonical(stored.affine)
    return SliceTimes(direction.axis, times_s[:: direction.sign])


def middle_of_acquisition_s(planned: PlannedRun) -> float:
    """Return when the average slice was taken, for runs whose slice times are not used."""
    start_s, delay_s = (planned.metadata.get(key) for key in ("StartTime", "DelayTime"))
    if isinstance(start_s, int | float) and 0 <= start_s <= planned.repetition_time_s:
        return start_s
    sparse = isinstance(delay_s, int | float) and 0 < delay_s < planned.repetition_time_s
    return (planned.repetition_time_s - (delay_s if sparse and delay_s else 0)) / 2
