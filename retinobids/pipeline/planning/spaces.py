"""The standard spaces that a participant's results are carried to."""

from dataclasses import replace

from retinobids.core.findings.outputs import FSAVERAGE_COARSE, SPACE_UNAVAILABLE
from retinobids.io.inputs.fmriprep import find_fmriprep
from retinobids.io.inputs.freesurfer import find_template_spheres, subjects_folders
from retinobids.io.inputs.warps import find_warp
from retinobids.pipeline.options import Options
from retinobids.records.plan import Plan
from retinobids.records.sources import OutputSpaces


def with_spaces(plan: Plan, options: Options) -> Plan:
    """Return the plan with the spaces of `options`, in place of any that it had."""
    ours = (FSAVERAGE_COARSE.code, SPACE_UNAVAILABLE.code)
    findings = [finding for finding in plan.findings if finding.code not in ours]
    spheres, warps = None, []
    if "fsaverage" in options.output_spaces:
        fmriprep_dir = find_fmriprep(options.bids_dir, options.fmriprep_dir)
        folders = subjects_folders(options.bids_dir, options.fs_subjects_dir, fmriprep_dir)
        if not (spheres := find_template_spheres(folders, "fsaverage")):
            message = "The subjects folder has no fsaverage, so fsaverage5 (den-10k) stands in."
            findings.append(FSAVERAGE_COARSE.found(message))
    for space in sorted(each for each in options.output_spaces if each.startswith("MNI")):
        if warp := find_warp(plan.t1w, space):
            warps.append(warp)
        else:
            message = (
                f"There are no results in {space}, since fMRIPrep's from-T1w_to-{space} transform "
                f"does not lie beside {plan.t1w or 'a T1w'}."
            )
            findings.append(SPACE_UNAVAILABLE.found(message))
    return replace(plan, spaces=OutputSpaces(spheres, tuple(warps)), findings=tuple(findings))
