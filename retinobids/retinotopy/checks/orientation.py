"""Whether maps lie on the brain as retinotopy does. Nothing is corrected here, only reported.

Each hemisphere sees the opposite hemifield, ventral cortex sees the upper field, and eccentricity
grows forwards without a jump.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.maps import (
    ANGLE_OFFSET,
    ECCENTRICITY_SEAM,
    IPSILATERAL_RESPONSES,
    MIRRORED_ANGLES,
    REVERSED_ECCENTRICITY,
)
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.retinotopy.models.cortex import CortexModel, log_eccentricity
from retinobids.surface.registration.chart import CHARTS

MIN_AREA_MM2 = 300.0
# Fits to cortex that does not respond, or lies beyond the stimulus, point anywhere.
CENTRAL_DEG, NOISE_SHARE = 12.0, 0.1
# The offset's error in three measured maps. They favour the lower field, which turns each
# hemisphere's estimate twice as far, in opposite ways.
OFFSET_SD_DEG = 5.5
# A less certain offset must exceed this by twice its excess of error.
MAX_OFFSET_DEG = 20.0
MIN_CORRELATION = 0.15
# Correct maps, measured or simulated, stay under 0.1, and a ring that starts late gives over 0.6.
MAX_SEAM = 0.35
LEVELS = 180


@dataclass(frozen=True)
class Orientation:
    """How the maps lie; NaN for what cannot be told.

    Attributes
    ----------
    offset_deg
        How far anticlockwise of the opposite hemifield the angles are centred.
    offset_sd_deg
        Its error, which is larger with one hemisphere, or if the map runs through every angle.
    upper_is_ventral
        Correlation of elevation with the anatomy's prediction, once the offset is taken out.
    grows_forwards
        Correlation of eccentricity with that prediction.
    eccentricity_seam
        The length of the line where eccentricity jumps, over that of a line of one eccentricity.
    ipsilateral_share
        Of the responsive area, more than 10 degrees past the vertical meridian.
    """

    offset_deg: float = np.nan
    offset_sd_deg: float = np.nan
    upper_is_ventral: float = np.nan
    grows_forwards: float = np.nan
    eccentricity_seam: float = np.nan
    ipsilateral_share: float = np.nan


def measure_orientation(
    cortices: Mapping[Hemi, Cortex],
    maps: Mapping[Hemi, VisualFieldMap],
    model: CortexModel,
    *,
    wedges: int = 1,
) -> Orientation:
    """Measure the stronger responses where each cortex's sphere puts the model's central areas.

    Angles are known up to 360 / `wedges`.
    """
    parts, count = [], 0
    for hemi, field in maps.items():
        sphere = cortices[hemi].sphere
        if sphere is None:
            continue
        expected = model.inverse(CHARTS[hemi](sphere))
        known = (field.weight > 0) & (expected.eccentricity_deg < CENTRAL_DEG)
        if not known.any():
            continue
        weak, strong = np.percentile(field.weight[known], [25, 90])
        reliable = known & (field.weight >= max(weak, NOISE_SHARE * strong))
        mesh, kept = cortices[hemi].midthickness.submesh(reliable)
        # Turned so that both hemispheres should be centred on 0.
        angle = wrap_deg(field.angle_deg[kept] - (180 if hemi == "R" else 0))
        expected_angle = expected.elevation_deg[kept] * (1 if hemi == "L" else -1)
        columns = [angle, field.eccentricity_deg[kept], expected_angle]
        columns += [log_eccentricity(expected.eccentricity_deg[kept]), mesh.vertex_areas]
        columns += [expected.in_v1_to_v3[kept]]
        parts.append((np.column_stack(columns), mesh.edges + count))
        count += len(kept)
    if not count:
        return Orientation()
    values, edges = (np.vstack(part) for part in zip(*parts, strict=True))
    angle, eccentricity, expected_angle, expected_eccentricity, areas, early = values.T
    # The further areas have foveas of their own, and vary too much to be predicted.
    expected_angle[early == 0] = expected_eccentricity[early == 0] = np.nan
    if areas.sum() < MIN_AREA_MM2:
        return Orientation()

    measured: dict[str, float] = {}
    if np.isfinite(angle).any():
        sides = [angle[own] for its, own in parts if its[:, 4].sum() > areas.sum() / 5]
        offset, lines = _common_offset_deg(sides, wedges), _lines(np.vstack(sides), wedges)
        filled = lines.min() / max(lines.mean(), 1e-12)
        measured["offset_sd_deg"] = OFFSET_SD_DEG * (1 + 2 * filled) * 2 / len(sides)
        centred = wrap_deg(min(wedges, 2) * (angle - offset)) / min(wedges, 2)
        measured["offset_deg"] = offset
        measured["upper_is_ventral"] = _correlation(np.sin(np.radians(centred)), expected_angle)
        measured["ipsilateral_share"] = areas[np.abs(angle) > 100].sum() / areas.sum()
    edges = edges[np.isfinite((eccentricity + expected_eccentricity)[edges]).all(axis=1)]
    if len(edges):
        measured["grows_forwards"] = _correlation(_ranks(eccentricity), expected_eccentricity)
        measured["eccentricity_seam"] = _seam(eccentricity[edges])
    return Orientation(**{name: round(float(value), 3) for name, value in measured.items()})


def orientation_findings(found: Orientation, keys: Mapping[str, str]) -> list[Finding]:
    """Return what is amiss; `keys` says what to check for a mirror, offset and eccentricity."""
    findings, offset = [], found.offset_deg
    if found.upper_is_ventral < -MIN_CORRELATION:
        swapped = "Up and down are" if abs(offset) < 45 else "Left and right are"
        what = f"{swapped} exchanged" if abs(abs(offset) - 90) > 45 else "The axes are exchanged"
        message = (
            f"The polar angle map is mirrored. {what}, since each hemisphere should see the "
            "opposite hemifield and ventral cortex the upper field. A display seen in a mirror or "
            f"a reversed direction does this."
        )
        findings.append(MIRRORED_ANGLES.found(message, remedy=f"Check {keys['mirror']}."))
    elif abs(offset) > MAX_OFFSET_DEG + 2 * (found.offset_sd_deg - OFFSET_SD_DEG):
        message = (
            f"Polar angles are turned by about {offset:+.0f} degrees from the hemifield that each "
            f"hemisphere should see. This offset was not applied."
        )
        findings.append(ANGLE_OFFSET.found(message, remedy=f"Check {keys['offset']}."))
    elif found.ipsilateral_share > 0.02:
        message = (
            f"{found.ipsilateral_share:.0%} of the most responsive cortex prefers its own side of "
            "the visual field. These ipsilateral responses are kept in the maps."
        )
        findings.append(IPSILATERAL_RESPONSES.found(message))
    if found.grows_forwards < -MIN_CORRELATION:
        message = "Eccentricity falls from the occipital pole forwards, where it should grow."
        findings.append(
            REVERSED_ECCENTRICITY.found(message, remedy=f"Check {keys['eccentricity']}.")
        )
    elif found.eccentricity_seam > MAX_SEAM:
        message = (
            "Eccentricity jumps from its largest to its smallest value in the middle of the map."
        )
        findings.append(ECCENTRICITY_SEAM.found(message, remedy=f"Check {keys['eccentricity']}."))
    return findings


def _common_offset_deg(sides: Sequence[np.ndarray], wedges: int) -> float:
    """Return the lesser of two estimates from each hemisphere's (edges, 2) angles.

    Pooling the hemispheres errs if one reaches farther towards a meridian, and averaging their
    own offsets errs if one lacks a quadrant.
    """
    turns = np.exp(1j * np.radians([wedges * _offset_deg(side, wedges) for side in sides]))
    if abs(turns.mean()) < 0.5:
        # A wrong number of wedges turns both, in opposite ways. If one lies right, the other's map
        # only runs through every angle.
        least, *_, most = sorted(np.angle(turns, deg=True) / wedges, key=abs)
        return float(least if abs(least) <= MAX_OFFSET_DEG else most)
    averaged = float(np.angle(turns.sum(), deg=True) / wedges)
    return min(_offset_deg(np.vstack(sides), wedges), averaged, key=abs)


def _offset_deg(edge_angles_deg: np.ndarray, wedges: int) -> float:
    """Find the angles that the map never runs through: they should lie opposite 0.

    The map turns back at the vertical meridians, so lines of equal angle end there. Counting
    such lines, and not area, keeps the larger share of the lower field from biasing this.
    """
    if wedges > 2:
        return 0.0
    lines = _lines(edge_angles_deg, wedges)
    shortfall = np.maximum(lines.min() + 0.25 * np.ptp(lines) - lines, 0)
    opposite = shortfall @ np.exp(2j * np.pi * (np.arange(LEVELS) + 0.5) / LEVELS)
    return float(np.angle(-opposite, deg=True) / wedges)


def _lines(edge_angles_deg: np.ndarray, wedges: int) -> np.ndarray:
    """Return how much the map runs through each of `LEVELS` phases."""
    start, end = (wedges * edge_angles_deg[np.isfinite(edge_angles_deg).all(axis=1)]).T
    step = wrap_deg(end - start)
    start, step = start[np.abs(step) < 60], step[np.abs(step) < 60]
    level = ((start + step / 2) % 360 * LEVELS / 360).astype(int) % LEVELS
    return ndimage.gaussian_filter1d(np.bincount(level, np.abs(step), LEVELS), 3, mode="wrap")


def _correlation(values: np.ndarray, expected: np.ndarray) -> float:
    known = np.isfinite(values) & np.isfinite(expected)
    if not known.any():
        return np.nan
    first, second = (each[known] - each[known].mean() for each in (values, expected))
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return mean ranks, and NaN for NaN. `scipy.stats` would take half a second to import."""
    ordered = np.sort(values)
    ranks = (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / 2
    return np.where(np.isnan(values), np.nan, ranks)


def _seam(edge_eccentricities_deg: np.ndarray) -> float:
    low, high = np.sort(edge_eccentricities_deg, axis=1).T
    inner, middle, outer = np.percentile(low, [20, 50, 80])
    jumps = np.count_nonzero((low < inner) & (high > outer))
    crossings = np.count_nonzero((low <= middle) & (high > middle))
    return float(jumps / np.maximum(crossings - jumps, 1))
