"""Any map that a figure can show: a stored one by its name, or the user's own file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from retinobids.core.cortex import HEMI_NAMES, Hemi
from retinobids.core.errors import InputError, MissingInputError, NoMatchError, suggestion
from retinobids.core.settings import absolute_path
from retinobids.io.derivatives.sidecars import MAPS, VARIANTS
from retinobids.io.derivatives.stored import StoredParticipant
from retinobids.io.formats.files import require_file
from retinobids.io.formats.surfaces import read_vertex_data, vertex_data_shape
from retinobids.io.regions.files import for_hemi, hemi_in_name
from retinobids.io.regions.stored import map_names, read_position

AREAS, PREDICTED = "areas", "Predicted"
_PREDICTED_QUANTITIES = (AREAS, "polarangle", "eccentricity", "size")


@dataclass(frozen=True)
class MapSource:
    """A stored `quantity` and its `variant`, such as polarangle and Half1, or else a `file`."""

    quantity: str = ""
    variant: str = ""
    file: Path | None = None

    @property
    def unit(self) -> str:
        """As in the sidecars, or empty."""
        return MAPS.get(self.quantity, ("", None))[1] or ""


def find_map(stored: StoredParticipant, asked: str) -> MapSource:
    """Return the map of this name, in any case. A name with a dot or a slash is that of a file."""
    if "." in asked or "/" in asked:
        return MapSource(file=absolute_path(asked))
    known = [*map_names(stored), AREAS] if stored.has_maps else []
    known += [quantity + PREDICTED for quantity in _PREDICTED_QUANTITIES]
    for name in known:
        if name.lower() == asked.lower():
            variant = max((each for each in VARIANTS if name.endswith(each)), key=len)
            return MapSource(name.removesuffix(variant), variant)
    fault = f"it holds no map named {asked!r}"
    raise NoMatchError(stored.paths.folder, fault, suggestion(asked, known))


def read_map(stored: StoredParticipant, source: MapSource, hemi: Hemi, count: int) -> np.ndarray:
    """Return a map's value at each of a hemisphere's `count` vertices."""
    if source.file:
        return _read_file(source.file, hemi, count)
    if source.variant == PREDICTED:
        values = read_position(stored, hemi, "predicted", source.quantity)
    else:
        values = stored.vertex_map(hemi, source.quantity + source.variant)
    if values is None or len(values) != count:
        name = source.quantity + source.variant
        fault = f"it holds no {name} map of the {HEMI_NAMES[hemi]} hemisphere's surface"
        raise MissingInputError(stored.paths.folder, fault, "Choose another map or hemisphere.")
    return values


def _read_file(given: Path, hemi: Hemi, count: int) -> np.ndarray:
    if hemi_in_name(given) is None:
        remedy = "Put lh. or hemi-L in the left one's name, and rh. or hemi-R in the right one's."
        raise InputError(require_file(given), "its name gives no hemisphere", remedy)
    path = require_file(for_hemi(given, hemi))
    if path.suffix in (".gii", ".mgz", ".mgh") and (frames := vertex_data_shape(path)[1]) != 1:
        raise InputError(path, f"it holds {frames} maps", "Save the one to draw on its own.")
    values = read_vertex_data(path)
    if values.shape != (count, 1):
        fault = f"it has {values.size:,} values, and the surface has {count:,} vertices"
        raise InputError(path, fault, "Give one map on this participant's own surface (fsnative).")
    return values[:, 0].astype(float)
