"""A first protocol for a dataset that has none, with each unknown marked."""

import json
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from retinobids.core.errors import RetinobidsError
from retinobids.io.dataset import ParticipantIndex
from retinobids.io.fmriprep import FmriprepIndex
from retinobids.io.images import read_array
from retinobids.io.protocol_values import MEANINGS
from retinobids.io.run_hints import Hints, hints_from_events, hints_from_words
from retinobids.io.surfaces import read_vertex_data
from retinobids.io.tables import read_columns
from retinobids.pipeline.plan_runs import (
    FoundRun,
    choose_space,
    open_preprocessed_run,
    open_raw_run,
)

_ASKED = {
    "wedge": ("direction", "wedges", "start_angle_deg", "period_s", "onset_s"),
    "ring": ("direction", "eccentricity_deg", "scale", "period_s", "onset_s"),
    "apertures": ("file", "width_deg", "onset_s"),
    "none": (),
}
_CHOICES = {"wedge": "ccw or cw, as the participant sees it", "ring": "expanding or contracting"}
_MOST_SPECTRA = 8
_MOST_UNITS = 60_000
_PERIODS_S = (8.0, 100.0)
_LEAST_CYCLES = 3
# How far the peak must stand above the same statistic at other frequencies.
_LEAST_PROMINENCE = 2.0


def starter_for(
    runs: Sequence[FoundRun], raw: ParticipantIndex, fmriprep: FmriprepIndex | None
) -> str:
    """Return a protocol filled in from task names, events and the data's spectrum."""
    by_task: dict[str, list[tuple[FoundRun, Hints]]] = {}
    for run in runs:
        task = run.file.entities.get("task", "")
        hints = hints_from_words(task, "the task's name") | _event_hints(run, raw)
        by_task.setdefault(task, []).append((run, hints))
    lines = ["# Check each value that was filled in, and replace each TODO.", "runs:"]
    spectra = 0
    for task, members in by_task.items():
        alike = all(hints == members[0][1] for _, hints in members)
        for run, hints in members[:1] if alike else members:
            match = {"task": task} if alike else _distinguishing(run, [m[0] for m in members])
            kind = hints.get("stimulus", ("",))[0]
            wanted = kind not in ("apertures", "none") and "period_s" not in hints
            if wanted and (spectra := spectra + 1) <= _MOST_SPECTRA:
                hints = hints | _spectrum_hints(run, raw, fmriprep)
            lines += _entry(match, hints)
    return "\n".join(lines)


def _distinguishing(run: FoundRun, others: Sequence[FoundRun]) -> dict[str, str]:
    return {
        key: value
        for key, value in run.file.entities.items()
        if key == "task" or any(other.file.entities.get(key) != value for other in others)
    }


def _entry(match: dict[str, str], hints: Hints) -> list[str]:
    pairs = (f"{k}: {v if v.isalnum() else json.dumps(v)}" for k, v in match.items())
    lines = [f"  - match: {{{', '.join(pairs)}}}"]
    kind = hints.get("stimulus", ("",))[0]
    for key in dict.fromkeys(("stimulus", *_ASKED.get(kind, ()), *hints)):
        if key in hints:
            value, remark = hints[key][0], f"from {hints[key][1]}"
        else:
            value, remark = "TODO", _CHOICES[kind] if key == "direction" else MEANINGS[key]
        lines.append(f"    {f'{key}: {value}':<26}  # {remark}")
    return lines


def _event_hints(run: FoundRun, raw: ParticipantIndex) -> Hints:
    path = raw.events(run.file)
    try:
        return hints_from_events(read_columns(path)) if path else {}
    except RetinobidsError:
        return {}  # A hint that cannot be had becomes a TODO.


def _spectrum_hints(run: FoundRun, raw: ParticipantIndex, fmriprep: FmriprepIndex | None) -> Hints:
    try:
        if fmriprep and (space := choose_space([run])):
            opened = open_preprocessed_run(run, space, raw, fmriprep)[0]
        else:
            opened = open_raw_run(run, raw)[0]
        data = (read_array if len(opened.shape) == 4 else read_vertex_data)(opened.path)
    except RetinobidsError:
        return {}
    period_s = dominant_period_s(
        data.reshape(-1, opened.shape[-1], order="F"), opened.repetition_time_s
    )
    if period_s is None:
        return {}
    return {"period_s": (f"{period_s:.1f}", "the data's spectrum, roughly: give the exact value")}


def dominant_period_s(series: np.ndarray, repetition_time_s: float) -> float | None:
    """Return the period at which the best of (units, volumes) respond, if one stands out."""
    volumes = series.shape[1]
    shortest_s = max(_PERIODS_S[0], 2.5 * repetition_time_s)
    longest_s = min(_PERIODS_S[1], volumes * repetition_time_s / _LEAST_CYCLES)
    if longest_s < 1.5 * shortest_s:
        return None
    level = np.nan_to_num(series.mean(axis=1), nan=-np.inf)
    bright = np.flatnonzero(np.isfinite(level) & (level >= np.median(level[np.isfinite(level)])))
    data = series[bright[:: 1 + len(bright) // _MOST_UNITS]].astype(np.float32)
    if len(data) < 20:
        return None
    drifts = np.linalg.qr(np.vander(np.linspace(-1, 1, volumes), 3))[0].astype(np.float32)
    data -= data @ drifts @ drifts.T
    data /= np.maximum(np.linalg.norm(data, axis=1, keepdims=True), 1e-12)
    frequencies_hz = np.geomspace(1 / longest_s, 1 / shortest_s, 500)
    turns = 2 * np.pi * np.outer(frequencies_hz, np.arange(volumes) * repetition_time_s)
    power = sum((wave(turns).astype(np.float32) @ data.T) ** 2 for wave in (np.cos, np.sin))
    best = max(5, len(data) // 100)
    strength = np.partition(power, -best, axis=1)[:, -best:].mean(axis=1)
    # Noise and head motion grow towards slow frequencies, so a peak is judged by its surroundings.
    prominence = strength / np.maximum(ndimage.median_filter(strength, 251, mode="nearest"), 1e-12)
    near = slice(max(0, prominence.argmax() - 20), prominence.argmax() + 20)
    peak = near.start + int(strength[near].argmax())
    if peak in (0, len(strength) - 1) or prominence.max() < _LEAST_PROMINENCE:
        return None
    return float(1 / frequencies_hz[peak])
