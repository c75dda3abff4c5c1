"""Small flat maps for the cohort's contact sheet. They are drawn as pixels, which is quick."""

import io
from collections.abc import Mapping

import numpy as np
from PIL import Image
from scipy import ndimage

from retinobids.core.cortex import Hemi
from retinobids.report.drawing.flat_canvas import FlatCanvas
from retinobids.report.drawing.scales import Scale

# Sides in pixels and WebP qualities, tried in turn until a picture fits its share of the page.
ENCODINGS = ((300, 75), (300, 45), (240, 35), (180, 30), (120, 25), (80, 20))
RULER_MM = 10


def thumbnails(
    canvas: FlatCanvas,
    hemi: Hemi,
    maps: Mapping[str, tuple[np.ndarray, Scale]],
    labels: np.ndarray,
    opacity: np.ndarray | None,
    most_bytes: float,
) -> dict[str, bytes]:
    """Return each of the (n,) `maps` as a square WebP file, under the outlines of `labels`."""
    lines = _outlines(canvas, labels[canvas.indices])
    pixels_per_mm = canvas.columns / (canvas.extent[1] - canvas.extent[0])
    lines[14:18, 14 : 14 + round(RULER_MM * pixels_per_mm)] = True
    lines = ndimage.maximum_filter(lines, 2)
    halo = ndimage.binary_dilation(lines, iterations=2)
    files = {}
    for key, (values, scale) in maps.items():
        rgba = scale.rgba(values[canvas.indices], hemi)
        if opacity is not None:
            rgba[:, 3] *= opacity[canvas.indices]
        pixels = canvas.pixels(canvas.over_folds(rgba))
        pixels[halo], pixels[lines] = 255, 0
        files[key] = _encoded(Image.fromarray(pixels[::-1]), most_bytes)
    return files


def _outlines(canvas: FlatCanvas, labels: np.ndarray) -> np.ndarray:
    """Return the pixels on both sides of each change of label."""
    kinds = np.union1d(labels, [0])
    areas = canvas.image(labels[:, None] == kinds).argmax(axis=2)
    return ndimage.maximum_filter(areas, 3) != ndimage.minimum_filter(areas, 3)


def _encoded(image: Image.Image, most_bytes: float) -> bytes:
    longest = max(image.size)
    square = Image.new("RGB", (longest, longest), "white")
    square.paste(image, ((longest - image.width) // 2, (longest - image.height) // 2))
    for side, quality in ENCODINGS:
        stream = io.BytesIO()
        square.resize((side, side), Image.Resampling.BOX).save(
            stream, "WEBP", quality=quality, method=2
        )
        if stream.tell() <= most_bytes:
            break
    return stream.getvalue()
