"""The participant level for one person: skip what is current, and publish all or nothing."""

from typing import Any

from retinobids.core.errors import InputError, RetinobidsError
from retinobids.core.findings.finding import Finding, log_findings
from retinobids.core.progress import log
from retinobids.execution.jobs import Outcome
from retinobids.io.config import load_settings
from retinobids.io.derivatives.description import write_description
from retinobids.io.derivatives.edits import find_edits, keep_users_files
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.derivatives.stored import NewerFormatError, load_participant, read_provenance
from retinobids.io.formats.atomic import exclusive, staged_folder
from retinobids.io.formats.checksums import folder_checksums
from retinobids.io.formats.writers import write_json
from retinobids.pipeline.options import Options
from retinobids.pipeline.participant.analysis import analyse_participant
from retinobids.pipeline.participant.outputs import write_outputs
from retinobids.pipeline.participant.provenance import describe_run, is_current
from retinobids.pipeline.planning.participant import plan_participant


def run_participant(options: Options, label: str) -> None:
    """Bring a participant's derivatives up to date."""
    settings = load_settings(options.config)
    plan = plan_participant(options, label)
    record = describe_run(plan, settings, options)
    paths = ParticipantPaths(options.output_dir, label)
    write_description(options.output_dir, options.bids_dir)
    with exclusive(options.output_dir, paths.subject):
        stored = _stored_provenance(paths)
        if is_current(record, stored, paths):
            log.info("The results are up to date: skipped.")
            quality = load_participant(options.output_dir, label).quality
            log_findings(Finding(**entry) for entry in quality["findings"])
            return
        edits = find_edits(paths, stored["Files"])
        result = analyse_participant(plan, settings, options, edits)
        if options.template is not None:
            from retinobids.io.derivatives.template import describe_borrowed_atlas

            describe_borrowed_atlas(options.output_dir, options.template)
        with staged_folder(options.output_dir, paths.subject) as staging:
            new = ParticipantPaths(staging, label)
            findings = write_outputs(new, result, settings, options)
            written = folder_checksums(new.folder)
            # A correction saved while this run worked is kept too, and taken up by the next.
            keep_users_files(paths, new, find_edits(paths, stored["Files"]), stored["Files"])
            for edit in edits.values():
                written |= {name: sha for name, sha in edit.checksums.items() if name in written}
            write_json(new.provenance, record | {"Files": written})
    log_findings(findings)


def _stored_provenance(paths: ParticipantPaths) -> dict[str, Any]:
    try:
        return read_provenance(paths)
    except NewerFormatError:
        raise
    except InputError:  # Absent or unfinished results are simply made again.
        return {"Files": {}}


def earlier_outcome(options: Options, label: str) -> Outcome | None:
    """Return the outcome of an earlier run whose results are still current, if there is one."""
    try:
        stored = load_participant(options.output_dir, label)
        plan = plan_participant(options, label)
        record = describe_run(plan, load_settings(options.config), options)
        if is_current(record, stored.provenance, stored.paths):
            return Outcome(stored.paths.subject, warnings=len(stored.quality["warnings"]))
    except (RetinobidsError, OSError):
        pass  # The participant's job meets the same fault, and reports it.
    return None
