"""The `retinobids-figure` command."""

import argparse
from collections.abc import Sequence
from typing import Any

from retinobids import __version__
from retinobids.cli.arguments import Parser, path
from retinobids.cli.command import run_command
from retinobids.core.errors import SettingError, UsageError
from retinobids.core.settings import declarations
from retinobids.pipeline.options import bids_labels
from retinobids.records.figures import CurveFigure, MapFigure

_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}
# Each setting's flag, and how it is typed.
_SIZE_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "width_mm": ("--width-mm", {"metavar": "MM"}),
    "dpi": ("--dpi", {"metavar": "N"}),
    "font_size": ("--font-size", {"metavar": "POINTS"}),
}
_MAP_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "height_mm": ("--height-mm", {"metavar": "MM"}),
    "maps": ("--map", {"metavar": "NAME_OR_FILE", **_SEVERAL}),
    "surface": ("--surface", {}),
    "views": ("--view", _SEVERAL),
    "hemis": ("--hemi", {"metavar": "{L,R}", **_SEVERAL}),
    "areas": ("--area", {"metavar": "NAME", **_SEVERAL}),
    "limits": ("--range", {"metavar": ("MIN", "MAX"), "nargs": 2}),
    "thresholds": ("--threshold", {"metavar": ("MAP", "MIN"), "nargs": 2, "action": "append"}),
    "colormap": ("--colormap", {"metavar": "NAME"}),
    "title": ("--title", {"metavar": "TEXT"}),
    "inside_areas": ("--inside-areas", {"action": "store_true"}),
    "whole": ("--whole", {"action": "store_true"}),
    "borders": ("--no-borders", {"action": "store_false"}),
    "names": ("--no-names", {"action": "store_false"}),
}
_CURVE_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "curves": ("--curves", {}),
    "by": ("--by", {"metavar": "COLUMN"}),
}
_FLAGS = _SIZE_FLAGS | _MAP_FLAGS | _CURVE_FLAGS


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line (default: this process's) and return its exit status."""
    return run_command(_parse, _run, argv)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = Parser(
        prog="retinobids-figure",
        usage="%(prog)s OUTPUT_DIR (--participant-label LABEL | --curves MEASURE) --out FILE "
        "[options]",
        description="Draw a participant's maps, or the group's curves, for a paper.",
    )
    add = parser.add_argument
    add("output_dir", type=path, metavar="OUTPUT_DIR", help="the results of retinobids")
    add("--participant-label", "--participant_label", metavar="LABEL", help="whose maps to draw")
    add("--out", type=path, required=True, metavar="FILE", help="ending in .png, .svg or .pdf")
    add("--force", action="store_true", help="replace a file that is not our own")
    add("--version", action="version", version=f"retinobids {__version__}")
    add("-v", "--verbose", action="store_true", help="show timings, details and tracebacks")
    declared = declarations(MapFigure) | declarations(CurveFigure)
    for title, flags in (("size", _SIZE_FLAGS), ("maps", _MAP_FLAGS), ("curves", _CURVE_FLAGS)):
        group = parser.add_argument_group(title, argument_default=argparse.SUPPRESS)
        for name, (flag, form) in flags.items():
            choices = declared[name].choices
            listed: dict[str, Any] = {"metavar": f"{{{','.join(choices)}}}"} if choices else {}
            group.add_argument(flag, dest=name, help=declared[name].help, **listed | form)
    given = parser.parse_args(words)
    if ("curves" in given) == (given.participant_label is not None):
        parser.error("give either --participant-label, for maps, or --curves")
    others, kind = (_MAP_FLAGS, "maps") if "curves" in given else (_CURVE_FLAGS, "curves")
    for name in others.keys() & vars(given).keys():
        parser.error(f"{others[name][0]} belongs to a figure of {kind}")
    return given


def _run(given: argparse.Namespace) -> None:
    from retinobids.pipeline.figures import curve_figure, map_figure

    chosen = {name: value for name, value in vars(given).items() if name in _FLAGS}
    try:
        if "curves" in chosen:
            curve_figure(given.output_dir, CurveFigure(**chosen), given.out, force=given.force)
            return
        label, *more = bids_labels([given.participant_label], "sub-", "participant-label")
        if more:
            raise SettingError("participant-label", "it names several people", "Give one.")
        chosen["thresholds"] = dict(chosen.get("thresholds", ()))
        map_figure(given.output_dir, label, MapFigure(**chosen), given.out, force=given.force)
    except SettingError as error:
        flag = _FLAGS[error.source][0] if error.source in _FLAGS else f"--{error.source}"
        raise UsageError(flag, error.fault, error.remedy) from error
