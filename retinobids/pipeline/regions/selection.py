"""The vertices that meet a region's criteria, or else the condition that left none."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from retinobids.core.cortex import HEMI_NAMES, Hemi
from retinobids.core.errors import InputError, MissingInputError, NoMatchError, suggestion
from retinobids.core.progress import log
from retinobids.core.visual_field import within_wedge
from retinobids.io.derivatives.stored import RERUN, StoredParticipant
from retinobids.io.regions.stored import map_names, read_areas, read_position
from retinobids.records.regions import RegionCriteria, SurfaceRegion

_ANGLES = (
    "Angles run anticlockwise from the right (0) through up (90). The left hemisphere sees the "
    "right half of the field, and ventral areas the upper half."
)


@dataclass(frozen=True)
class _Condition:
    """A map's `values`, and which of them pass. `flag` is the condition as it would be typed."""

    flag: str
    quantity: str
    values: Mapping[Hemi, np.ndarray]
    passes: Callable[[np.ndarray], np.ndarray]


def select_vertices(stored: StoredParticipant, criteria: RegionCriteria) -> SurfaceRegion:
    """Return the region, applying its conditions in turn."""
    _require_maps(stored, criteria.maps)
    inside = _in_areas(stored, criteria)
    met = [f"--area {' '.join(criteria.areas)}"]
    met += [f"--hemi {criteria.hemis[0]}"] if len(criteria.hemis) == 1 else []
    for condition in list(_conditions(stored, criteria)):
        before = np.concatenate([condition.values[hemi][inside[hemi]] for hemi in inside])
        inside = {h: mask & condition.passes(condition.values[h]) for h, mask in inside.items()}
        if not any(mask.any() for mask in inside.values()):
            raise _emptied(condition, before, " ".join(met))
        met.append(condition.flag)
    reach_deg = stored.eccentricity_range_deg if criteria.maps == "measured" else None
    if reach_deg and criteria.eccentricity_deg and criteria.eccentricity_deg[1] > reach_deg[1]:
        log.warning(
            "The stimulus reached %g degrees, so measured maps cannot give the region beyond. "
            "--maps predicted goes further.",
            reach_deg[1],
        )
    for hemi, comment in stored.rejected.items():
        if hemi in inside and inside[hemi].any() and criteria.maps != "predicted":
            message = "A reviewer rejected the %s hemisphere (%s); --hemi can leave it out."
            log.warning(message, HEMI_NAMES[hemi], comment or "no comment")
    areas_mm2 = {h: float(stored.mesh(h).vertex_areas[mask].sum()) for h, mask in inside.items()}
    return SurfaceRegion(criteria, inside, areas_mm2)


def _require_maps(stored: StoredParticipant, maps: str) -> None:
    if maps == "predicted":
        return
    if not stored.has_maps:
        fault = "it holds only a prediction from anatomy"
        raise MissingInputError(stored.paths.folder, fault, "Add --maps predicted to use that.")
    if stored.has_new_edits:
        fault = "its labels were edited after the other results were made"
        raise InputError(stored.paths.folder, fault, RERUN)


def _in_areas(stored: StoredParticipant, criteria: RegionCriteria) -> dict[Hemi, np.ndarray]:
    tables = {hemi: read_areas(stored, hemi, criteria.maps) for hemi in criteria.hemis}
    for hemi in (hemi for hemi, table in tables.items() if not table):
        fault = f"it holds no {criteria.maps} areas of the {HEMI_NAMES[hemi]} hemisphere"
        raise MissingInputError(stored.paths.folder, fault, RERUN)
    known = {name for table in tables.values() for name in table}
    inside = {h: np.zeros_like(next(iter(table.values()))) for h, table in tables.items()}
    absent = []
    for name in stored_names(criteria.areas, known):
        for hemi, table in tables.items():
            if name in table and table[name].any():
                inside[hemi] |= table[name]
            else:
                absent.append(f"{HEMI_NAMES[hemi]} {name}")
    missing = f"{stored.paths.subject} has no vertex labelled as the {' or '.join(absent)}"
    if not any(mask.any() for mask in inside.values()):
        remedy = "Its report says which areas the maps support; --maps predicted needs no maps."
        flag = f"--area {' '.join(criteria.areas)}"
        raise NoMatchError(flag, f"the region is empty, since {missing}", remedy)
    if absent:
        log.warning("%s, so the region lacks that part.", missing)
    return inside


def stored_names(asked: tuple[str, ...], known: set[str]) -> list[str]:
    """Return names as the label tables spell them; V2 stands for V2v and V2d."""
    wholes = {name[:-1] for name in known if name.endswith("v") and f"{name[:-1]}d" in known}
    parts = {name.lower(): [f"{name}v", f"{name}d"] for name in wholes}
    for lower in {name.lower() for name in known}:
        parts[lower] = sorted(name for name in known if name.lower() == lower)
    for name in asked:
        if name.lower() not in parts:
            remedy = suggestion(name, known | wholes)
            raise NoMatchError("--area", f"there is no area named {name!r}", remedy)
    return list(dict.fromkeys(part for name in asked for part in parts[name.lower()]))


def _conditions(stored: StoredParticipant, criteria: RegionCriteria) -> Iterator[_Condition]:
    def values(name: str, read: Callable[[Hemi], np.ndarray | None]) -> dict[Hemi, np.ndarray]:
        found = {}
        for hemi in criteria.hemis:
            if (one := read(hemi)) is None:
                fault = f"it holds no {name} map of the {HEMI_NAMES[hemi]} hemisphere"
                remedy = "Choose other --maps, or the other hemisphere with --hemi."
                raise MissingInputError(stored.paths.folder, fault, remedy)
            found[hemi] = one
        return found

    def position(quantity: str) -> dict[Hemi, np.ndarray]:
        read = partial(read_position, stored, maps=criteria.maps, quantity=quantity)
        return values(f"{criteria.maps} {quantity}", read)

    if criteria.eccentricity_deg:
        inner, outer = criteria.eccentricity_deg
        yield _Condition(
            f"--eccentricity {inner:g} {outer:g}",
            "eccentricity",
            position("eccentricity"),
            lambda degrees: (degrees >= inner) & (degrees <= outer),
        )
    if criteria.angle_deg:
        start, end = criteria.angle_deg
        wedge = partial(within_wedge, start_deg=start, end_deg=end)
        yield _Condition(f"--angle {start:g} {end:g}", "angle", position("polarangle"), wedge)
    names = {name.lower(): name for name in map_names(stored)}
    for asked, least in criteria.thresholds.items():
        if (name := names.get(asked.lower())) is None:
            fault = f"{stored.paths.subject} has no map named {asked!r}"
            raise NoMatchError("--threshold", fault, suggestion(asked, names.values()))
        found = values(name, partial(stored.vertex_map, desc=name))
        yield _Condition(
            f"--threshold {name} {least:g}", name, found, partial(np.less_equal, least)
        )


def _emptied(condition: _Condition, values: np.ndarray, met: str) -> NoMatchError:
    fault = f"this condition empties the region: none of the {len(values):,} vertices of {met}"
    known = values[np.isfinite(values)]
    if not len(known):
        remedy = "Try --maps regularised or --maps predicted."
        return NoMatchError(condition.flag, f"{fault} has an estimate of it", remedy)
    remedy = f"Their {condition.quantity} runs from {known.min():.3g} to {known.max():.3g}."
    return NoMatchError(
        condition.flag, f"{fault} meets it", _ANGLES if condition.quantity == "angle" else remedy
    )
