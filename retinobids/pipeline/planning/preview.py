"""What can be saved before any analysis: a starter protocol, and pictures of the stimuli."""

import os
from pathlib import Path

from retinobids.core.errors import CannotCreateError
from retinobids.core.progress import log
from retinobids.io.formats.writers import write_bytes, write_text
from retinobids.io.inputs.dataset import participant_labels, require_folder
from retinobids.io.protocol.reader import DEFAULT_PATH
from retinobids.pipeline.options import Options
from retinobids.records.plan import Plan


def write_starter(options: Options, path: Path) -> None:
    """Save a starter protocol, unless that would replace a file."""
    from retinobids.pipeline.planning.starter import first_starter

    if os.path.lexists(path):
        raise CannotCreateError(path, "it exists, and is not replaced", "Name a new file.")
    require_folder(options.bids_dir, "BIDS_DIR")
    labels = options.chosen(options.participant_labels or participant_labels(options.bids_dir))
    write_text(path, first_starter(options, labels) + "\n")
    is_default = path.resolve() == (options.bids_dir / DEFAULT_PATH).resolve()
    how = "without --write-protocol" if is_default else f"with --protocol {path} in its place"
    log.info("Wrote %s. Replace each TODO, then run the command %s.", path, how)


def write_stimulus_pictures(plan: Plan, folder: Path) -> list[Path]:
    """Save a sheet of frames for each of a participant's runs, and return the files."""
    from retinobids.report.figures.stimulus import stimulus_sheet

    paths = []
    for run in plan.runs:
        name, duration_s = f"sub-{plan.label}_{run.name}", run.shape[-1] * run.repetition_time_s
        paths.append(folder / f"{name}_stimulus.png")
        write_bytes(paths[-1], stimulus_sheet(name, run.stimulus, duration_s))
    return paths
