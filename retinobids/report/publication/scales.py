"""The title and colours of a map in a paper: the report's, unless the user chose others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib import colormaps

from retinobids.core.errors import SettingError, suggestion
from retinobids.records.figures import MapFigure
from retinobids.report.drawing import scales
from retinobids.report.drawing.colours import RATIO_COLOURMAP
from retinobids.report.drawing.scales import Scale

_TITLES = {
    "polarangle": "Polar angle",
    "fieldratio": "Field ratio",
    "size": "pRF size",
    "snr": "SNR",
    "r2": "R²",
    "r2cv": "Cross-validated R²",
    "fstat": "F",
}
_VARIANTS = {"Half1": "first half", "Half2": "second half", "SD": "standard error"}


def map_title(quantity: str, variant: str, unit: str) -> str:
    """Return the text of a stored map's legend."""
    title = _TITLES.get(quantity, quantity.capitalize())
    title += f", {_VARIANTS.get(variant, variant.lower())}" if variant else ""
    is_wheel = quantity == "polarangle" and variant != "SD"
    return f"{title} ({unit})" if unit and not is_wheel else title


def map_scale(
    quantity: str, shown: Sequence[np.ndarray], outer_deg: float | None, request: MapFigure
) -> Scale:
    """Return the scale of a `quantity`, whose default range holds nearly all that is `shown`."""
    if quantity == "polarangle":
        scale = scales.ANGLE_SCALE
    elif quantity == "eccentricity":
        scale = scales.eccentricity_scale(outer_deg or scales.percentile(shown, 98))
    elif quantity == "fieldratio":
        scale = replace(scales.ratio_scale(shown), ticks=())
    elif not quantity and scales.percentile(shown, 2) < 0:
        limit = scales.magnitude_scale("", "", map(np.abs, shown)).limits[1]
        scale = Scale("", "", RATIO_COLOURMAP, (-limit, limit))
    else:
        scale = scales.magnitude_scale("", "", shown, from_zero=quantity != "delay")
    if request.limits:
        low, high = request.limits
        kind = "linear" if scale.kind == "log" and low <= 0 else scale.kind
        scale = replace(scale, limits=(low, high), kind=kind)
    if (name := request.colormap) is None:
        return scale
    if name not in colormaps:
        raise SettingError("colormap", f"matplotlib has no {name!r}", suggestion(name, colormaps))
    return replace(scale, colormap=colormaps[name].with_extremes(bad=(0, 0, 0, 0)))
