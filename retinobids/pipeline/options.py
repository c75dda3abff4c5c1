"""What the user asked for. Light to import, so that `--help` stays quick."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from retinobids.execution.options import Executor, SlurmOptions

Level = Literal["participant", "group"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command line's options; None stands for the documented default.

    Labels carry no ``sub-`` or ``ses-`` prefix, and an empty tuple selects all. With `slurm`,
    participants and folds become cluster jobs, and `nprocs` is the number of cores of each.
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
    slurm: SlurmOptions | None = None

    @property
    def executor(self) -> Executor:
        """Where these options let jobs run."""
        inputs = [value for value in vars(self).values() if isinstance(value, Path)]
        if self.protocol and Path(self.protocol).is_file():
            inputs.append(Path(self.protocol).parent)  # Its aperture files lie beside it.
        return Executor(
            output_dir=self.output_dir, nprocs=self.nprocs, slurm=self.slurm, inputs=tuple(inputs)
        )
