"""Finding maps that were fitted elsewhere, by the names that their programs give them."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import InputError, MissingInputError, UsageError, suggestion
from retinobids.io.formats.files import require_file
from retinobids.io.inputs.entities import matches, parse_name
from retinobids.io.inputs.maps.conventions import CONVENTIONS

MapFiles = Mapping[Hemi, Mapping[str, Path]]

_EXTENSIONS = (".gii", ".mgz", ".mgh")
_QUANTITIES = {
    "angle": ("polarangle", "angle", "polar", "pol", "ang", "theta"),
    "eccentricity": ("eccentricity", "eccen", "ecc"),
    "x": ("x", "x0", "xpos"),
    "y": ("y", "y0", "ypos"),
    # Three measures of confidence, of which the first that is there is used.
    "weight": ("weight", "weights"),
    "snr": ("snr",),
    "r2": ("r2", "nr2", "rsq", "vexpl", "varexp", "explained"),
}
_QUANTITY_OF = {word: quantity for quantity, words in _QUANTITIES.items() for word in words}
_HEMI_OF: dict[str, Hemi] = {"lh": "L", "rh": "R", "l": "L", "r": "R", "left": "L", "right": "R"}


def find_maps(
    maps_dir: Path, label: str, sessions: Sequence[str], convention: str | None, *, alone: bool
) -> MapFiles:
    """Return a participant's maps by quantity, for one hemisphere or both.

    They lie in or below ``sub-<label>``, or are named after the participant. If the participant
    is the dataset's only one (`alone`), they may also lie in `maps_dir` under any name.
    """
    paths = _participant_files(maps_dir, label, alone)
    if sessions:
        paths = [path for path in paths if _in_sessions(path.relative_to(maps_dir), sessions)]
    candidates: dict[Hemi, dict[str, list[Path]]] = {}
    for path in paths:
        if kind := _classify(path.name):
            candidates.setdefault(kind[0], {}).setdefault(kind[1], []).append(path)
    if not candidates:
        sought = f"sub-{label}_hemi-L_space-fsnative_desc-polarangle_statmap.func.gii"
        raise MissingInputError(
            maps_dir,
            f"it has no map of sub-{label} named like {sought} or sub-{label}/lh.angle.mgz",
            suggestion(sought, (path.name for path in paths)),
        )
    return {
        hemi: _choose(candidates[hemi], hemi, convention) for hemi in HEMIS if hemi in candidates
    }


def _participant_files(maps_dir: Path, label: str, alone: bool) -> list[Path]:
    own = [maps_dir / f"sub-{label}", maps_dir / label]
    own += [maps_dir] if maps_dir.name == f"sub-{label}" else []
    paths = [
        Path(folder) / name for root in own for folder, _, names in os.walk(root) for name in names
    ]
    paths += [
        path
        for path in maps_dir.iterdir()
        if re.search(rf"(^|[._])sub-{re.escape(label)}[._]", path.name)
        or (alone and "sub-" not in path.name)
    ]
    return sorted({p for p in paths if p.suffix in _EXTENSIONS and not p.name.startswith(".")})


def _in_sessions(path: Path, sessions: Sequence[str]) -> bool:
    session = re.search(r"(?:^|[/_])ses-([A-Za-z0-9+]+)", path.as_posix())
    return not session or matches({"ses": session[1]}, {"ses": tuple(sessions)})


def _classify(name: str) -> tuple[Hemi, str] | None:
    entities = parse_name(name)
    # Maps with an atlas in their name are predictions from anatomy, not measurements.
    if "atlas" in entities or entities.get("space", "fsnative") != "fsnative":
        return None
    stem = re.sub(r"(\.(func|shape))?\.\w+$", "", name.lower())
    words = re.split(r"[._-]", re.sub(r"[\^²]2?", "2", stem))
    hemis = {_HEMI_OF[word] for word in words if word in _HEMI_OF}
    if "hemi" in entities:
        hemis = {_HEMI_OF[word] for word in [entities["hemi"].lower()] if word in _HEMI_OF}
    words = [word for word in words if word not in _HEMI_OF] or [""]
    word = "".join(words[-2:]) if words[-2:] in (["x", "pos"], ["y", "pos"]) else words[-1]
    quantity = _QUANTITY_OF.get(entities.get("desc", "").lower()) or _QUANTITY_OF.get(word)
    return (hemis.pop(), quantity) if quantity and len(hemis) == 1 else None


def _choose(found: dict[str, list[Path]], hemi: Hemi, convention: str | None) -> dict[str, Path]:
    example = next(iter(found.values()))[0]
    # Programs agree less about angles than about x and y, so those come first in foreign maps.
    ours = (convention or "retinobids").lower() == "retinobids"
    pairs = [("angle", "eccentricity"), ("x", "y")][:: 1 if ours else -1]
    pair = next((pair for pair in pairs if found.keys() >= set(pair)), None)
    if pair is None:
        raise MissingInputError(
            example.parent,
            f"hemisphere {hemi} has maps of {' and '.join(found)} only",
            "It needs polarangle and eccentricity, or x and y.",
        )
    confidence = [quantity for quantity in ("weight", "snr", "r2") if quantity in found][:1]
    chosen = {}
    for quantity in (*pair, *confidence):
        paths = found[quantity]
        # Our own outputs hold a second copy for neuropythy, in its convention.
        paths = [path for path in paths if ("_statmap." in path.name) == ours] or paths
        if len(paths) > 1:
            raise InputError(
                example.parent,
                f"hemisphere {hemi} has several maps of {quantity}: "
                + ", ".join(path.name for path in paths[:5]),
                "Keep one of them in the folder, or choose with --session-label.",
            )
        chosen[quantity] = require_file(paths[0])
    if convention is None and "desc" not in parse_name(chosen[pair[0]].name):
        raise UsageError(
            chosen[pair[0]],
            "it is named by another program, and its convention is not guessed",
            f"Give --angle-convention: {', '.join(CONVENTIONS)}.",
        )
    return chosen
