"""The `retinobids-roi` command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from retinobids import __version__
from retinobids.cli.arguments import Parser, path
from retinobids.cli.command import run_command
from retinobids.core.errors import SettingError, UsageError
from retinobids.pipeline.options import bids_labels

# The flags whose names are not those of the API's keywords.
_FLAGS = {
    "areas": "--area",
    "hemis": "--hemi",
    "eccentricity_deg": "--eccentricity",
    "angle_deg": "--angle",
    "thresholds": "--threshold",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line (default: this process's) and return its exit status."""
    return run_command(_parse, _run, argv)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = Parser(
        prog="retinobids-roi",
        usage="%(prog)s OUTPUT_DIR --participant-label LABEL --area NAME ... --out FILE [options]",
        description="Cut a region of interest from a participant's results, as a surface label or "
        "a mask, and read its mean time series from a run.",
    )
    add = parser.add_argument
    add("output_dir", type=path, metavar="OUTPUT_DIR", help="the results of retinobids")
    add(
        *("--participant-label", "--participant_label"),
        required=True,
        metavar="LABEL",
        help="with or without sub-",
    )
    add("--version", action="version", version=f"retinobids {__version__}")
    add("-v", "--verbose", action="store_true", help="show timings, details and tracebacks")

    add = parser.add_argument_group("the region").add_argument
    add(
        "--area",
        required=True,
        action="extend",
        nargs="+",
        metavar="NAME",
        help="any of the stored areas; V2 and V3 stand for both their halves",
    )
    add("--hemi", action="extend", nargs="+", metavar="{L,R}", help="default: both")
    add("--eccentricity", nargs=2, metavar=("MIN", "MAX"), help="in degrees")
    add(
        "--angle",
        nargs=2,
        metavar=("FROM", "TO"),
        help="in degrees, anticlockwise from the right: 135 -135 is about the left meridian",
    )
    add(
        "--threshold",
        action="append",
        nargs=2,
        default=[],
        metavar=("MAP", "MIN"),
        help="such as snr 3 or r2 0.1; may be repeated",
    )
    add(
        "--maps",
        default="measured",
        metavar="{measured,regularised,predicted}",
        help="where areas and positions come from (default: measured)",
    )

    add = parser.add_argument_group("the image").add_argument
    add(
        "--like",
        type=path,
        metavar="IMAGE",
        help="the mask's grid, and the run to read; a raw one is registered (default: the T1w)",
    )
    add("--like-space", metavar="SPACE", help="raw, T1w or a template, if its name does not say")
    add("--t1w", type=path, metavar="IMAGE", help="the participant's T1w, if it has moved")
    add("--ignore", choices=("fieldmaps",), help="do not apply a raw run's field map")

    add = parser.add_argument_group("outputs").add_argument
    add(
        "--out",
        type=path,
        metavar="FILE",
        help="a mask (.nii.gz, .nii) or surface labels (.label, .label.gii, .shape.gii)",
    )
    add("--timeseries", type=path, metavar="FILE.tsv", help="the mean in each volume of --like")
    add("--force", action="store_true", help="replace files that are not our own")
    return parser.parse_args(words)


def _run(given: argparse.Namespace) -> None:
    from retinobids.pipeline.regions.region import find_region, hemis_for
    from retinobids.records.regions import RegionCriteria

    out: Path | None = given.out
    try:
        labels = bids_labels([given.participant_label], "sub-", "participant-label")
        if len(labels) > 1:
            raise SettingError("participant-label", "it names several people", "Give one.")
        criteria = RegionCriteria(
            areas=given.area,
            hemis=given.hemi or hemis_for(out),
            maps=given.maps,
            eccentricity_deg=given.eccentricity,
            angle_deg=given.angle,
            thresholds=dict(given.threshold),
        )
        find_region(given.output_dir, labels[0], criteria).save(
            out,
            like=given.like,
            timeseries=given.timeseries,
            force=given.force,
            like_space=given.like_space,
            t1w=given.t1w,
            ignore_fieldmaps=bool(given.ignore),
        )
    except SettingError as error:
        flag = _FLAGS.get(error.source, f"--{error.source}")
        raise UsageError(flag, error.fault, error.remedy) from error
