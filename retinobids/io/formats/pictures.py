"""Numbered pictures, one for each frame of a movie."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

import numpy as np

from retinobids.core.errors import InputError, MissingInputError, suggestion
from retinobids.io.formats import limits
from retinobids.io.formats.files import reading, require_file

EXTENSIONS = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff")
_LAST_NUMBER = re.compile(r"(.*?)(\d{1,12})(\D*)")


def find_pictures(place: Path) -> list[Path]:
    """Return in numerical order the pictures in a folder, or those that ``run1_*.png`` names."""
    folder, pattern = (place, "*") if place.is_dir() else (place.parent, place.name)
    with reading(folder, "a folder"):
        names = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
    chosen = [n for n in names if n.lower().endswith(EXTENSIONS) and fnmatchcase(n, pattern)]
    if not chosen:
        fault = f"it names no pictures ({', '.join(EXTENSIONS)})"
        raise MissingInputError(place, fault, suggestion(pattern, names))
    series: dict[str, list[tuple[int, str]]] = {}
    for name in chosen:
        parts = _LAST_NUMBER.fullmatch(name)
        stem, number = (f"{parts[1]}*{parts[3]}", int(parts[2])) if parts else (name, 0)
        series.setdefault(stem, []).append((number, name))
    if len(series) > 1:
        stems = sorted(series, key=lambda stem: (-len(series[stem]), stem))
        raise InputError(
            place,
            f"its pictures are of {len(stems)} series, such as {' and '.join(stems[:2])}",
            f"Name one, as in `file: {folder.name}/{stems[0]}`.",
        )
    numbered = sorted(*series.values())
    steps = [after - before for (before, _), (after, _) in pairwise(numbered)]
    for step, (_, name) in zip(steps, numbered, strict=False):
        if step != min(steps) or not step:
            raise InputError(
                place,
                f"its numbers skip or repeat after {name}, which would shift every later frame",
                "Restore the missing picture, or number them again.",
            )
    return [folder / name for _, name in numbered]


def read_pictures(paths: Sequence[Path]) -> np.ndarray:
    """Return (frames, rows, columns). A colour counts by its brightest channel, over black."""
    from PIL import Image

    movie = None
    for index, path in enumerate(paths):
        require_file(path)
        with reading(path, "a picture", Image.DecompressionBombError), Image.open(path) as image:
            count = len(paths) * image.width * image.height
            limits.check_limit(path.parent, "pixels", count, limits.MAX_APERTURE_VALUES)
            if image.mode in ("L", "I", "F") or image.mode.startswith("I;"):
                frame = np.asarray(image)
            else:
                colours = np.asarray(image.convert("RGBA"))
                frame = (colours[..., :3].max(axis=2) * (colours[..., 3] / 255)).astype(np.uint8)
        if movie is None:
            movie = np.empty((len(paths), *frame.shape), frame.dtype)
        if (frame.shape, frame.dtype) != (movie.shape[1:], movie.dtype):
            raise InputError(
                path, f"its size or depth is not that of {paths[0].name}", "Save them all alike."
            )
        movie[index] = frame
    assert movie is not None
    return movie
