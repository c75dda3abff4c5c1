"""The participant level for one person: skip what is current, and publish all or nothing."""

from collections.abc import Iterable
from typing import Any

from retinobids.core.errors import InputError
from retinobids.core.findings import Finding
from retinobids.io.atomic import exclusive, staged_folder
from retinobids.io.checksums import folder_checksums
from retinobids.io.description import write_description
from retinobids.io.edits import find_edits, keep_users_files
from retinobids.io.names import ParticipantPaths
from retinobids.io.stored import NewerFormatError, load_participant, read_provenance
from retinobids.io.writers import write_json
from retinobids.pipeline.analysis import analyse_participant
from retinobids.pipeline.options import Options
from retinobids.pipeline.outputs import write_outputs
from retinobids.pipeline.planning import plan_participant
from retinobids.pipeline.progress import log
from retinobids.pipeline.provenance import describe_run, is_current
from retinobids.pipeline.settings import load_settings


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
            _log(Finding(**entry) for entry in quality["findings"])
            return
        edits = find_edits(paths, stored["Files"])
        result = analyse_participant(plan, settings, options, edits)
        if options.template is not None:
            from retinobids.io.template import describe_borrowed_atlas  # Slow to import.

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
    _log(findings)


def _stored_provenance(paths: ParticipantPaths) -> dict[str, Any]:
    try:
        return read_provenance(paths)
    except NewerFormatError:
        raise
    except InputError:  # Absent or unfinished results are simply made again.
        return {"Files": {}}


def _log(findings: Iterable[Finding]) -> None:
    for finding in findings:
        (log.warning if finding.level == "warning" else log.info)("%s", finding.message)
