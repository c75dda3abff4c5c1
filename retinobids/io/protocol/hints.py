"""What task names, events, stimulus files and spectra suggest for a starter protocol."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from retinobids.io.formats import apertures
from retinobids.io.formats.sequences import PICTURE_EXTENSIONS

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
# The spectrum of one run places a period to about this share, and that of several to half of it.
_PERIOD_PRECISION = 0.015
_LEAST_PICTURES = 10
_MOST_ENTRIES = 20_000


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
    movie = _movie_in_events(columns, onsets_s)
    # A wedge's movie need not be read, unless the events say which of its frames were shown.
    is_sweep = hints.get("stimulus", ("",))[0] in ("wedge", "ring")
    if movie and (movie.keys() & {"frame_s", "sequence"} or not is_sweep):
        return {key: (value, "the events") for key, value in movie.items()}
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


def _movie_in_events(columns: Mapping[str, Sequence[str]], onsets_s: np.ndarray) -> dict[str, str]:
    """Return the keys of a movie that ``stim_file`` names, as one file or frame by frame."""
    files = np.array(columns.get("stim_file") or columns.get("condition", ()), str)
    shown = np.flatnonzero(~np.isin(files, ("", "n/a")))
    if len(files) != len(onsets_s) or not len(shown):
        return {}
    names, steps_s = files[shown].tolist(), np.diff(onsets_s[shown])
    found = {"stimulus": "apertures", "file": names[0], "onset_s": f"{onsets_s[shown[0]]:g}"}
    is_regular = len(shown) >= _LEAST_PICTURES and np.ptp(steps_s) < np.mean(steps_s) / 4
    timing = {"frame_s": f"{steps_s.mean():.6g}"} if is_regular else {}
    if len(set(names)) == 1 and names[0].lower().endswith(apertures.EXTENSIONS):
        numbers = np.array(columns.get("stim_file_index", files))[shown].tolist()
        if not all(number.isdecimal() for number in numbers):
            return found
        in_turn = int(numbers[0]) <= 1 and (np.diff(list(map(int, numbers))) == 1).all()
        return found | (timing if timing and in_turn else {"sequence": "events"})
    series = {re.sub(r"\d+(?=\D*$)", "*", name) for name in names}
    in_turn = names == sorted(set(names), key=lambda name: (len(name), name))
    if timing and in_turn and len(series) == 1 and names[0].lower().endswith(PICTURE_EXTENSIONS):
        return found | timing | {"file": series.pop()}
    return {}


def find_movies(bids_dir: Path) -> list[str]:
    """Return what in ``stimuli`` could be a movie: files of arrays, and folders of pictures."""
    root = bids_dir / "stimuli"
    paths = [path for path in islice(root.rglob("*"), _MOST_ENTRIES) if path.name[0] != "."]
    found = [path for path in paths if path.name.lower().endswith(apertures.EXTENSIONS)]
    folders = Counter(p.parent for p in paths if p.name.lower().endswith(PICTURE_EXTENSIONS))
    found += [folder for folder, count in folders.items() if count >= _LEAST_PICTURES]
    return sorted(path.relative_to(root).as_posix() for path in found if path != root)


def hints_from_movies(task: str, known: Hints, movies: Sequence[str]) -> Hints:
    """Return the one of `movies` that is named after a task, unless that shows a sweep."""
    pattern = rf"(?i)(?<![a-z0-9]){re.escape(task)}(?![a-z0-9])"
    named = [name for name in movies if task and re.search(pattern, name)]
    if len(named) != 1 or known.get("stimulus", ("apertures",))[0] != "apertures":
        return {}
    return {"stimulus": ("apertures", "the file's name"), "file": (named[0], "its name")}


def hints_from_periods(periods_s: Sequence[float | None]) -> list[Hints]:
    """Return each run's period, given the peak of its spectrum if there is one.

    Peaks that agree are pooled, and stand for runs without a peak if no other contradicts them.
    """
    peaks_s = np.array([each for each in periods_s if each])
    hints: list[Hints] = []
    for own_s in periods_s:
        agreeing = peaks_s
        if own_s:
            agreeing = peaks_s[np.abs(peaks_s / own_s - 1) <= 2 * _PERIOD_PRECISION]
        elif len(peaks_s) < 2 or np.ptp(peaks_s) > 2 * _PERIOD_PRECISION * peaks_s.min():
            hints.append({})
            continue
        period_s = float(np.median(agreeing))
        if abs(round(period_s) / period_s - 1) <= _PERIOD_PRECISION / 2:
            period_s = round(period_s)
        source = "the data's spectrum, roughly: give the exact value"
        hints.append({"period_s": (f"{round(period_s, 1):g}", source)})
    return hints
