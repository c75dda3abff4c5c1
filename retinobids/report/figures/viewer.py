"""The data of the interactive surface, packed for static/viewer.js."""

import base64
import gzip
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from retinobids.core.areas import AREA_COLOURS
from retinobids.core.cortex import HEMI_NAMES
from retinobids.report.drawing.flat_maps import HemisphereView
from retinobids.report.drawing.light_mesh import lighten
from retinobids.report.drawing.scales import Scale, percentile
from retinobids.report.drawing.shading import fold_greys
from retinobids.report.page import Widget
from retinobids.surface.inflation import inflate

STEP_MM = 0.02
NO_COLOUR = 255
# Keeping 13 of a float's 23 bits leaves four digits and halves the page.
KEPT_BITS = np.uint32(0xFFFFFC00)
CAPTION = (
    "The occipital patch carries the maps; the rest of the hemisphere is drawn coarsely, for "
    "orientation. Vertex numbers are those of the fsnative files. A sound map keeps its stripes as "
    "the threshold rises, while noise breaks into islands and vanishes."
)


def viewer_widget(
    views: Sequence[HemisphereView], scales: Mapping[str, Scale], confidence: str
) -> Widget:
    """Return the viewer of all maps in `scales`; `confidence` names what its threshold hides."""
    known = [view.confidence for view in views if view.confidence is not None]
    data = {
        "step_mm": STEP_MM,
        "areas": list(AREA_COLOURS.items()),
        "confidence": confidence,
        "max_confidence": percentile((values[values > 0] for values in known), 98),
        "maps": {key: _map_entry(scale) for key, scale in scales.items()},
        "hemispheres": {view.cortex.hemi: _hemisphere(view, scales) for view in views},
    }
    return Widget("viewer", "Interactive surface", CAPTION, data)


def _map_entry(scale: Scale) -> dict[str, Any]:
    unit = scale.unit if scale.unit in ("", "°") else f" {scale.unit}"
    palette = scale.colormap(np.linspace(0, 1, NO_COLOUR), bytes=True)[:, :3]
    return {
        "title": scale.title,
        "unit": unit,
        "kind": scale.kind,
        "ends": [f"{limit:.3g}{unit}" for limit in scale.limits],
        "palette": palette.tolist(),
    }


def _hemisphere(view: HemisphereView, scales: Mapping[str, Scale]) -> dict[str, Any]:
    surface, canvas = view.cortex.midthickness, view.canvas
    light = lighten(surface, view.patch.indices)
    shown = light.indices[: light.patch_vertices]
    row_in_patch = np.zeros(surface.vertex_count, int)
    row_in_patch[canvas.indices] = np.arange(len(canvas.indices))
    rows = row_in_patch[shown]
    greys = np.append(canvas.greys[rows], fold_greys(light.mesh)[len(shown) :])
    # The viewer's first view is from behind, so the flat map stands in the coronal plane.
    flat = np.insert(canvas.mesh.vertices[rows] - canvas.mesh.vertices.mean(axis=0), 1, 0, axis=1)
    shapes = {"folded": light.mesh.vertices, "inflated": inflate(light.mesh), "flat": flat}
    values = {key: view.maps[key][shown] for key in scales if key in view.maps}
    codes = {key: scales[key].position(values[key], view.cortex.hemi) for key in values}
    confidence = np.zeros(len(shown)) if view.confidence is None else view.confidence[shown]
    labels = np.zeros(surface.vertex_count) if view.labels is None else view.labels
    arrays = {
        "faces": _packed(light.mesh.faces, "uint32"),
        "indices": _packed(shown, "uint32"),
        "greys": _packed(greys * 255, "uint8"),
        "outline": _packed(_outline(labels[light.indices], light.mesh.faces), "uint8"),
        "confidence": _packed(confidence, "float32"),
        "shapes": {key: _packed(np.rint(each / STEP_MM), "int16") for key, each in shapes.items()},
        "values": {key: _packed(each, "float32") for key, each in values.items()},
        "codes": {
            key: _packed(np.nan_to_num(np.rint(each * (NO_COLOUR - 1)), nan=NO_COLOUR), "uint8")
            for key, each in codes.items()
        },
    }
    name = HEMI_NAMES[view.cortex.hemi]
    return {"name": name, "patch_faces": light.patch_faces, "arrays": arrays}


def _outline(labels: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Mark the vertices on one side of each change of label."""
    on_border = np.zeros(len(labels), bool)
    on_border[faces[labels[faces] > labels[faces].min(axis=1, keepdims=True)]] = True
    return on_border


def _packed(values: np.ndarray, dtype: str) -> dict[str, str]:
    array = np.ascontiguousarray(values, dtype)
    if dtype == "float32":
        array = array.view(np.uint32) & KEPT_BITS
    packed = gzip.compress(array.tobytes(), compresslevel=3, mtime=0)
    return {"type": dtype, "gzip": base64.b64encode(packed).decode()}
