"""What a figure for a paper is to show. Light to import; each help text is its flag's."""

import math
from dataclasses import dataclass
from typing import Literal

from retinobids.core.errors import SettingError
from retinobids.core.settings import Checked, setting

View = Literal["posteromedial", "medial", "lateral", "posterior", "ventral", "dorsal"]


@dataclass(frozen=True, kw_only=True)
class FigureSize(Checked):
    """A figure's size in print. Its height follows from what it shows."""

    width_mm: float = setting(174.0, "width in print (default: 174)", least=30, most=1000)
    dpi: int = setting(
        300, "resolution of what is not a vector (default: 300)", least=30, most=2400
    )
    font_size: float = setting(7.0, "in points (default: 7)", least=4, most=48)


@dataclass(frozen=True, kw_only=True)
class CurveFigure(FigureSize):
    """The group's curves of one measure."""

    curves: Literal["magnification", "size"] = setting(
        "magnification", "draw the group's curves of magnification or of pRF size"
    )
    by: str | None = setting(None, "column of participants.tsv that divides the group")


@dataclass(frozen=True, kw_only=True)
class MapFigure(FigureSize):
    """One participant's maps: a row of panels for each."""

    height_mm: float = setting(
        230.0, "greatest height in print (default: 230)", least=20, most=2000
    )
    maps: tuple[str, ...] = setting(
        ("polarangle",),
        "stored maps such as polarangle (the default), eccentricity, areas, snr or "
        "polaranglePredicted, or a GIFTI or MGH file on the same surface",
    )
    surface: Literal["flat", "inflated"] = setting("flat", "default: flat")
    views: tuple[View, ...] = setting((), "of the inflated surface (default: posteromedial)")
    hemis: tuple[Literal["l", "r"], ...] = setting((), "default: both")
    areas: tuple[str, ...] = setting((), "areas to outline, name and crop to (default: all)")
    limits: tuple[float, ...] = setting((), "values at the two ends of the colour map")
    colormap: str | None = setting(None, "any of matplotlib's")
    title: str | None = setting(None, "text of the legend, in place of the map's name")
    thresholds: dict | None = setting(None, "colour only where a map has at least this value")
    inside_areas: bool = setting(False, "colour only the areas")
    whole: bool = setting(False, "show the whole surface, not only the part around the areas")
    borders: bool = setting(True, "leave out the areas' outlines")
    names: bool = setting(True, "leave out the areas' names")

    def __post_init__(self) -> None:
        limits_given = self.limits is not None and self.limits != ()
        super().__post_init__()
        if not self.maps:
            raise SettingError("maps", "no map is named", "Give one, such as polarangle.")
        if limits_given and (len(self.limits) != 2 or self.limits[0] > self.limits[1]):
            raise SettingError("limits", "it is no range", "Give two numbers, the smaller first.")
        if self.views and self.surface == "flat":
            raise SettingError("views", "a flat map has only one", "Choose the inflated surface.")
        for name in ("limits", "colormap", "title"):
            if getattr(self, name) and len(self.maps) > 1:
                fault = "it belongs to one map, and several are named"
                raise SettingError(name, fault, "Make a figure of each.")
        least = {str(name): _least(value) for name, value in (self.thresholds or {}).items()}
        object.__setattr__(self, "thresholds", least)


def _least(value: object) -> float:
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise SettingError("thresholds", f"{value!r} is not a number", "Give one such as 2.5.")
    return number
