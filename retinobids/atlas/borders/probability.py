"""How often each point of the flat map falls in each area, over shapes drawn from the model."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from retinobids.atlas.borders.result import AreaProbabilities, ShapeModel

# Outer areas come first, so that the surer ones win where a drawn shape's borders cross.
BOUNDS = {
    "V3v": ("V2v/V3v", "V3v/hV4"),
    "V3d": ("V2d/V3d", "V3d/V3A"),
    "V2v": ("V1/V2v", "V2v/V3v"),
    "V2d": ("V1/V2d", "V2d/V3d"),
    "V1": ("V1/V2v", "V1/V2d"),
}
DRAWS = 1000
# Pillow fills every pixel that an edge touches. Drawing finer keeps that bias to a tenth of one.
OVERSAMPLING = 5


def area_probabilities(
    model: ShapeModel, border_names: Sequence[str], *, grid_mm: float, seed: int
) -> AreaProbabilities:
    """Return the maps under a Gaussian model; straight lines close each area at its ends."""
    normal = np.random.default_rng(seed).standard_normal((DRAWS // 2, len(model.modes)))
    scores = np.vstack([normal, -normal]) * np.sqrt(model.variance_mm2)
    shapes = model.mean_mm + np.tensordot(scores, model.modes, 1)
    low = np.floor(shapes.min(axis=(0, 1, 2)) / grid_mm) - 1
    columns, rows = (np.ceil(shapes.max(axis=(0, 1, 2)) / grid_mm) + 2 - low).astype(int).tolist()
    pixels = (shapes / grid_mm - low + 0.5) * OVERSAMPLING
    sides = {
        area: [border_names.index(name) for name in names]
        for area, names in BOUNDS.items()
        if set(names) <= set(border_names)
    }
    counts = np.zeros((len(sides), rows, columns), np.int32)
    keys = np.arange(1, len(sides) + 1, dtype=np.uint8)[:, None, None]
    for shape in pixels:
        image = Image.new("L", (columns * OVERSAMPLING, rows * OVERSAMPLING))
        for key, (one, other) in enumerate(sides.values(), 1):
            outline = np.vstack([shape[one], shape[other][::-1]])
            ImageDraw.Draw(image).polygon(outline.ravel().tolist(), fill=key)
        counts += np.asarray(image.resize((columns, rows), Image.Resampling.NEAREST)) == keys
    return AreaProbabilities(
        x_mm=(low[0] + np.arange(columns)) * grid_mm,
        y_mm=(low[1] + np.arange(rows)) * grid_mm,
        by_area=dict(sorted(zip(sides, counts / DRAWS, strict=True))),
    )
