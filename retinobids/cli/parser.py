"""The options of the `retinobids` command."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import cast, get_args

from retinobids import __version__
from retinobids.cli import arguments
from retinobids.cli.arguments import Parser, path, whole_number
from retinobids.core.errors import UnknownLevelError, UsageError, suggestion
from retinobids.execution.options import SlurmOptions
from retinobids.execution.resources import granted_cores
from retinobids.pipeline.options import Level, Options

LEVELS = get_args(Level)
SLURM_JOB_CORES = 2
SLURM_FLAGS = {
    "partition": "--slurm-partition",
    "account": "--slurm-account",
    "time_min": "--slurm-time",
    "memory_mb": "--slurm-mem",
    "max_jobs": "--slurm-max-jobs",
    "singularity_image": "--singularity-image",
}


def build_parser() -> Parser:
    """Return the parser, from which the Boutiques descriptor is generated too."""
    parser = Parser(
        prog="retinobids",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Retinotopic maps, visual areas and group atlases from a BIDS dataset.",
        epilog="Exit status: 16 invalid BIDS, 17 unknown level, 18 filters matched nothing, "
        "64 usage, 65 bad data, 66 missing input, 73 cannot create output, 74 I/O error, "
        "1 anything else. `retinobids-demo DIR` runs a simulated example.",
    )
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=path, help="root of the dataset; it is only read")
    add("output_dir", metavar="OUTPUT_DIR", type=path, help="folder for the derivatives")
    add(
        "analysis_level",
        metavar="{participant,group}",
        help="participant: maps and areas; group: border atlas and template from those results",
    )
    add("--version", action="version", version=f"retinobids {__version__}")
    _add_selection(parser.add_argument_group("selection"))
    _add_inputs(parser.add_argument_group("inputs"))
    _add_analysis(parser.add_argument_group("analysis"))
    _add_running(parser.add_argument_group("running"))
    _add_cluster(parser.add_argument_group("cluster"))
    return parser


def _add_selection(group: argparse._ArgumentGroup) -> None:
    for entity, remark in (
        ("participant", "with or without sub- (default: all)"),
        ("session", "with or without ses- (default: all, pooled)"),
    ):
        group.add_argument(
            f"--{entity}-label",
            f"--{entity}_label",
            dest=f"{entity}_labels",
            action="extend",
            nargs="+",
            default=[],
            metavar="LABEL",
            help=f"{entity}s to use, {remark}",
        )
    group.add_argument(
        "--bids-filter-file", type=path, metavar="FILE", help="JSON file of BIDS entities to select"
    )
    group.add_argument(
        "--skip-bids-validation",
        "--skip_bids_validator",
        action="store_true",
        help="do not run the BIDS validator on the dataset",
    )


def _add_inputs(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--protocol",
        type=arguments.file_or_name,
        metavar="FILE_OR_PRESET",
        help="description of the stimuli (default: BIDS_DIR/code/retinobids.yaml)",
    )
    folders = {
        "--fs-subjects-dir": "FreeSurfer subjects (default: derivatives/freesurfer, then "
        "fMRIPrep's sourcedata/freesurfer)",
        "--fmriprep-dir": "fMRIPrep's output, whose runs replace the raw ones (default: "
        "derivatives/fmriprep if it exists)",
        "--maps-dir": "start from polar angle and eccentricity maps fitted elsewhere",
        "--template": "a group output, to predict maps from anatomy alone",
    }
    for flag, text in folders.items():
        add(flag, type=path, metavar="DIR", help=text)
    add("--angle-convention", metavar="NAME", help="convention of the angles in --maps-dir")


def _add_analysis(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--method",
        type=str.lower,
        choices=("phase", "prf"),
        help="default: phase for wedges and rings, prf for anything else",
    )
    add(
        "--ignore",
        action="extend",
        nargs="+",
        default=[],
        type=str.lower,
        choices=("fieldmaps", "slicetiming"),
        help="corrections to leave out",
    )
    add("--config", type=path, metavar="FILE", help="YAML file of tuning parameters")
    add(
        "--random-seed",
        type=whole_number(0, 2**32 - 1),
        default=0,
        metavar="N",
        help="seed of every random choice (default: 0)",
    )


def _add_running(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--nprocs",
        "--n_cpus",
        type=whole_number(1, 4096),
        metavar="N",
        help="most cores to use, over all processes and threads (default: those granted); "
        f"with --executor slurm, the cores of each participant's job (default: {SLURM_JOB_CORES})",
    )
    add("--dry-run", action="store_true", help="print what was found and would be done, and stop")
    add("-v", "--verbose", action="store_true", help="show timings, details and tracebacks")


def _add_cluster(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--executor",
        type=str.lower,
        choices=("local", "slurm"),
        default="local",
        help="where participants and leave-one-out folds run (default: local)",
    )

    def add(field: str, convert: Callable[[str], object], metavar: str, text: str) -> None:
        group.add_argument(SLURM_FLAGS[field], dest=field, type=convert, metavar=metavar, help=text)

    usual = SlurmOptions()
    add("partition", arguments.scheduler_name, "NAME", "partition to submit to")
    add("account", arguments.scheduler_name, "NAME", "account to charge")
    add("time_min", arguments.minutes, "TIME", f"minutes or H:MM:SS (default: {usual.time_min})")
    add("memory_mb", arguments.megabytes, "SIZE", f"per job (default: {usual.memory_mb // 1024}G)")
    add("max_jobs", whole_number(1, 10**5), "N", f"most jobs at once (default: {usual.max_jobs})")
    add("singularity_image", path, "SIF", "run each job inside this image of retinobids")


def parse(argv: Sequence[str]) -> tuple[Options, Level]:
    """Return what a command line asks for."""
    try:
        given = vars(build_parser().parse_args(argv))
    except UsageError as error:
        if "required" in error.fault and set(argv) & set(LEVELS) and argv[0].startswith("-"):
            remedy = "Put BIDS_DIR OUTPUT_DIR and the level first, before options that take lists."
            raise UsageError(error.source, error.fault, remedy) from None
        raise
    level = given["analysis_level"]
    if level not in LEVELS:
        raise UnknownLevelError(level, "there is no such analysis level", suggestion(level, LEVELS))
    for entity, prefix in (("participant", "sub-"), ("session", "ses-")):
        key = f"{entity}_labels"
        given[key] = arguments.labels(given[key], prefix, f"--{entity}-label")
    given["ignore"] = tuple(sorted(set(given["ignore"])))
    given["slurm"] = _slurm_options(given)
    given["nprocs"] = given["nprocs"] or (SLURM_JOB_CORES if given["slurm"] else granted_cores())
    options = Options(**{field.name: given[field.name] for field in fields(Options)})
    return options, cast(Level, level)


def _slurm_options(given: dict) -> SlurmOptions | None:
    chosen = {field: given[field] for field in SLURM_FLAGS if given[field] is not None}
    if given["executor"] == "slurm":
        return SlurmOptions(**chosen)
    if chosen:
        flags = ", ".join(SLURM_FLAGS[field] for field in chosen)
        raise UsageError(flags, "this has no effect on a local run", "Add --executor slurm.")
    return None
