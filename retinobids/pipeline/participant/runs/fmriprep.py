"""From fMRIPrep's runs, in the T1w's volume or on a surface, to series near the cortex."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.dataset import FSAVERAGE_MISSING
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.runs import NO_CONFOUNDS, NON_STEADY_STATE
from retinobids.core.motion import RunMotion
from retinobids.core.progress import stage
from retinobids.core.series import RunSeries, Units, VertexUnits, VoxelUnits
from retinobids.core.volume import Volume
from retinobids.execution.threads import thread_map
from retinobids.io.formats.images import read_array, read_header
from retinobids.io.formats.surfaces import read_vertex_data
from retinobids.io.inputs.bundled import read_fsaverage5
from retinobids.io.inputs.cortices import read_sphere
from retinobids.io.inputs.fmriprep import FSAVERAGE_VERTICES, read_confounds
from retinobids.io.inputs.runs import fill_gaps
from retinobids.pipeline.participant.runs.prepared import PreparedRuns
from retinobids.records.plan import Plan, PlannedRun
from retinobids.records.sources import PreprocessedRun
from retinobids.volume.checks import coverage_findings, motion_findings, pole_coverage
from retinobids.volume.cortex_voxels import cortex_voxels
from retinobids.volume.resampling import series_at
from retinobids.volume.series import motion_confounds, unsettled_volumes
from retinobids.volume.settings import AlignmentSettings

# Series are kept from the first reading up to this size in all; the rest are read again.
_KEPT_BYTES = 2**30

Cortices = Mapping[Hemi, Cortex]
# A run's (units, volumes) values with NaN rows where it has no data, and remarks on it.
Reader = Callable[[PlannedRun], tuple[np.ndarray, list[Finding]]]


@dataclass(frozen=True, eq=False)
class _Survey:
    """What a first reading of a run shows; `data` if there was room to keep it."""

    data: np.ndarray | None
    dropped: np.ndarray
    motion: RunMotion | None
    findings: list[Finding]


def prepare_fmriprep_runs(
    plan: Plan, cortices: Cortices, settings: AlignmentSettings, nprocs: int
) -> PreparedRuns:
    """Return fMRIPrep's runs as they are, timed by their StartTime and with their confounds."""
    space = _version(plan.runs[0]).space
    units: Units
    reference = None
    findings: list[Finding] = []
    with stage("Reading fMRIPrep's runs"):
        if space == "T1w":
            units, read, reference = _in_volume(plan, cortices, settings)
            count = len(units.indices)
        else:
            units, read, count = _on_surface(plan, space, cortices, findings)
        sizes = np.cumsum([4 * count * run.shape[-1] for run in plan.runs])
        surveys = thread_map(
            lambda index: _survey(plan.runs[index], read, settings, sizes[index] <= _KEPT_BYTES),
            range(len(plan.runs)),
            nprocs,
        )
    findings += [finding for survey in surveys for finding in survey.findings]

    def series(index: int) -> RunSeries:
        run, survey = plan.runs[index], surveys[index]
        data, kept = read(run)[0] if survey.data is None else survey.data, ~survey.dropped
        confounds = np.empty((len(kept), 0))
        if survey.motion:
            confounds = motion_confounds(survey.motion, settings)
        return RunSeries(
            data=np.ascontiguousarray(data[:, kept]),
            times_s=np.flatnonzero(kept) * run.repetition_time_s,
            offsets_s=np.full(count, _version(run).start_time_s),
            repetition_time_s=run.repetition_time_s,
            confounds=confounds[kept],
        )

    motion = tuple(survey.motion for survey in surveys if survey.motion)
    metrics: dict[str, Any] = {"fmriprep_space": space}
    if motion:
        steps_mm = np.concatenate([each.framewise_displacement_mm for each in motion])
        metrics["mean_framewise_displacement_mm"] = round(float(steps_mm.mean()), 3)
    return PreparedRuns(
        units=units,
        series=series,
        motion=motion,
        reference=reference,
        findings=tuple(dict.fromkeys(findings)),
        metrics=metrics,
    )


def _version(run: PlannedRun) -> PreprocessedRun:
    assert run.preprocessed is not None
    return run.preprocessed


def _survey(run: PlannedRun, read: Reader, settings: AlignmentSettings, keep: bool) -> _Survey:
    data, findings = read(run)
    present = np.flatnonzero(np.isfinite(data[:, 0]))
    if not len(present):
        raise InputError(run.path, "it has no signal in the cortex", "Check fMRIPrep's report.")
    motion, table = None, _version(run).confounds
    if table:
        motion, dropped = read_confounds(table, run.name, data.shape[1])
        if dropped.mean() > 0.5:
            raise InputError(table, "it flags most volumes as non-steady", "Check --dummy-scans.")
    else:
        sample = data[present[:: max(1, len(present) // 5000)]]
        # Series whose mean was removed have no brightness to judge.
        scaled = np.median(sample.mean(axis=1)) > np.median(sample.std(axis=1))
        count = unsettled_volumes(Volume(sample[None, None], np.eye(4))) if scaled else 0
        dropped = np.arange(data.shape[1]) < count
    if motion:
        findings += motion_findings(motion, settings)
    else:
        message = "Head motion could not be checked in runs without fMRIPrep's confounds."
        findings.append(NO_CONFOUNDS.found(message))
    if dropped.any():
        message = (
            f"{run.name} has {dropped.sum()} volume(s) from before the steady state. They were "
            "left out; onset_s still counts from the first stored volume."
        )
        findings.append(NON_STEADY_STATE.found(message, runs=[run.name]))
    return _Survey(data if keep else None, dropped, motion, findings)


def _without_gaps(data: np.ndarray, run: PlannedRun) -> tuple[np.ndarray, list[Finding]]:
    findings = fill_gaps(data, run, empty=np.nan)
    # fMRIPrep writes zeros outside the field of view, and zeros or NaN on the medial wall.
    data[np.ptp(data, axis=1) == 0] = np.nan
    return data, [each for each in findings if len(run.shape) == 4 or each.level == "warning"]


def _in_volume(
    plan: Plan, cortices: Cortices, settings: AlignmentSettings
) -> tuple[VoxelUnits, Reader, Volume]:
    """Return the first run's voxels near the cortex, a reader of them, and its mean image."""

    def load(run: PlannedRun) -> Volume:
        header = read_header(run.path)
        return Volume(read_array(run.path).reshape(header.shape, order="F"), header.affine)

    first = load(plan.runs[0])
    reference = Volume(np.nan_to_num(first.data.mean(axis=3), posinf=0, neginf=0), first.affine)
    units = cortex_voxels(reference.shape, reference.affine, cortices, settings)
    if not len(units.indices):
        raise InputError(
            plan.runs[0].path,
            "it does not overlap the cortex",
            "Check that the surfaces and fMRIPrep's output are of the same head.",
        )
    waiting = {plan.runs[0].name: first}

    def read(run: PlannedRun) -> tuple[np.ndarray, list[Finding]]:
        image = waiting.pop(run.name, None) or load(run)
        if image.shape == units.shape and np.allclose(image.affine, units.affine, atol=1e-3):
            data, findings = _without_gaps(image.data[tuple(units.indices.T)], run)
        else:
            flat = image.data.reshape(-1, image.data.shape[3], order="F")
            findings = fill_gaps(flat, run, empty=0.0)
            data = _without_gaps(series_at(image, units.positions_mm), run)[0]
        acquired = Volume(np.nan_to_num(image.data[..., -1]) != 0, image.affine)
        return data, findings + coverage_findings([run.name], pole_coverage(acquired, cortices))

    return units, read, reference


def _on_surface(
    plan: Plan, space: str, cortices: Cortices, findings: list[Finding]
) -> tuple[VertexUnits, Reader, int]:
    """Return which series each native vertex takes, a reader of those series, and their number."""
    rows, unit_of_vertex, count = {}, {}, 0
    spheres = {} if space == "fsnative" else _template_spheres(plan, space, findings)
    for hemi in HEMIS:
        nearest = np.arange(cortices[hemi].white.vertex_count)
        if spheres:
            own = cortices[hemi].sphere
            if own is None:
                raise InputError(
                    plan.runs[0].path,
                    "it lies on fsaverage, and the participant's sphere.reg has no content",
                    "Fetch it.",
                )
            nearest = KDTree(spheres[hemi]).query(own)[1]
        rows[hemi], inverse = np.unique(nearest, return_inverse=True)
        unit_of_vertex[hemi] = count + inverse
        count += len(rows[hemi])

    def read(run: PlannedRun) -> tuple[np.ndarray, list[Finding]]:
        data, start = np.empty((count, run.shape[-1]), np.float32, order="F"), 0
        for hemi, path in zip(HEMIS, _version(run).files, strict=True):
            values = read_vertex_data(path)
            expected = FSAVERAGE_VERTICES.get(space, cortices[hemi].white.vertex_count)
            if len(values) != expected:
                raise InputError(
                    path,
                    f"it has {len(values):,} vertices, but {space} has {expected:,}",
                    "Check that the surfaces are those that fMRIPrep used (--fs-subjects-dir).",
                )
            data[start : start + len(rows[hemi])] = values.T.take(rows[hemi], axis=1).T
            start += len(rows[hemi])
        return _without_gaps(data, run)

    return VertexUnits(unit_of_vertex), read, count


def _template_spheres(plan: Plan, space: str, findings: list[Finding]) -> dict[Hemi, np.ndarray]:
    """Return the positions of an fsaverage mesh's vertices; each mesh starts with the coarser."""
    if plan.fsaverage_spheres:
        count = FSAVERAGE_VERTICES[space]
        return {hemi: read_sphere(path)[:count] for hemi, path in plan.fsaverage_spheres.items()}
    if space != "fsaverage5":
        message = (
            f"The subjects folder has no {space}, so only the 10,242 vertices a hemisphere that "
            f"it shares with fsaverage5 are used, and maps are coarser."
        )
        findings.append(FSAVERAGE_MISSING.found(message))
    bundled = read_fsaverage5()
    return {hemi: np.asarray(bundled[hemi].sphere) for hemi in HEMIS}
