"""The part of a plan that starts from maps fitted elsewhere."""

from dataclasses import replace

from retinobids.io.inputs.dataset import participant_labels
from retinobids.io.inputs.fmriprep import find_fmriprep
from retinobids.io.inputs.freesurfer import find_template_spheres, subjects_folders
from retinobids.io.inputs.maps.candidates import MapFolder
from retinobids.io.inputs.maps.files import find_maps
from retinobids.pipeline.options import Options
from retinobids.records.imported import MapSettings
from retinobids.records.plan import Plan


def plan_imported(plan: Plan, options: Options, settings: MapSettings) -> Plan:
    """Return `plan` with the participant's files in ``--maps-dir``."""
    assert options.maps_dir is not None
    alone = set(participant_labels(options.bids_dir)) <= {plan.label}
    folder = MapFolder(options.maps_dir, plan.label, options.session_labels, settings, alone=alone)
    has_surfaces = plan.surfaces is not None
    files, layout = find_maps(folder, options.angle_convention, settings, has_surfaces=has_surfaces)
    plan = replace(plan, source="maps", map_files=files, map_layout=layout)
    if layout.space != "fsaverage":
        return plan
    fmriprep_dir = find_fmriprep(options.bids_dir, options.fmriprep_dir)
    folders = subjects_folders(options.bids_dir, options.fs_subjects_dir, fmriprep_dir)
    return replace(plan, fsaverage_spheres=find_template_spheres(folders, "fsaverage"))
