"""The text of a starter protocol, with what the runs share said once."""

import json
import re
from collections.abc import Mapping, Sequence

from retinobids.io.protocol.hints import Hints
from retinobids.io.protocol.values import KEYS_OF, MEANINGS

Match = Mapping[str, Sequence[str]]
_ASKED = {
    "wedge": ("direction", "wedges", "start_angle_deg", "period_s", "onset_s"),
    "ring": ("direction", "eccentricity_deg", "scale", "period_s", "onset_s"),
    "apertures": ("file", "width_deg", "onset_s"),
    "none": (),
}
_CHOICES = {"wedge": "ccw or cw, as the participant sees it", "ring": "expanding or contracting"}
_NEVER_POOLED = ("stimulus", "direction", "file", "sequence")
_MOST_FILES = 8
_HEADING = "# Check each value that was filled in, and replace each TODO."
_CYCLES = "  # cycles: 8                 # if the stimulus stops before the run ends"
_OTHER_FORMS = """\
# A wedge and a ring in one run: give its entry `blocks: [{stimulus: wedge, ...}, {...}]`.
# Bars without a movie: `stimulus: bars`, with radius_deg, bar_width_deg, directions_deg, steps
# and step_s."""


def starter_text(entries: Sequence[tuple[Match, Hints]], movies: Sequence[str]) -> str:
    """Return a protocol with a TODO for each unknown; `movies` are files that it might name."""
    kinds = [hints.get("stimulus", ("",))[0] for _, hints in entries]
    filled = [_filled(kind, hints) for kind, (_, hints) in zip(kinds, entries, strict=True)]
    defaults: Hints = {}
    for key in dict.fromkeys(key for one in filled for key in one if key not in _NEVER_POOLED):
        stated = [
            one.get(key)
            for kind, one in zip(kinds, filled, strict=True)
            if key in one or key in KEYS_OF.get(kind, ())
        ]
        # A wedge needs no radii, so it does not keep the rings from sharing theirs.
        stated = [each for each in stated if each or key != "eccentricity_deg"]
        if len(stated) > 1 and stated[0] and all(each == stated[0] for each in stated):
            defaults[key] = stated[0]
    lines = [_HEADING, "defaults:", *(_line(2, key, *each) for key, each in defaults.items())]
    if {"wedge", "ring"} & set(kinds) and not any("cycles" in one for one in filled):
        lines.append(_CYCLES)
    lines.append("runs:")
    for (match, _), one in zip(entries, filled, strict=True):
        labels = {key: ", ".join(map(_quoted, values)) for key, values in match.items()}
        pairs = (
            f"{k}: {text if len(match[k]) == 1 else f'[{text}]'}" for k, text in labels.items()
        )
        lines.append(f"  - match: {{{', '.join(pairs)}}}")
        lines += [_line(4, key, *each) for key, each in one.items() if key not in defaults]
    named = {one["file"][0] for one in filled if "file" in one}
    if unnamed := [_quoted(name) for name in movies if name not in named]:
        more = ", ..." if len(unnamed) > _MOST_FILES else ""
        lines.append(f"# Movies for `file`: {', '.join(unnamed[:_MOST_FILES])}{more}")
    return "\n".join([*lines, _OTHER_FORMS])


def _filled(kind: str, hints: Hints) -> Hints:
    """Return a value and a remark for each key that is known or must be asked for."""
    keys = dict.fromkeys(("stimulus", *_ASKED.get(kind, ("onset_s",)), *hints))
    return {
        key: (hints[key][0], f"from {hints[key][1]}")
        if key in hints
        else ("TODO", _CHOICES[kind] if key == "direction" else MEANINGS[key])
        for key in keys
        if key == "stimulus" or (kind != "none" and key in KEYS_OF.get(kind, keys))
    }


def _line(indent: int, key: str, value: str, remark: str) -> str:
    return f"{' ' * indent + f'{key}: {_quoted(value)}':<28}  # {remark}"


def _quoted(text: str) -> str:
    is_plain = re.fullmatch(r"-?\w[\w./+-]*", text) and text.lower() != "null"
    return text if is_plain else json.dumps(text)
