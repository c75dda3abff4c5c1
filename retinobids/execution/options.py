"""Where jobs run. Light to import, so that `--help` stays quick."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class SlurmOptions:
    """What each job asks of the scheduler; None leaves it to the cluster's default."""

    partition: str | None = None
    account: str | None = None
    time_min: int = 30
    memory_mb: int = 6144
    max_jobs: int = 256
    singularity_image: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Executor:
    """Where jobs run: in up to `nprocs` local processes, or with `slurm` on a cluster.

    Attributes
    ----------
    output_dir
        Holds the jobs' logs and kept results. A cluster's nodes must share it.
    inputs
        The files and folders that jobs read, which a container must be shown.
    """

    output_dir: Path
    nprocs: int = 1
    slurm: SlurmOptions | None = None
    inputs: tuple[Path, ...] = ()
