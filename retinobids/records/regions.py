"""Regions of interest: what was asked for, and the vertices that meet it."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field
from typing import Any, Literal

import numpy as np

from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import SettingError, suggestion
from retinobids.core.settings import Checked, setting

_HEMI_SPELLINGS: dict[str, Hemi] = {
    **dict.fromkeys(("l", "lh", "left"), "L"),
    **dict.fromkeys(("r", "rh", "right"), "R"),
}


@dataclass(frozen=True, kw_only=True)
class _Choices(Checked):
    areas: tuple[str, ...] = setting(MISSING, "names of areas")
    hemis: tuple[str, ...] = setting(HEMIS, "hemispheres")
    maps: Literal["measured", "regularised", "predicted"] = setting("measured", "which maps")


@dataclass(frozen=True, kw_only=True)
class RegionCriteria:
    """What a vertex must meet. Ranges include their ends.

    Attributes
    ----------
    angle_deg
        From the first angle anticlockwise to the second.
    thresholds
        The least value of each of these maps.
    """

    areas: tuple[str, ...]
    hemis: tuple[Hemi, ...] = HEMIS
    maps: str = "measured"
    eccentricity_deg: tuple[float, float] | None = None
    angle_deg: tuple[float, float] | None = None
    thresholds: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        spelt: Any = str(self.maps).lower().replace("regularized", "regularised")
        chosen = _Choices(areas=self.areas, hemis=self.hemis or HEMIS, maps=spelt)
        if not isinstance(self.thresholds, Mapping):
            raise SettingError("thresholds", f"cannot be {self.thresholds!r}", "Give {'snr': 3}.")
        checked = {
            "areas": _area_names(chosen.areas),
            "hemis": _hemis(chosen.hemis),
            "maps": chosen.maps,
            "eccentricity_deg": _eccentricities(self.eccentricity_deg),
            "angle_deg": _angles(self.angle_deg),
            "thresholds": {str(k): _number("thresholds", v) for k, v in self.thresholds.items()},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        parts = [" and ".join(self.areas), f"{self.maps} maps"]
        if self.eccentricity_deg:
            parts.append("eccentricity {:g} to {:g} degrees".format(*self.eccentricity_deg))
        if self.angle_deg:
            parts.append("angle {:g} anticlockwise to {:g} degrees".format(*self.angle_deg))
        parts += [f"{name} of at least {least:g}" for name, least in self.thresholds.items()]
        return ", ".join(parts)


@dataclass(frozen=True, eq=False)
class SurfaceRegion:
    """The (n,) mask of each hemisphere that `criteria` names, and its area."""

    criteria: RegionCriteria
    vertices: Mapping[Hemi, np.ndarray]
    surface_area_mm2: Mapping[Hemi, float]


def _area_names(words: tuple[str, ...]) -> tuple[str, ...]:
    names = [name.strip() for word in words for name in word.split(",") if name.strip()]
    if not names:
        raise SettingError("areas", "no area is named", "Give one or more, such as V1.")
    return tuple(dict.fromkeys(names))


def _hemis(words: tuple[str, ...]) -> tuple[Hemi, ...]:
    for word in words:
        if word.lower() not in _HEMI_SPELLINGS:
            raise SettingError("hemis", f"cannot be {word!r}", suggestion(word, HEMIS))
    named = {_HEMI_SPELLINGS[word.lower()] for word in words}
    return tuple(hemi for hemi in HEMIS if hemi in named)


def _eccentricities(given: Any) -> tuple[float, float] | None:
    pair = _pair("eccentricity_deg", given)
    if pair and not 0 <= pair[0] < pair[1]:
        fault = f"{pair[0]:g} to {pair[1]:g} is no range of eccentricities"
        raise SettingError("eccentricity_deg", fault, "Give degrees from 0, the smaller first.")
    return pair


def _angles(given: Any) -> tuple[float, float] | None:
    pair = _pair("angle_deg", given)
    if pair and (max(map(abs, pair)) > 360 or not 0 < abs(pair[1] - pair[0]) <= 360):
        fault = f"{pair[0]:g} to {pair[1]:g} is no wedge"
        remedy = "Give two different angles, at most one turn from 0 and from each other."
        raise SettingError("angle_deg", fault, remedy)
    return pair


def _pair(name: str, given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if isinstance(given, str) or np.shape(given) != (2,):
        raise SettingError(name, f"cannot be {given!r}", "Give two numbers of degrees.")
    return _number(name, given[0]), _number(name, given[1])


def _number(name: str, given: Any) -> float:
    try:
        number = float(given)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise SettingError(name, f"{given!r} is not a number", "Give one such as 2.5.")
    return number
