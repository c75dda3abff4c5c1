"""Sizes and angles that a protocol gives as they are measured at the screen."""

import math
from typing import Any

from retinobids.core.errors import InputError
from retinobids.core.visual_field import wrap_deg
from retinobids.io.protocol.values import ALTERNATIVES


def in_degrees(values: dict[str, Any], source: str, *, aspect: float = 1.0) -> dict[str, Any]:
    """Return a block's values with the keys that stand in for others replaced by those.

    `aspect` is a movie's width over its height.
    """
    values = dict(values)
    distance_cm = values.pop("distance_cm", math.nan)

    def seen_deg(length_cm: float) -> float:
        return math.degrees(math.atan(length_cm / distance_cm))

    width_deg = values.pop("wedge_width_deg", None)
    for key, others in ALTERNATIVES.items():
        given = [name for name in (key, *others) if name in values]
        if len(given) > 1:
            raise InputError(
                source,
                f"`{given[0]}` and `{given[1]}` say the same thing",
                "Keep one. If the other is under `defaults`, set it to null in this entry.",
            )
        if not given or given == [key]:
            continue
        value = values.pop(given[0])
        if key == "start_angle_deg":
            width_deg = width_deg or values["duty"] * _travel_deg(values)
            behind_deg = width_deg / 2 if values["direction"] == "ccw" else -width_deg / 2
            values[key] = wrap_deg(value - behind_deg)
        elif math.isnan(distance_cm):
            remedy = "Give the distance from the eyes to the screen, by way of any mirror."
            raise InputError(source, f"`{given[0]}` needs `distance_cm`", remedy)
        elif key == "eccentricity_deg":
            values[key] = tuple(map(seen_deg, value))
        elif key == "radius_deg":
            values[key] = seen_deg(value)
        else:
            values[key] = 2 * seen_deg(value * (aspect if given == ["height_cm"] else 1) / 2)
    if width_deg:
        if width_deg >= _travel_deg(values):
            remedy = "Give the width of one wedge, and check `wedges` and `span_deg`."
            raise InputError(source, "`wedge_width_deg` covers the wedge's whole path", remedy)
        values["duty"] = width_deg / _travel_deg(values)
    return values


def _travel_deg(values: dict[str, Any]) -> float:
    return float(values.get("span_deg") or 360 / values.get("wedges", 1))
