"""The functional part of a plan: the runs to analyse, each with its stimulus."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from retinobids.core.errors import MissingInputError, NoMatchError
from retinobids.core.findings.dataset import ANATOMY_ONLY, RAW_RUNS_USED, RUNS_MISSING
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.protocol import RUNS_LEFT_OUT
from retinobids.io.inputs.dataset import ParticipantIndex, all_run_entities
from retinobids.io.inputs.entities import describe_query, matches
from retinobids.io.inputs.filters import nearest_values
from retinobids.io.inputs.fmriprep import FSAVERAGE_VERTICES, FmriprepIndex
from retinobids.io.inputs.freesurfer import find_template_spheres, subjects_folders
from retinobids.io.protocol.blocks import StimulusBuilder, require_complete
from retinobids.io.protocol.hints import hints_from_words
from retinobids.io.protocol.reader import (
    DEFAULT_PATH,
    Protocol,
    find_protocol,
    preset_names,
    read_protocol,
)
from retinobids.pipeline.options import Options
from retinobids.pipeline.planning.protocol import check_entries, check_timing, choose_method
from retinobids.pipeline.planning.runs import (
    FoundRun,
    choose_space,
    open_preprocessed_run,
    open_raw_run,
    without_aborted,
)
from retinobids.records.plan import Plan


def plan_functional(
    plan: Plan,
    options: Options,
    found: Sequence[FoundRun],
    chosen: Sequence[FoundRun],
    raw: ParticipantIndex,
    fmriprep: FmriprepIndex | None,
    usable_spaces: Sequence[str],
) -> Plan:
    """Return `plan` with the `chosen` runs that the protocol describes.

    `found` are all the participant's runs, before any filter.
    """
    roots = [options.bids_dir, *([fmriprep.root] if fmriprep else [])]
    path = find_protocol(options.bids_dir, options.protocol)
    protocol = read_protocol(path) if path else None
    descriptions = {
        run.name: description
        for run in chosen
        if protocol and (description := protocol.describe(run.file.entities)) is not None
    }
    if protocol is None or not descriptions:
        if options.template is None or _protocol_is_at_fault(protocol, chosen, roots):
            raise _nothing_to_analyse(options, protocol, chosen, raw, fmriprep)
        reason = "no protocol describes any of its runs" if chosen else "it has no runs"
        message = f"sub-{plan.label} gets only the template's prediction, since {reason}."
        return replace(plan, findings=(*plan.findings, ANATOMY_ONLY.found(message)))

    findings = check_entries(protocol, plan.label, [run.file.entities for run in found], roots)
    if left_out := [run for run in chosen if run.name not in descriptions]:
        message = f"Left out, since the protocol gives them no stimulus: {_names(left_out)}."
        findings.append(RUNS_LEFT_OUT.found(message, runs=[run.name for run in left_out]))
    described = [run for run in chosen if run.name in descriptions]
    space = choose_space(described, usable_spaces)
    runs = _runs_in(space, described, fmriprep, findings)
    require_complete(protocol, {run.name: descriptions[run.name] for run in runs})

    builder = StimulusBuilder(protocol, options.bids_dir)
    planned = []
    for run in runs:
        if space and fmriprep:
            opened, remarks = open_preprocessed_run(run, space, raw, fmriprep)
        else:
            opened, remarks = open_raw_run(run, raw)
        timing = opened.repetition_time_s, opened.shape[-1], raw.events(run.file)
        stimulus = builder.build(run.name, descriptions[run.name], *timing)
        planned.append(replace(opened, stimulus=stimulus))
        findings += remarks
    planned, aborted = without_aborted(planned)
    findings += [*aborted, *(finding for run in planned for finding in check_timing(run))]
    spheres = {}
    if fmriprep and space in FSAVERAGE_VERTICES:
        folders = subjects_folders(options.bids_dir, options.fs_subjects_dir, fmriprep.root)
        spheres = find_template_spheres(folders, space)
    return replace(
        plan,
        source="fmriprep" if space else "raw",
        method=choose_method(planned, options.method),
        runs=tuple(planned),
        fsaverage_spheres=spheres,
        protocol_files=(*protocol.files, *builder.files),
        findings=(*plan.findings, *findings, *builder.findings),
    )


def _protocol_is_at_fault(
    protocol: Protocol | None, runs: Sequence[FoundRun], roots: Sequence[Path]
) -> bool:
    """Tell a missing or misspelt protocol from a participant whose runs are of other tasks."""
    if not runs:
        return False
    tasks = {run.file.entities.get("task", "") for run in runs}
    if any(hints_from_words(task, "").get("stimulus", ("none",))[0] != "none" for task in tasks):
        return protocol is None or not _is_named(protocol, runs)
    everyones = (entities for root in roots for entities in all_run_entities(root))
    return protocol is not None and not any(map(protocol.describe, everyones))


def _is_named(protocol: Protocol, runs: Sequence[FoundRun]) -> bool:
    """Whether an entry speaks of any of `runs`, as one does that leaves them out."""
    return any(matches(run.file.entities, e.query) for run in runs for e in protocol.entries)


def _runs_in(
    space: str | None,
    runs: Sequence[FoundRun],
    fmriprep: FmriprepIndex | None,
    findings: list[Finding],
) -> list[FoundRun]:
    """Return the runs that exist in fMRIPrep's `space`, or without one the raw ones."""
    kept = [run for run in runs if (space in run.versions if space else run.echoes)]
    if fmriprep is None:
        return kept
    spaces = sorted({space for run in runs for space in run.versions})
    lack = "no BOLD of these runs in T1w, fsnative or fsaverage space"
    if spaces:
        needed = "surfaces" if "fsnative" in spaces else "sphere.reg"
        lack = f"BOLD only on {', '.join(spaces)}, and there is no {needed} to use it with"
    if not kept:
        raise MissingInputError(
            fmriprep.root,
            f"it has {lack}, and there are no raw runs",
            "Name FreeSurfer's folder with --fs-subjects-dir.",
        )
    if space is None:
        message = f"fMRIPrep's output has {lack}, so the raw runs are used"
        message += ", with its anatomy." if fmriprep.t1w_images() else "."
        findings.append(RAW_RUNS_USED.found(message))
    if missing := [run for run in runs if run not in kept]:
        version = f"fMRIPrep's output in {space} space" if space else "the raw data"
        message = f"Left out, since they are missing from {version}: {_names(missing)}."
        findings.append(RUNS_MISSING.found(message, runs=[run.name for run in missing]))
    return kept


def _nothing_to_analyse(
    options: Options,
    protocol: Protocol | None,
    runs: Sequence[FoundRun],
    raw: ParticipantIndex,
    fmriprep: FmriprepIndex | None,
) -> Exception:
    if not runs:
        return MissingInputError(
            options.bids_dir / f"sub-{raw.label}",
            "there is no BOLD run, raw (func/*_bold.nii.gz) or from fMRIPrep in T1w, fsnative or "
            "fsaverage space",
            "Add the runs, start from maps with --maps-dir, or predict them with --anat-only.",
        )
    if protocol is None:
        from retinobids.pipeline.planning.starter import starter_for

        return MissingInputError(
            options.bids_dir / DEFAULT_PATH,
            "there is no protocol, and BIDS has no field for a retinotopic stimulus",
            f"Name a file or a preset ({', '.join(preset_names())}) with --protocol, or save the "
            "lines below with --write-protocol FILE and fill in each TODO."
            f"\n\n{starter_for(options.bids_dir, runs, raw, fmriprep)}",
        )
    queries = [entry.query for entry in protocol.entries]
    sought = ", ".join(describe_query(query) for query in queries[:6])
    return NoMatchError(
        protocol.source,
        f"it gives a stimulus to no run of sub-{raw.label}; it looks for {sought}",
        nearest_values(queries[0], [run.file.entities for run in runs]),
    )


def _names(runs: Sequence[FoundRun]) -> str:
    more = f" and {len(runs) - 8} more" if len(runs) > 8 else ""
    return ", ".join(run.name for run in runs[:8]) + more
