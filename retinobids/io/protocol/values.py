"""The keys of a protocol, and their values as people type them.

Each parser takes what the YAML reader returns, and raises `ValueError` with what it expects.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from retinobids.core.errors import suggestion

Parser = Callable[[Any], Any]

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?"
_SECONDS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0) | {"ms": 1e-3, "min": 60}
_DEGREES = dict.fromkeys(("deg", "degs", "degree", "degrees", "dva", "°", "º"), 1.0)
_MERIDIANS = {"right": 0, "up": 90, "top": 90, "left": 180, "down": -90, "bottom": -90}
_COUNTS = {"one": 1, "single": 1, "two": 2, "double": 2, "three": 3, "four": 4}
_STIMULI = {
    "wedge": ("wedges",),
    "ring": ("rings", "annulus"),
    "apertures": ("aperture",),
    "bars": ("bar",),
    "none": ("skip", "ignore"),
}
WEDGE_DIRECTIONS = {
    "ccw": ("counterclockwise", "anticlockwise", "acw"),
    "cw": ("clockwise", "clw"),
}
RING_DIRECTIONS = {
    "expanding": ("expand", "expansion", "exp", "outward", "outwards", "out"),
    "contracting": ("contract", "contraction", "con", "inward", "inwards", "in"),
}
_SCALES = {"log": ("logarithmic", "exponential"), "linear": ("lin",)}


def is_unknown(value: Any) -> bool:
    """Tell whether a value is empty, or still the mark that a starter file put there."""
    if isinstance(value, list):
        return not value or any(is_unknown(item) for item in value if not isinstance(item, list))
    return value is None or (isinstance(value, str) and value.strip().lower() in ("", "?", "todo"))


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("Give a single value.")
    return value.strip()


def _number(value: Any, units: Mapping[str, float], example: str) -> float:
    match = re.fullmatch(rf"({_NUMBER})\s*([^\d\s.]*)\.?", _text(value).lower()[:100])
    if not match or match[2] not in ("", *units):
        raise ValueError(f"Give {example}.")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError("The comma may mark decimals or thousands: use a point, or leave it out.")
    number = float(match[1].replace(",", ".")) * units.get(match[2], 1)
    if not math.isfinite(number):
        raise ValueError(f"Give {example}.")
    return number


def _within(units: Mapping[str, float], low: float, high: float, what: str) -> Parser:
    def parse(value: Any) -> float:
        expected = f"{what}, from {low:g} to {high:g}"
        number = _number(value, units, expected)
        if not low <= number <= high:
            raise ValueError(f"Give {expected}.")
        return number

    return parse


def _seconds(low: float, high: float) -> Parser:
    return _within(_SECONDS, low, high, "a time in seconds")


def _choice(choices: Mapping[str, tuple[str, ...]]) -> Parser:
    def parse(value: Any) -> str:
        word = re.sub(r"[-_\s]", "", _text(value).lower())
        for name, spellings in choices.items():
            if word in (name, *spellings):
                return name
        raise ValueError(suggestion(value[:100], choices))

    return parse


def _angle(value: Any) -> float:
    if _text(value).lower() in _MERIDIANS:
        return float(_MERIDIANS[_text(value).lower()])
    return _within(_DEGREES, -360, 360, "an angle in degrees (0 is right, 90 is up)")(value)


def _whole(low: int, high: int) -> Parser:
    def parse(value: Any) -> int:
        count = _COUNTS.get(_text(value).lower()) or _within({}, low, high, "a whole number")(value)
        if count != int(count):
            raise ValueError("Give a whole number.")
        return int(count)

    return parse


def _headings(value: Any) -> tuple[float | None, ...]:
    items = value if isinstance(value, list) else [value]
    headings = tuple(None if _text(item).lower() == "blank" else _angle(item) for item in items)
    if all(heading is None for heading in headings):
        raise ValueError("Give at least one sweep, as in [0, 90, blank, 180, 270].")
    return headings


def _radii(value: Any) -> tuple[float, float]:
    if isinstance(value, str):
        value = re.split(r"\s*(?:to|;|,\s|(?<=[^e\s])\s*-)\s*", value.strip("()[] ")[:100])
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("Give two radii with decimal points, as in [0.2, 8.5].")
    first, second = map(_within(_DEGREES, 0, 120, "radii in degrees of visual angle"), value)
    if first == second:
        raise ValueError("Give the innermost and the outermost radius, which must differ.")
    return first, second


PARSERS: dict[str, Parser] = {
    "stimulus": _choice(_STIMULI),
    "direction": _choice(WEDGE_DIRECTIONS | RING_DIRECTIONS),
    "period_s": _seconds(2, 1000),
    "onset_s": _seconds(-3600, 36_000),
    "gap_s": _seconds(0, 1000),
    "cycles": _within({"cycle": 1, "cycles": 1}, 0.5, 10_000, "a number of cycles"),
    "duty": _within({"%": 0.01}, 0.01, 0.9, "a share of the path"),
    "wedges": _whole(1, 8),
    "start_angle_deg": _angle,
    "span_deg": _within(_DEGREES, 10, 360, "an arc in degrees"),
    "eccentricity_deg": _radii,
    "scale": _choice(_SCALES),
    "file": _text,
    "variable": _text,
    "time_axis": _choice({"first": ("0",), "last": ("-1",)}),
    "width_deg": _within(_DEGREES, 0.1, 240, "a width in degrees of visual angle"),
    "frame_s": _seconds(0.001, 100),
    "radius_deg": _within(_DEGREES, 0.1, 120, "a radius in degrees of visual angle"),
    "bar_width_deg": _within(_DEGREES, 0.01, 120, "a width in degrees of visual angle"),
    "directions_deg": _headings,
    "steps": _whole(2, 10_000),
    "blank_steps": _whole(0, 10_000),
    "step_s": _seconds(0.001, 100),
}

_SWEEP_KEYS = ("direction", "period_s", "onset_s", "cycles", "gap_s", "duty", "eccentricity_deg")
_BAR_KEYS = ("radius_deg", "bar_width_deg", "directions_deg", "steps", "step_s")
KEYS_OF = {
    "wedge": (*_SWEEP_KEYS, "start_angle_deg", "wedges", "span_deg"),
    "ring": (*_SWEEP_KEYS, "scale"),
    "apertures": ("file", "variable", "time_axis", "width_deg", "frame_s", "onset_s"),
    "bars": (*_BAR_KEYS, "blank_steps", "onset_s"),
}
REQUIRED_KEYS_OF = {
    "wedge": ("direction", "period_s", "start_angle_deg"),
    "ring": ("direction", "period_s", "eccentricity_deg", "scale"),
    "apertures": ("file", "width_deg"),
    "bars": _BAR_KEYS,
}
MEANINGS = {
    "stimulus": "wedge, ring, bars, apertures, or none to leave the run out",
    "direction": "ccw or cw as the participant sees it; expanding or contracting",
    "period_s": "seconds between two visits of one point",
    "onset_s": "stimulus start, in seconds from the first stored volume",
    "start_angle_deg": "the wedge's centre at onset: 0 is right, 90 is up",
    "wedges": "how many wedges are shown at once",
    "eccentricity_deg": "[innermost, outermost] radius of the ring's centre",
    "scale": "log or linear",
    "file": "a movie of the apertures: .npy, .npz, .mat or .nii.gz",
    "width_deg": "the movie's full width in degrees of visual angle",
    "radius_deg": "of the circular window that the bar crosses",
    "bar_width_deg": "in degrees of visual angle",
    "directions_deg": "each sweep's heading, 0 rightwards and 90 upwards, or blank",
    "steps": "positions in each sweep",
    "step_s": "seconds at each position",
}
