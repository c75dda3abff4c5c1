"""Regions and figures go where the user says, so only our own, unchanged files are replaced."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from retinobids.core.cortex import FREESURFER_HEMIS, HEMIS, Hemi
from retinobids.core.errors import CannotCreateError, InputError, SettingError
from retinobids.io.derivatives.ownership import is_sealed, sealed
from retinobids.io.formats import writers
from retinobids.io.formats.atomic import make_folder, storage_errors
from retinobids.io.formats.checksums import checksum
from retinobids.io.formats.files import read_json

MASK_ENDINGS = (".nii.gz", ".nii")
SURFACE_ENDINGS = (".label.gii", ".shape.gii", ".func.gii", ".label")
FIGURE_ENDINGS = (".png", ".svg", ".pdf")
_HEMI_IN_NAME = re.compile(r"(?:^|[._])(?:([lr])h|hemi-([LR])|([LR]))(?=[._])")

# Writes one file, at the path that it is given.
Writer = Callable[[Path], None]


def ending_of(path: Path, endings: Iterable[str], option: str) -> str:
    """Return which of `endings` a file's name has."""
    for ending in endings:
        if path.name.endswith(ending) and path.name != ending:
            return ending
    fault = f"the kind of file follows the name's ending, and {path.name!r} has none that is known"
    raise SettingError(option, fault, f"End it with {' or '.join(endings)}.")


def hemi_in_name(path: Path) -> Hemi | None:
    """Return the hemisphere that a name gives as FreeSurfer, BIDS or Workbench would."""
    match = _HEMI_IN_NAME.search(path.name)
    return None if match is None else "L" if match[match.lastindex or 0].upper() == "L" else "R"


def for_hemi(path: Path, hemi: Hemi) -> Path:
    """Return the name of a hemisphere's surface file, which may have named the other one."""
    if match := _HEMI_IN_NAME.search(path.name):
        at = match.start(match.lastindex or 0)
        letter = hemi.lower() if match[1] else hemi
        return path.with_name(path.name[:at] + letter + path.name[at + 1 :])
    ending = ending_of(path, SURFACE_ENDINGS, "out")
    if ending == ".label":
        return path.with_name(f"{FREESURFER_HEMIS[hemi]}.{path.name}")
    return path.with_name(f"{path.name.removesuffix(ending)}_hemi-{hemi}{ending}")


def surface_files(path: Path, hemis: tuple[Hemi, ...]) -> dict[Hemi, Path]:
    """Return each hemisphere's file, since these formats hold only one."""
    return {hemi: for_hemi(path, hemi) if hemis == HEMIS else path for hemi in hemis}


def write_gifti_region(path: Path, inside: np.ndarray, hemi: Hemi, name: str) -> None:
    """Write an (n,) mask as a label, or as a map of 0 and 1."""
    if path.name.endswith(".label.gii"):
        writers.write_labels(path, inside, hemi, names={name: 1})
    else:
        writers.write_vertex_map(path, inside, hemi, names=[name])


def write_timeseries(path: Path, values: np.ndarray) -> None:
    """Write one row a volume, with enough digits for a small response on a large mean."""
    writers.write_text(path, "mean\n" + "".join(f"{value:.9g}\n" for value in values))


def require_replaceable(paths: Iterable[Path], *, force: bool) -> None:
    """Refuse to write where that would destroy something that we did not write."""
    for path in paths:
        sidecar = _sidecar(path)
        for each in (path, sidecar):
            if os.path.isdir(each):  # noqa: PTH112 (Path's tests raise on overlong names)
                raise CannotCreateError(each, "it is a folder", "Name a file.")
            if os.path.lexists(each) and not force and not _is_ours(each, sidecar):
                fault = "it exists, and is not as retinobids left it"
                raise CannotCreateError(each, fault, "Choose another name, or add --force.")


def write_region_files(files: Mapping[Path, Writer], about: Mapping[str, Any]) -> None:
    """Write `files` with their sidecars, and put none in place until all are complete.

    Files whose names differ only in their endings share a sidecar.
    """
    scratch: dict[Path, Path] = {}
    moves: dict[Path, Path] = {}
    checksums: dict[Path, dict[str, str]] = {}
    try:
        for path, write in files.items():
            make_folder(path.parent)
            with storage_errors(path):
                if path.parent not in scratch:
                    scratch[path.parent] = Path(tempfile.mkdtemp(prefix=".", dir=path.parent))
                moves[path] = scratch[path.parent] / path.name
                write(moves[path])
            checksums.setdefault(_sidecar(path), {})[path.name] = checksum(moves[path])
        for sidecar, written in checksums.items():
            moves[sidecar] = scratch[sidecar.parent] / sidecar.name
            writers.write_json(moves[sidecar], sealed(writers.plain({**about, "Files": written})))
        for path, complete in moves.items():
            with storage_errors(path):
                complete.replace(path)
    finally:
        for folder in scratch.values():
            shutil.rmtree(folder, ignore_errors=True)


def _sidecar(path: Path) -> Path:
    """Names such as ``lh.V1.label`` and ``ecc0.5.nii`` keep their other dots."""
    if path.suffix in FIGURE_ENDINGS:  # One figure is often saved in several formats, in turn.
        return path.with_name(f"{path.name}.json")
    ending = ending_of(path, (*MASK_ENDINGS, *SURFACE_ENDINGS, ".tsv"), "out")
    return path.with_name(path.name.removesuffix(ending) + ".json")


def _is_ours(path: Path, sidecar: Path) -> bool:
    try:
        written = read_json(sidecar).get("Files", {}) if is_sealed(sidecar) else None
        return written is not None and (path == sidecar or written.get(path.name) == checksum(path))
    except InputError:
        return False
