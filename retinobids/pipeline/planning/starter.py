"""A first protocol for a dataset that has none, with each unknown marked."""

import json
from collections.abc import Sequence

from retinobids.core.errors import RetinobidsError
from retinobids.io.formats.images import read_array
from retinobids.io.formats.surfaces import read_vertex_data
from retinobids.io.formats.tables import read_columns
from retinobids.io.inputs.dataset import ParticipantIndex
from retinobids.io.inputs.fmriprep import FmriprepIndex
from retinobids.io.protocol.hints import Hints, hints_from_events, hints_from_words
from retinobids.io.protocol.values import MEANINGS
from retinobids.pipeline.planning.runs import (
    FoundRun,
    choose_space,
    open_preprocessed_run,
    open_raw_run,
)
from retinobids.retinotopy.checks.period import dominant_period_s

_ASKED = {
    "wedge": ("direction", "wedges", "start_angle_deg", "period_s", "onset_s"),
    "ring": ("direction", "eccentricity_deg", "scale", "period_s", "onset_s"),
    "apertures": ("file", "width_deg", "onset_s"),
    "none": (),
}
_CHOICES = {"wedge": "ccw or cw, as the participant sees it", "ring": "expanding or contracting"}
_MOST_SPECTRA = 8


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
