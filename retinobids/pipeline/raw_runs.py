"""Raw runs, read and realigned one by one, and what their sidecars say about timing."""

from dataclasses import dataclass, replace

import numpy as np

from retinobids.core.errors import InputError
from retinobids.core.findings import Finding
from retinobids.core.motion import RunMotion
from retinobids.core.series import RunSeries
from retinobids.core.volume import Volume
from retinobids.pipeline.loading import load_raw_run
from retinobids.pipeline.plan import PlannedRun
from retinobids.volume.checks import motion_findings
from retinobids.volume.grids import Direction, canonical
from retinobids.volume.intensity import signal_mask
from retinobids.volume.motion import Realignment, realign
from retinobids.volume.resampling import SliceTimes, resample_run
from retinobids.volume.settings import AlignmentSettings
from retinobids.volume.steady_state import unsettled_volumes

_LEAST_VOXELS_PER_AXIS = 3
# Only the worst spikes get a regressor each, so that enough volumes are left for the fit.
_MOST_SPIKE_SHARE = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class RawRun:
    """A realigned run. Its images and directions are in canonical order.

    Attributes
    ----------
    image
        The 4-D data, if there was room to keep them; else they are read again.
    """

    planned: PlannedRun
    phase_encoding: Direction | None
    realignment: Realignment
    motion: RunMotion
    slice_times: SliceTimes | None
    image: Volume | None
    findings: tuple[Finding, ...]

    def series(
        self, sources_mm: np.ndarray, gain: np.ndarray, settings: AlignmentSettings
    ) -> RunSeries:
        """Return the signal at `sources_mm` of the mean image, times `gain`."""
        image = self.image or canonical(load_raw_run(self.planned)[0])
        data, offsets_s = resample_run(image, self.realignment, sources_mm, gain, self.slice_times)
        repetition_time_s, kept = self.planned.repetition_time_s, ~self.motion.dropped
        if self.slice_times is None:
            offsets_s += _middle_of_acquisition_s(self.planned)
        times_s = np.flatnonzero(kept) * repetition_time_s
        confounds = motion_confounds(self.motion, settings)[kept]
        return RunSeries(data, times_s, offsets_s, repetition_time_s, confounds)

    def released(self) -> "RawRun":
        """Return the run without its data."""
        return replace(self, image=None)


def read_raw_run(
    planned: PlannedRun, settings: AlignmentSettings, *, slice_timing: bool, keep: bool
) -> RawRun:
    """Read a run and estimate its motion; `keep` its data to save reading them twice."""
    stored, loading_findings = load_raw_run(planned)
    image, findings = canonical(stored), list(loading_findings)
    middle = Volume(image.data[..., image.data.shape[3] // 2], image.affine)
    if min(image.shape) < _LEAST_VOXELS_PER_AXIS:
        fault = f"its volumes have shape {stored.shape}, too thin to be registered"
        raise InputError(planned.path, fault, "Leave the run out with --bids-filter-file.")
    if not signal_mask(middle).any() or np.ptp(middle.data) == 0 or middle.data.mean() <= 0:
        remedy = "Give magnitude images as the scanner made them, without removing their mean."
        raise InputError(planned.path, "it shows no head that could be registered", remedy)

    slice_times = _slice_times(planned, stored) if slice_timing else None
    unsettled = unsettled_volumes(image)
    realignment = realign(image, unsettled=unsettled)
    motion = realignment.motion(planned.name)
    findings += motion_findings(motion, settings)
    if unsettled:
        message = (
            f"{planned.name} starts with {unsettled} brighter volume(s), from before the steady "
            "state. They were left out; onset_s still counts from the first stored volume."
        )
        findings.append(Finding("non-steady-state", message, "note"))
    return RawRun(
        planned=planned,
        phase_encoding=_phase_encoding(planned, stored),
        realignment=realignment,
        motion=motion,
        slice_times=slice_times,
        image=image if keep else None,
        findings=tuple(findings),
    )


def _phase_encoding(planned: PlannedRun, stored: Volume) -> Direction | None:
    try:
        stated = Direction.parse(planned.metadata.get("PhaseEncodingDirection"))
    except ValueError:  # It only groups runs here; distortion correction names a bad value.
        return None
    return stated.in_canonical(stored.affine)


def _slice_times(planned: PlannedRun, stored: Volume) -> SliceTimes | None:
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


def _middle_of_acquisition_s(planned: PlannedRun) -> float:
    """Return when the average slice was taken, for runs whose slice times are not used."""
    start_s, delay_s = (planned.metadata.get(key) for key in ("StartTime", "DelayTime"))
    if isinstance(start_s, int | float) and 0 <= start_s <= planned.repetition_time_s:
        return start_s
    sparse = isinstance(delay_s, int | float) and 0 < delay_s < planned.repetition_time_s
    return (planned.repetition_time_s - (delay_s if sparse and delay_s else 0)) / 2


def motion_confounds(motion: RunMotion, settings: AlignmentSettings) -> np.ndarray:
    """Return (stored volumes, k): one column for each spike, and the poses if asked for."""
    steps_mm = motion.framewise_displacement_mm
    worst = np.argsort(-steps_mm, kind="stable")[: int(_MOST_SPIKE_SHARE * len(steps_mm))]
    spikes = np.sort(worst[steps_mm[worst] > settings.spike_mm])
    columns = [(np.arange(len(steps_mm))[:, None] == spikes).astype(float)]
    if settings.regress_motion:
        columns += [motion.translation_mm, motion.rotation_deg]
    return np.hstack(columns)
