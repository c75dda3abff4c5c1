"""What the user asked for. Light to import, so that `--help` stays quick."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command line's options; None stands for the documented default.

    Labels carry no ``sub-`` or ``ses-`` prefix, and an empty tuple selects all.
    """

    bids_dir: Path
    output_dir: Path
    participant_labels: tuple[str, ...] = ()
    session_labels: tuple[str, ...] = ()
    protocol: str | None = None
    fs_subjects_dir: Path | None = None
    fmriprep_dir: Path | None = None
    maps_dir: Path | None = None
    angle_convention: str | None = None
    method: Literal["phase", "prf"] | None = None
    template: Path | None = None
    ignore: tuple[str, ...] = ()
    config: Path | None = None
    bids_filter_file: Path | None = None
    skip_bids_validation: bool = False
    nprocs: int = 1
    random_seed: int = 0
    dry_run: bool = False
