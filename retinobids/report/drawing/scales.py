"""How each quantity becomes a colour, on the flat maps and in the viewer alike."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from matplotlib.colors import Colormap, ListedColormap

from retinobids.core.areas import AREA_COLOURS, AREA_LABELS
from retinobids.core.cortex import Hemi
from retinobids.core.visual_field import elevation_deg
from retinobids.report.drawing import colours


@dataclass(frozen=True, eq=False)
class Scale:
    """A quantity's title, unit and colours; `ticks` are (value, text) for its legend."""

    title: str
    unit: str
    colormap: Colormap
    limits: tuple[float, float]
    ticks: tuple[tuple[float, str], ...] = ()
    kind: Literal["linear", "log", "angle", "areas"] = "linear"

    def position(self, values: np.ndarray, hemi: Hemi = "L") -> np.ndarray:
        """Return each value's place along the colour map, in [0, 1]; NaN is not drawn."""
        low, high = self.limits
        if self.kind == "angle":
            values = elevation_deg(values, hemi)
        elif self.kind == "areas":
            values = np.where(values > 0, values, np.nan)
        elif self.kind == "log":
            return np.log(np.clip(values, low, high) / low) / np.log(high / low)
        return np.clip((values - low) / (high - low), 0, 1)

    def retitled(self, title: str) -> "Scale":
        """Return the same scale under another title."""
        return replace(self, title=title)

    def rgba(self, values: np.ndarray, hemi: Hemi = "L") -> np.ndarray:
        """Return (..., 4) colours, transparent without a value."""
        return self.colormap(self.position(values, hemi))


ANGLE_SCALE = Scale("Polar angle", "°", colours.ANGLE_COLOURMAP, (-180, 180), kind="angle")
AREA_SCALE = Scale(
    "Areas",
    "",
    ListedColormap([AREA_COLOURS[name] for name in AREA_LABELS]),
    (0.5, len(AREA_LABELS) + 0.5),
    tuple((label, name) for name, label in AREA_LABELS.items()),
    "areas",
)


def eccentricity_scale(outer_deg: float, inner_deg: float | None = None) -> Scale:
    """Return a logarithmic scale, on which equal steps of cortex look about equal."""
    outer_deg = max(outer_deg, 1.0)
    inner_deg = inner_deg or outer_deg / 20
    ticks = tuple(
        (value, f"{value:g}°")
        for value in 2.0 ** np.arange(-4, 8)
        if inner_deg <= value <= outer_deg
    )
    colormap = colours.ECCENTRICITY_COLOURMAP
    return Scale("Eccentricity", "°", colormap, (inner_deg, outer_deg), ticks, "log")


def ratio_scale(ratios: Iterable[np.ndarray]) -> Scale:
    """Return a scale that saturates early, so that the field ratio shows as the field sign."""
    limit = percentile((np.abs(values) for values in ratios), 50) or 1.0
    ticks = ((-limit, "mirror image (V1, V3)"), (0.0, "0"), (limit, "non-mirror (V2)"))
    return Scale("Field sign", "", colours.RATIO_COLOURMAP, (-limit, limit), ticks)


def magnitude_scale(
    title: str, unit: str, maps: Iterable[np.ndarray], *, from_zero: bool = True
) -> Scale:
    """Return a linear scale between round numbers that hold nearly all of `maps`."""
    maps = list(maps)
    low, high = 0.0 if from_zero else percentile(maps, 2), percentile(maps, 98)
    span = high - low if high > low + 1e-9 else 1.0
    steps = 10 ** np.floor(np.log10(span / 5)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(span / steps <= 5)]
    values = step * np.arange(np.floor(low / step), np.ceil((low + span) / step) + 0.5)
    suffix = unit if unit in ("", "°") else f" {unit}"
    ticks = tuple((value, f"{value:g}{suffix}") for value in values)
    return Scale(title, unit, colours.MAGNITUDE_COLOURMAP, (values[0], values[-1]), ticks)


def percentile(maps: Iterable[np.ndarray], percent: float) -> float:
    """Return a percentile of all finite values, or 0 if there is none."""
    finite = np.concatenate([np.empty(0), *(values[np.isfinite(values)] for values in maps)])
    return float(np.percentile(finite, percent)) if finite.size else 0.0
