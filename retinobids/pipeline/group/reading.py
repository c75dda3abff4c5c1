"""Reading each participant once: their tables, and their maps onto the template's patches."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from retinobids.atlas.template.patch import chart_patch, paper_patch
from retinobids.atlas.template.result import Space
from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.group import COARSE_TEMPLATE
from retinobids.core.mesh import Mesh
from retinobids.io.derivatives.distortion import SUMMARY, read_distortion
from retinobids.io.derivatives.measurements import (
    AREA_TABLE,
    read_area_rows,
)
from retinobids.io.derivatives.stored import StoredParticipant
from retinobids.io.formats.atomic import WORK_FOLDER, make_folder
from retinobids.io.inputs.cortices import load_template_spheres
from retinobids.io.inputs.fmriprep import find_fmriprep
from retinobids.io.inputs.freesurfer import subjects_folders
from retinobids.pipeline.group.cohort import (
    ResampledCohort,
    has_symmetric_spheres,
    registered_hemispheres,
)
from retinobids.pipeline.group.study import study_measurements
from retinobids.pipeline.options import Options
from retinobids.records.group import CohortMember
from retinobids.records.settings import Settings


@contextmanager
def parking_folder(root: Path) -> Iterator[Path]:
    """Yield a folder for the resampled maps: in the output, which a cluster's nodes can read."""
    folder = root.resolve() / WORK_FOLDER / "group.maps"
    make_folder(folder)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def template_spheres(
    options: Options, participants: Sequence[StoredParticipant]
) -> tuple[dict[Hemi, Mesh], list[Finding]]:
    fmriprep_dir = find_fmriprep(options.bids_dir, options.fmriprep_dir)
    folders = subjects_folders(options.bids_dir, options.fs_subjects_dir, fmriprep_dir)
    spheres, found = load_template_spheres(folders)
    if found or not any(map(registered_hemispheres, participants)):
        return spheres, []
    message = (
        "The subjects folder has no fsaverage, so the template's maps are written on fsaverage5 "
        "(den-10k)."
    )
    return spheres, [COARSE_TEMPLATE.found(message)]


def empty_cohort(
    spheres: Mapping[Hemi, Mesh],
    participants: Sequence[StoredParticipant],
    settings: Settings,
    parking: Path,
) -> ResampledCohort:
    registered = [each for each in participants if registered_hemispheres(each)]
    pooled = settings.template.pool_hemispheres and bool(registered)
    spaces: list[Space] = [*HEMIS, "sym"] if pooled else [*HEMIS]
    patch_of = paper_patch if settings.template.placement == "paper" else chart_patch
    patches = {space: patch_of(space) for space in spaces}
    by_folds = pooled and not all(map(has_symmetric_spheres, registered))
    return ResampledCohort(patches, spheres, parking, settings.template, pools_by_folds=by_folds)


def read_members(
    participants: Sequence[StoredParticipant],
    left_out: dict[str, str],
    cohort: ResampledCohort | None = None,
) -> tuple[CohortMember, ...]:
    """Stream everyone into any `cohort`; someone with a damaged file goes to `left_out` instead."""
    members = []
    for each in participants:
        paths = each.paths
        try:
            areas = read_area_rows(paths) if each.holds(paths.anat(AREA_TABLE)) else []
            tables = {
                "areas": [row for row in areas if row["hemi"] not in each.rejected],
                "distortion": read_distortion(paths) if each.holds(paths.func(SUMMARY)) else None,
                "study": study_measurements(each),
            }
            if cohort is not None:
                cohort.add(each)
        except InputError as error:
            left_out[each.label] = str(error)
            continue
        member = CohortMember(
            label=each.label,
            eccentricity_range_deg=each.eccentricity_range_deg,
            registered=bool(registered_hemispheres(each)),
            quality=each.quality,
            tables=tables,
        )
        members.append(member)
    return tuple(members)
