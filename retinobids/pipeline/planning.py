"""From the options to each participant's plan. Only names, sidecars and headers are read."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from retinobids.core.errors import (
    InvalidBidsError,
    MissingInputError,
    NoMatchError,
    RetinobidsError,
    UsageError,
    suggestion,
)
from retinobids.core.findings import Finding
from retinobids.io.conventions import find_convention
from retinobids.io.dataset import (
    ParticipantIndex,
    files_of,
    participant_labels,
    read_description,
    require_folder,
)
from retinobids.io.entities import Query, matches
from retinobids.io.filters import read_filters, select
from retinobids.io.fmriprep import SPACES, FmriprepIndex, find_fmriprep, is_fmriprep
from retinobids.io.freesurfer import subjects_folders
from retinobids.io.map_files import find_maps
from retinobids.io.protocol import find_protocol, read_protocol
from retinobids.io.sources import BidsFile
from retinobids.io.validation import validate_dataset
from retinobids.pipeline.options import Options
from retinobids.pipeline.plan import Plan
from retinobids.pipeline.plan_anatomy import find_anatomy
from retinobids.pipeline.plan_functional import plan_functional
from retinobids.pipeline.plan_runs import FoundRun, find_runs
from retinobids.pipeline.progress import log


def check_dataset(options: Options) -> list[str]:
    """Check what concerns all participants, and return the labels of those to process."""
    require_folder(options.bids_dir, "BIDS_DIR")
    if options.fs_subjects_dir:
        require_folder(options.fs_subjects_dir, "--fs-subjects-dir")
    if options.maps_dir:
        require_folder(options.maps_dir, "--maps-dir")
    elif options.angle_convention:
        raise UsageError("--angle-convention", "it describes imported maps", "Add --maps-dir.")
    find_convention(options.angle_convention)
    read_filters(options.bids_filter_file)
    try:
        description = read_description(options.bids_dir)
    except MissingInputError:
        raise
    except RetinobidsError as error:
        raise InvalidBidsError(error.source, error.fault, error.remedy) from error
    if not description and not options.skip_bids_validation:
        raise InvalidBidsError(
            options.bids_dir,
            "its dataset_description.json is missing or empty, so it is not a BIDS dataset",
            "Give the dataset's root folder, or add --skip-bids-validation.",
        )
    labels = _selected_labels(options)
    protocol = None if options.maps_dir else find_protocol(options.bids_dir, options.protocol)
    if protocol:
        read_protocol(protocol)
    if options.template:
        from retinobids.io.template import template_files

        template_files(options.template)
    if not options.skip_bids_validation and not is_fmriprep(options.bids_dir):
        for finding in validate_dataset(options.bids_dir, labels):
            (log.warning if finding.level == "warning" else log.info)("%s", finding.message)
    if not (protocol or options.maps_dir or options.template):
        # This raises with a starter protocol, which is shown once and not for each participant.
        scanned = (label for label in labels if files_of(options.bids_dir, label, "func"))
        plan_participant(options, next(scanned, labels[0]))
    return labels


def _selected_labels(options: Options) -> list[str]:
    labels = participant_labels(options.bids_dir)
    fmriprep_dir = find_fmriprep(options.bids_dir, options.fmriprep_dir)
    # Where raw images may not be shared, participants exist only in the derivatives.
    folders = [fmriprep_dir, options.maps_dir]
    if options.template:
        folders += subjects_folders(options.bids_dir, options.fs_subjects_dir, fmriprep_dir)
    known = {
        *labels,
        *(each for folder in folders if folder for each in participant_labels(folder)),
    }
    for label in options.participant_labels:
        if label not in known:
            raise NoMatchError(
                options.bids_dir, f"it has no participant sub-{label}", suggestion(label, known)
            )
    labels = list(dict.fromkeys(options.participant_labels)) or labels or sorted(known)
    if not labels:
        raise NoMatchError(options.bids_dir, "it has no sub-* folder", "Give the dataset's root.")
    if not options.session_labels or options.maps_dir:
        return labels
    roots = [root for root in (options.bids_dir, fmriprep_dir) if root]
    sessions = {
        label: [path.name[4:] for root in roots for path in root.glob(f"sub-{label}/ses-*/")]
        for label in labels
    }
    existing = {session for own in sessions.values() for session in own}
    for wanted in options.session_labels:
        if not _has_session(existing, [wanted]):
            raise NoMatchError(
                "--session-label", f"there is no session ses-{wanted}", suggestion(wanted, existing)
            )
    if options.participant_labels:
        return labels
    kept = [label for label in labels if _has_session(sessions[label], options.session_labels)]
    if len(kept) < len(labels):
        log.info("Left out %d participants without these sessions.", len(labels) - len(kept))
    return kept


def _has_session(sessions: Iterable[str], wanted: Sequence[str]) -> bool:
    return any(matches({"ses": session}, {"ses": tuple(wanted)}) for session in sessions)


def plan_participant(options: Options, label: str) -> Plan:
    """Return what will be read for a participant, or raise an error that names what is missing."""
    options = _with_absolute_paths(options)
    filters = read_filters(options.bids_filter_file)
    raw = ParticipantIndex(options.bids_dir, label)
    fmriprep_dir = find_fmriprep(options.bids_dir, options.fmriprep_dir)
    fmriprep = FmriprepIndex(fmriprep_dir, label) if fmriprep_dir else None
    if options.fmriprep_dir and fmriprep_dir and not (fmriprep_dir / f"sub-{label}").is_dir():
        others = participant_labels(fmriprep_dir)
        raise MissingInputError(fmriprep_dir, f"it has no sub-{label}", suggestion(label, others))
    found = [] if options.maps_dir else find_runs(raw, fmriprep)
    chosen = _filtered(found, options, filters.get("bold", {}), label)
    sessions = [run.file.entities["ses"] for run in chosen if "ses" in run.file.entities]
    anatomy = find_anatomy(
        options,
        raw,
        fmriprep,
        sessions or options.session_labels,
        filters.get("t1w", {}),
        surfaces_suffice=not chosen,
    )
    plan = Plan(
        label=label,
        dataset_name=str(read_description(options.bids_dir).get("Name") or options.bids_dir.name),
        source="none",
        t1w=anatomy.t1w,
        surfaces=anatomy.surfaces,
        tissue_maps=anatomy.tissue_maps,
        findings=anatomy.findings,
    )
    if options.maps_dir:
        alone = set(participant_labels(options.bids_dir)) <= {label}
        files = find_maps(
            options.maps_dir, label, options.session_labels, options.angle_convention, alone=alone
        )
        plan = replace(plan, source="maps", map_files=files)
    else:
        plan = plan_functional(plan, options, found, chosen, raw, fmriprep, _usable_spaces(plan))
    if plan.source == "raw" and "fieldmaps" not in options.ignore:
        plan = replace(plan, fieldmap_files=_field_maps(plan, raw, filters.get("fmap", {})))
    findings = (*plan.findings, *_check_anatomy(plan, options))
    return replace(plan, input_files=_input_files(plan), findings=tuple(dict.fromkeys(findings)))


def _field_maps(plan: Plan, raw: ParticipantIndex, query: Query) -> tuple[BidsFile, ...]:
    sessions, found = {run.session for run in plan.runs}, []
    for image in raw.images("fmap"):
        try:
            found += [raw.with_metadata(image)] if matches(image.entities, query) else []
        except MissingInputError:
            # Other sessions' files need not have been fetched.
            if image.entities.get("ses") in sessions:
                raise
    return tuple(found)


def _with_absolute_paths(options: Options) -> Options:
    paths: dict[str, Any] = {
        key: value.resolve() for key, value in vars(options).items() if isinstance(value, Path)
    }
    return replace(options, **paths)


def _filtered(runs: list[FoundRun], options: Options, query: Query, label: str) -> list[FoundRun]:
    files = [file for run in runs for file in run.echoes or [run.file]]
    if options.session_labels:
        sessions = {"ses": options.session_labels}
        files = select(files, sessions, "--session-label", f"run of sub-{label}")
    # One filter file may serve fMRIPrep's output too; which version to use is chosen later.
    query = {key: values for key, values in query.items() if key not in ("space", "desc")}
    paths = {file.path for file in select(files, query, options.bids_filter_file, "run")}
    return [
        replace(run, echoes=tuple(echo for echo in run.echoes if echo.path in paths))
        for run in runs
        if any(file.path in paths for file in run.echoes or [run.file])
    ]


def _usable_spaces(plan: Plan) -> Sequence[str]:
    if plan.surfaces is None:
        return SPACES[:1]
    registered = all(files.sphere for files in plan.surfaces.hemispheres.values())
    return SPACES if registered else SPACES[:2]


def _check_anatomy(plan: Plan, options: Options) -> list[Finding]:
    who = options.bids_dir / f"sub-{plan.label}"
    if plan.surfaces is None and plan.source in ("maps", "none"):
        purpose = "imported maps lie on" if plan.source == "maps" else "a template is applied to"
        raise MissingInputError(
            who,
            f"there are no FreeSurfer surfaces, which {purpose}",
            "Name the folder that holds them with --fs-subjects-dir.",
        )
    if plan.t1w is None and (plan.surfaces is None or plan.source == "raw"):
        raise MissingInputError(
            who,
            "there is no T1w image in any session, and no FreeSurfer volume to stand in for it",
            "Add one to an anat folder, or give --fs-subjects-dir or --fmriprep-dir.",
        )
    if plan.surfaces is None:
        message = (
            f"No FreeSurfer surfaces were found for sub-{plan.label}, so occipital surfaces are "
            "built from the T1w. If there are any, name their folder with --fs-subjects-dir."
        )
        return [Finding("surfaces-from-t1w", message, "note")]
    return []


def _input_files(plan: Plan) -> tuple[Path, ...]:
    paths = [plan.t1w, *(plan.surfaces.files if plan.surfaces else ()), *plan.input_files]
    paths += vars(plan.tissue_maps).values() if plan.tissue_maps else ()
    paths += [path for files in plan.map_files.values() for path in files.values()]
    for run in plan.runs:
        paths += [run.path, *run.sidecars]
        if run.preprocessed:
            paths += [*run.preprocessed.files, run.preprocessed.confounds]
    for file in (*(echo for run in plan.runs for echo in run.echoes), *plan.fieldmap_files):
        paths += [file.path, *file.sidecars]
    return tuple(dict.fromkeys(path for path in paths if path and path.exists()))
