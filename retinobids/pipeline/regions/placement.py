"""Where a participant's cortex lies in an image that the user names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.finding import log_findings
from retinobids.core.mesh import Mesh
from retinobids.core.progress import log, stage
from retinobids.core.volume import Volume
from retinobids.io.formats.images import read_array, read_header, read_volume
from retinobids.io.inputs.dataset import ParticipantIndex
from retinobids.io.inputs.entities import parse_name
from retinobids.pipeline.participant.runs.fields import estimate_field
from retinobids.pipeline.planning.corrections import plan_corrections, run_files
from retinobids.pipeline.planning.runs import find_runs, open_raw_run
from retinobids.records.plan import Plan
from retinobids.volume.checks import convergence_findings, motion_findings
from retinobids.volume.frames import Frames
from retinobids.volume.grids import canonical
from retinobids.volume.intensity import shows_head
from retinobids.volume.motion import Realignment, UnusableRunError, realign
from retinobids.volume.registration.boundary import Boundary
from retinobids.volume.registration.coregistration import LEAST_CONTRAST, Anatomy, header_error_mm
from retinobids.volume.registration.groups import RunGroup
from retinobids.volume.registration.preprocessed import check_placement
from retinobids.volume.resampling import resample_run
from retinobids.volume.run_placement import RunPlacement, place_corrected, place_uncorrected
from retinobids.volume.series import interpolate_gaps
from retinobids.volume.settings import AlignmentSettings, DistortionSettings

_AS_IT_LIES = "If it is aligned with the T1w already, add --like-space T1w."
_LEAST_VOXELS_PER_AXIS = 3


@dataclass(frozen=True, eq=False)
class Placed:
    """The surfaces in an image's own millimetres.

    Attributes
    ----------
    series
        Returns the (k, volumes) signals of (k, 3) voxel indices.
    about
        What the sidecar says of the way there.
    """

    cortices: Mapping[Hemi, Cortex]
    series: Callable[[np.ndarray], np.ndarray]
    about: Mapping[str, Any]


def stored_series(path: Path, voxels: np.ndarray) -> np.ndarray:
    """Return the (k, volumes) values of (k, 3) `voxels`, as the file has them."""
    return read_array(path).reshape(read_header(path).shape, order="F")[tuple(voxels.T)]


def warn_if_misplaced(path: Path, cortices: Mapping[Hemi, Cortex], t1w: Callable[[], Path]) -> None:
    """Check a run that is said to lie on the T1w, since each session may have its own."""

    def anatomy() -> Anatomy | None:
        try:
            return Anatomy.of(read_volume(t1w()), cortices)
        except InputError:  # The white surface alone still shows a smaller shift.
            return None

    mean = read_volume(path)
    if mean.data.ndim == 4:
        mean = Volume(mean.data.mean(axis=3), mean.affine)
    if min(mean.shape) < _LEAST_VOXELS_PER_AXIS or not shows_head(mean):
        return
    fit = check_placement(mean, Boundary.of(cortices), anatomy)
    if fit.verdict in ("registered", "elsewhere"):
        log.warning(
            "%s is taken as it lies, but seems to be %.1f mm off the surfaces. It may lie on "
            "another session's T1w. Add --like-space raw to have it registered.",
            *(path.name, fit.off_mm),
        )


def register_image(
    path: Path, t1w: Path, cortices: Mapping[Hemi, Cortex], *, use_field_maps: bool
) -> Placed:
    """Register an image as it came from the scanner; a run's motion is corrected first."""
    image = _read_head(path)
    realignment = None
    if image.data.ndim == 3:
        mean = image
    elif parse_name(path.name).get("desc") == "preproc":
        mean = Volume(image.data.mean(axis=3), image.affine)
    else:
        realignment = _realign(image, path)
        mean = realignment.mean
    with stage(f"Registering {path.name} with the anatomy"):
        anatomy = Anatomy.of(read_volume(t1w), cortices)
        placement = place_uncorrected(RunGroup(mean, {0: np.eye(4)}, (path.name,)), anatomy)
    if use_field_maps and (plan := _plan_of_run(path)):
        placement = _corrected(placement, plan, anatomy)
    registration = placement.registration
    if registration.contrast < LEAST_CONTRAST:
        raise InputError(
            path,
            f"it could not be registered with {t1w.name}: the contrast across the white surface "
            f"is {registration.contrast:.2f}, and at least {LEAST_CONTRAST} is needed",
            f"Give a run of this participant, or its mean. {_AS_IT_LIES}",
        )
    error_mm = header_error_mm(mean, registration.matrix)
    log.info("Registration moved it by %.1f mm from where its header put it.", error_mm)
    if placement.warp is None:
        log.warning(
            "The distortion of %s is not corrected here, since no field map was applied. Where "
            "the image is distorted, the mask is off by as much, which can be several millimetres. "
            "To avoid that, give a run of the BIDS dataset that has a field map, or fMRIPrep's "
            "space-T1w version.",
            path.name,
        )

    def moved(cortex: Cortex) -> Cortex:
        white = Mesh(placement.sources(cortex.white.vertices)[0], cortex.white.faces)
        return replace(cortex, white=white, pial_mm=placement.sources(cortex.pial_mm)[0])

    def series(voxels: np.ndarray) -> np.ndarray:
        if realignment is None:
            return stored_series(path, voxels)
        centres_mm = apply_affine(read_header(path).affine, voxels)
        # Unsettled volumes stay, so that each row is the stored volume of its number.
        every = replace(realignment, dropped=np.zeros_like(realignment.dropped))
        return resample_run(Frames.of(image), every, centres_mm, np.ones(len(voxels)))[0]

    about = {
        "Placement": "registered",
        "T1wToImage": registration.matrix.round(6),
        "BoundaryContrast": round(registration.contrast, 3),
        "DistortionCorrected": placement.warp is not None,
        "MotionCorrected": realignment is not None,
    }
    return Placed({hemi: moved(cortex) for hemi, cortex in cortices.items()}, series, about)


def _read_head(path: Path) -> Volume:
    header = read_header(path)
    if min(header.shape[:3]) < _LEAST_VOXELS_PER_AXIS:
        fault = f"its shape, {header.shape[:3]}, is too thin to be registered"
        raise InputError(path, fault, _AS_IT_LIES)
    data = read_array(path).reshape(header.shape, order="F")
    interpolate_gaps(data.reshape(np.prod(header.shape[:3]), -1, order="F"), empty=0.0)
    image = canonical(Volume(data, header.affine))
    middle = image
    if data.ndim == 4:
        middle = Volume(image.data[..., data.shape[3] // 2], image.affine)
    if not shows_head(middle):
        remedy = f"For a map of statistics, give the run that it came from. {_AS_IT_LIES}"
        raise InputError(path, "it shows no head that could be registered", remedy)
    return image


def _realign(run: Volume, path: Path) -> Realignment:
    with stage("Correcting head motion"):
        try:
            realignment = realign(Frames.of(run))
        except UnusableRunError as error:
            raise InputError(path, str(error), "Give the run's mean instead.") from error
    log_findings(motion_findings(realignment.motion(path.name), AlignmentSettings()))
    log_findings(convergence_findings(path.name, realignment))
    return realignment


def _plan_of_run(path: Path) -> Plan | None:
    """Return a plan of this one run, if it is a raw run of a dataset that has field maps."""
    label = parse_name(path.name).get("sub")
    folder = next((each for each in path.parents[:3] if each.name == f"sub-{label}"), None)
    if label is None or folder is None or not any(folder.rglob("fmap")):
        return None
    raw = ParticipantIndex(folder.parent, label)
    for run in find_runs(raw, None):
        if path.name in (echo.path.name for echo in run.echoes):
            planned, _ = open_raw_run(run, raw)
            # Other sessions' files need not have been fetched.
            images = [i for i in raw.images("fmap") if i.entities.get("ses") == planned.session]
            files = tuple(map(raw.with_metadata, images))
            return Plan(
                label=label, dataset_name="", source="raw", runs=(planned,), fieldmap_files=files
            )
    return None


def _corrected(plain: RunPlacement, plan: Plan, anatomy: Anatomy) -> RunPlacement:
    (correction,), findings = plan_corrections(plan)
    placement = plain
    if correction is not None:
        with stage("Correcting distortion"):
            source, means = correction.source, [(run_files(plan)[0], plain.image)]
            measured, remarks = estimate_field(source, means, DistortionSettings())
            placement = place_corrected(plain, measured, source.name, correction.encoding, anatomy)
        findings += [*remarks, *placement.findings]
    log_findings(findings)
    return placement
