"""Choosing, among a participant's files, the maps of one fit."""

from collections.abc import Sequence
from pathlib import Path

from retinobids.core.cortex import HEMIS, Hemi
from retinobids.core.errors import InputError, MissingInputError, UsageError, suggestion
from retinobids.io.formats.files import require_file
from retinobids.io.inputs.entities import parse_name
from retinobids.io.inputs.maps import names
from retinobids.io.inputs.maps.candidates import Candidate, MapFolder
from retinobids.io.inputs.maps.conventions import (
    CARTESIAN,
    CONVENTIONS,
    POLAR,
    Convention,
    Pair,
    find_convention,
)
from retinobids.io.inputs.maps.prfprepare import find_masks
from retinobids.records.imported import MapFiles, MapLayout, MapSettings, Space

# The measures of confidence, of which the first that is there is used.
_CONFIDENCES = (("weight",), ("snr",), ("r2",), ("rss", "rawrss"))
_NAME_THEM = "Name the files under `maps:` in --config, with `angle_file` and `eccentricity_file`"
_BYSTANDERS = (".json", ".png", ".jpg", ".pdf", ".svg", ".html", ".log")


def find_maps(
    folder: MapFolder, convention_name: str | None, settings: MapSettings, *, has_surfaces: bool
) -> tuple[MapFiles, MapLayout]:
    """Return a participant's maps by quantity, for one hemisphere or both.

    Maps on the participant's own surfaces come first if there are any (`has_surfaces`), then
    volumes, then maps on fsaverage.
    """
    convention = find_convention(convention_name)
    named = list(folder.as_named())
    stated = {one.quantity for one in named}
    pairs = [pair for pair in (POLAR, CARTESIAN) if stated & set(pair)] or convention.pairs
    spaces: list[Space] = ["fsnative", "T1w", "fsaverage"]
    spaces = spaces if has_surfaces else spaces[1:] + spaces[:1]
    spaces = [space for space in spaces if settings.space in (None, space.lower())]
    seen: list[Candidate] = []
    # Files of variables are large, and are opened only if nothing else will do.
    for guess in (folder.by_file_name, folder.by_variable_name):
        guessed = [one for one in guess() if one.quantity not in stated]
        seen += named + guessed
        # neuropythy's maps from anatomy alone may lie beside those from measurements.
        measured = [one for one in guessed if "benson" not in one.path.name.lower()]
        for pool in (named + measured, named + guessed):
            for space in spaces:
                found = [one for one in pool if one.space == space]
                if chosen := _hemispheres(found, pairs, convention):
                    _require_convention(chosen, convention_name, convention, settings)
                    return _planned(chosen, space, folder)
    raise _nothing_usable(folder, seen)


def _hemispheres(
    found: Sequence[Candidate], pairs: Sequence[Pair], convention: Convention
) -> dict[Hemi, dict[str, Candidate]]:
    held = {hemi: [one for one in found if one.hemi == hemi] for hemi in (*HEMIS, None)}
    pair_of = {
        hemi: next((p for p in pairs if set(p) <= {one.quantity for one in each}), None)
        for hemi, each in held.items()
    }
    if not any(pair_of[hemi] for hemi in HEMIS):
        pair = pair_of[None]
        return dict.fromkeys(HEMIS, _choose(held[None], pair, convention)) if pair else {}
    chosen = {}
    for hemi in HEMIS:
        if pair := pair_of[hemi]:
            chosen[hemi] = _choose(held[hemi], pair, convention)
        elif held[hemi]:
            raise _incomplete(held[hemi])
    return chosen


def _choose(found: Sequence[Candidate], pair: Pair, convention: Convention) -> dict[str, Candidate]:
    def best(quantity: str, among: Sequence[Candidate]) -> list[Candidate]:
        def rank(one: Candidate) -> tuple[object, ...]:
            # Our own outputs hold a second copy for neuropythy, in its convention.
            return ("_statmap." in one.path.name) != (convention.name == "retinobids"), one.rank

        of_quantity = [one for one in among if one.quantity == quantity]
        return [one for one in of_quantity if rank(one) == min(map(rank, of_quantity))]

    def only(maps: list[Candidate]) -> Candidate:
        if len(maps) > 1:
            raise InputError(
                maps[0].path.parent,
                f"there are several maps of {maps[0].quantity}: {_listed(maps)}",
                "Choose with --session-label, or with `maps: {select: TEXT}` in --config, where "
                f"TEXT is part of the path. Or name it: `{maps[0].quantity}_file` under `maps:`.",
            )
        require_file(maps[0].path)
        return maps[0]

    chosen = {quantity: only(best(quantity, found)) for quantity in pair}
    fits = {None, *(one.fit for one in chosen.values())}
    alike = [one for one in found if one.fit in fits]
    named = [one for one in found if one.fit is None]
    choices = ((group, among) for among in (named, alike, found) for group in _CONFIDENCES)
    for group, among in choices:
        if all(best(quantity, among) for quantity in group):
            chosen |= {quantity: only(best(quantity, among)) for quantity in group}
            break
    # These are only passed on, so those of another fit are left alone.
    for quantity in {"size", "r2", "snr"} - chosen.keys():
        if len(maps := best(quantity, alike if fits != {None} else found)) == 1:
            chosen[quantity] = only(maps)
    return {quantity: chosen[quantity] for quantity in names.QUANTITIES if quantity in chosen}


def _require_convention(
    chosen: dict[Hemi, dict[str, Candidate]],
    name: str | None,
    convention: Convention,
    settings: MapSettings,
) -> None:
    first = next(iter(next(iter(chosen.values())).values()))
    desc = parse_name(first.path.name).get("desc", "").lower()
    # prfanalyze's NIfTI files have a region as their desc.
    is_ours = desc in names.QUANTITIES[first.quantity] or (desc and ".nii" not in first.path.name)
    is_stated = settings.angle_zero and settings.angle_direction
    if not (name or is_ours or (is_stated if first.quantity == "angle" else first.fit is None)):
        raise UsageError(
            first.path,
            "it is named by another program, and its convention is not guessed",
            f"Give --angle-convention: {', '.join(CONVENTIONS)}. With `retinobids`, y is up.",
        )
    if convention.in_pixels and not settings.degrees_per_unit:
        raise UsageError(
            first.path,
            f"{convention.name} gives eccentricity and size in pixels of its stimulus",
            "Under `maps:` in --config, give `degrees_per_unit`: the stimulus's width in degrees "
            "over its width in pixels, or 1 if the maps have been converted.",
        )


def _planned(
    chosen: dict[Hemi, dict[str, Candidate]], space: Space, folder: MapFolder
) -> tuple[MapFiles, MapLayout]:
    files = {hemi: {k: one.path for k, one in maps.items()} for hemi, maps in chosen.items()}
    parts = {hemi: {k: one.part for k, one in maps.items()} for hemi, maps in chosen.items()}
    masks = {hemi: find_masks(next(iter(files[hemi].values())), folder.label) for hemi in files}
    return files, MapLayout(space, parts, masks)


def _incomplete(maps: Sequence[Candidate]) -> MissingInputError:
    quantities = " and ".join(dict.fromkeys(one.quantity for one in maps))
    who = f"hemisphere {maps[0].hemi} has" if maps[0].hemi else "there are"
    return MissingInputError(
        maps[0].path.parent,
        f"{who} maps of {quantities} only: {_listed(maps)}",
        f"It needs polar angle and eccentricity, or x and y, in one space. {_NAME_THEM}.",
    )


def _nothing_usable(folder: MapFolder, seen: Sequence[Candidate]) -> MissingInputError:
    """Say of each file why it was passed over."""
    if seen:
        return _incomplete([one for one in seen if one.hemi == seen[0].hemi])
    if not folder.paths:
        selected = "the session or `maps.select` leaves no file" if folder.everything else ""
        beside = folder.everything or folder.root.iterdir()
        return MissingInputError(
            folder.root,
            selected or f"it has no folder sub-{folder.label}, and no file with that in its name",
            suggestion(f"sub-{folder.label}", (str(folder.relative(path)) for path in beside)),
        )
    by_reason: dict[str, list[Path]] = {}
    for path in [p for p in folder.paths if p.suffix not in _BYSTANDERS] or folder.paths:
        reason = names.why_unread(folder.relative(path))
        if reason is None and path.suffix == ".mat":
            reason = (
                "They hold no angle and eccentricity, or x and y, with a value for each vertex. "
                "Save volumes as NIfTI, or name the variables, as in `angle_file: a.mat:fit.ang`"
            )
        unnamed = f"They are not named like lh.angle.mgz or rh_x0.gii. {_NAME_THEM}"
        by_reason.setdefault(reason or unnamed, []).append(path)
    lines = (
        f"\n  {_some([str(folder.relative(path)) for path in paths])}: {reason}."
        for reason, paths in by_reason.items()
    )
    fault = f"none of its files is a map of sub-{folder.label} that can be read"
    return MissingInputError(folder.root, fault, "These were passed over:" + "".join(lines))


def _listed(maps: Sequence[Candidate]) -> str:
    apart = len({one.path.parent for one in maps}) > 1
    places = [(one.path if apart else one.path.name, one.part) for one in maps]
    return _some(list(dict.fromkeys(f"{path}:{part}".rstrip(":") for path, part in places)))


def _some(texts: Sequence[str]) -> str:
    return ", ".join(texts[:5]) + (f" and {len(texts) - 5} more" if len(texts) > 5 else "")
