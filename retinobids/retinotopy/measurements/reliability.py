"""How well two independent measurements of one hemisphere agree."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from retinobids.core.areas import AREA_LABELS, BORDER_NAMES, Border, Delineation
from retinobids.core.cortex import Cortex
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.retinotopy.measurements.result import ReliabilityRow
from retinobids.retinotopy.measurements.statistics import finite_median

BORDER_STEP_MM = 0.1
MIN_SHARED_BORDER_MM = 3.0


@dataclass(frozen=True, eq=False)
class Repeat:
    """The maps of a half or a session, and the areas found in those maps alone."""

    field_map: VisualFieldMap
    delineation: Delineation | None = None


def compare_repeats(
    comparison: str, first: Repeat, second: Repeat, cortex: Cortex, final: Delineation
) -> tuple[ReliabilityRow, ...]:
    """Return a row for each area of the `final` labels, then one for each border.

    Errors are medians over the area's vertices that both repeats measured, as in Benson et al.
    (2014). Borders are compared as in Warnking et al. (2002), but by distance, not by eye.
    """
    angle = np.abs(wrap_deg(first.field_map.angle_deg - second.field_map.angle_deg))
    eccentricity = np.abs(first.field_map.eccentricity_deg - second.field_map.eccentricity_deg)
    pair = [repeat.delineation for repeat in (first, second) if repeat.delineation]
    vertex_mm2 = cortex.midthickness.vertex_areas
    rows = [
        ReliabilityRow(
            hemi=cortex.hemi,
            name=name,
            edited=final.edited,
            comparison=comparison,
            angle_deg=finite_median(angle, inside),
            eccentricity_deg=finite_median(eccentricity, inside),
            dice=dice(pair[0].labels == label, pair[1].labels == label, vertex_mm2)
            if len(pair) == 2 and name in AREA_LABELS
            else np.nan,
        )
        for name, label in final.visual_names.items()
        if (inside := final.all_labels == label).any()
    ]
    for name in BORDER_NAMES:
        lines = [border for found in pair for border in found.borders if border.name == name]
        if len(lines) == 2:
            rows.append(
                ReliabilityRow(
                    hemi=cortex.hemi,
                    name=name,
                    edited=final.edited,
                    comparison=comparison,
                    distance_mm=border_distance_mm(*lines),
                )
            )
    return tuple(rows)


def dice(first: np.ndarray, second: np.ndarray, vertex_mm2: np.ndarray) -> float:
    """Return the Dice overlap of two masks by surface area; NaN if both are empty."""
    total = vertex_mm2[first].sum() + vertex_mm2[second].sum()
    return float(2 * vertex_mm2[first & second].sum() / total) if total else np.nan


def border_distance_mm(first: Border, second: Border) -> float:
    """Return the mean distance from each line to the other, on the flat map.

    Where one line runs on past the end of the other it is left out, since a shorter border is not
    a displaced one. In space, the opposite bank of a sulcus would seem near.
    """
    lines = [_even_points(border.flat_mm) for border in (first, second)]
    distances = []
    for points, other in (lines, lines[::-1]):
        distance, nearest = KDTree(other).query(points)
        distances.append(distance[(nearest > 0) & (nearest < len(other) - 1)])
    if min(map(len, distances)) * BORDER_STEP_MM < MIN_SHARED_BORDER_MM:
        return np.nan
    return float(np.concatenate(distances).mean())


def _even_points(line_mm: np.ndarray) -> np.ndarray:
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(line_mm, axis=0), axis=1)))
    steps = np.linspace(0, along[-1], int(along[-1] / BORDER_STEP_MM) + 1)
    return np.column_stack([np.interp(steps, along, axis) for axis in line_mm.T])
