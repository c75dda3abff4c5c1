"""What task names and events files suggest about a stimulus, for a starter protocol."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

# A value by protocol key, with where it comes from.
Hints = dict[str, tuple[str, str]]

_ANTICLOCKWISE = r"ccw|acw|anti|counter"
_CLOCKWISE = r"cw|clw|clock"
_EXPANDING = r"exp(?!er)|outw|dilat"
_CONTRACTING = r"con(?!trol|trast|d|f|n|s|te|ti)|inw"
_SECTORS_DEG = {
    "right_meridian": 0,
    "upper_right": 45,
    "upper_meridian": 90,
    "upper_left": 135,
    "left_meridian": 180,
    "lower_left": -135,
    "lower_meridian": -90,
    "lower_right": -45,
}
_LEAST_CYCLES = 3
_JITTER_S = 0.25


def hints_from_words(text: str, source: str) -> Hints:
    """Return the stimulus and direction that a name such as ``retmapccw`` spells out."""
    text = text.lower()
    wedge, ring = re.search("wedge|polar", text), re.search(r"(?<!du)(?<!st)ring|ecc(?!w)", text)
    found = {}
    if wedge and ring:
        return {}
    if wedge or ring:
        found["stimulus"] = "wedge" if wedge else "ring"
    elif re.search(r"bar|retmb", text):
        return {"stimulus": ("apertures", source)}
    elif not re.search(rf"ret|prf|map|^({_ANTICLOCKWISE}|{_CLOCKWISE}|exp|con)", text):
        return {"stimulus": ("none", source)} if text.startswith("rest") else {}
    for pattern, stimulus, direction in (
        (_ANTICLOCKWISE, "wedge", "ccw"),
        (_CLOCKWISE, "wedge", "cw"),
        (_EXPANDING, "ring", "expanding"),
        (_CONTRACTING, "ring", "contracting"),
    ):
        if found.get("stimulus", stimulus) == stimulus and re.search(pattern, text):
            found |= {"stimulus": stimulus, "direction": direction}
            break
    return {key: (value, source) for key, value in found.items()}


def hints_from_events(columns: Mapping[str, Sequence[str]]) -> Hints:
    """Return the timing of events that recur in a fixed order, and what their labels say.

    Durations are not trusted: public datasets put end times there.
    """
    hints: Hints = {}
    for name in ("condition", "stim_file", "trial_type"):
        values = set(columns.get(name, ())) - {"n/a", ""}
        if len(values) == 1:
            hints |= hints_from_words(values.pop().rpartition("/")[2], f"the events' {name}")
    try:
        onsets_s = np.array([float(cell) for cell in columns.get("onset", ())])
    except ValueError:
        return hints
    labels = np.array(columns.get("trial_type", ()), str)
    if len(labels) != len(onsets_s) or len(set(labels)) < 2 or not np.isfinite(onsets_s).all():
        return hints
    # The first label may be cut short by the start of the run, so the second sets the clock.
    steps_s = np.diff(onsets_s[labels == labels[1]])
    if len(steps_s) < _LEAST_CYCLES - 1 or np.ptp(steps_s) > _JITTER_S or steps_s.min() < 2:
        return hints
    found = {
        "period_s": f"{round(steps_s.mean(), 2):g}",
        "onset_s": f"{onsets_s[0]:g}",
        "cycles": str(len(steps_s) + 1),
    }
    if set(labels) <= _SECTORS_DEG.keys():
        first, second = (_SECTORS_DEG[label] for label in labels[:2])
        found |= {"stimulus": "wedge", "direction": "ccw" if (second - first) % 360 < 180 else "cw"}
        # A first row half as long as the others starts with the wedge at its sector's centre.
        if abs(2 * (onsets_s[1] - onsets_s[0]) - (onsets_s[2] - onsets_s[1])) < _JITTER_S:
            found["start_angle_deg"] = str(first)
    return hints | {key: (value, "the events") for key, value in found.items()}
