"""Deciding whether the maps hold a V1 at all, and one that lies the right way round."""

import numpy as np

from retinobids.core.findings.areas import IPSILATERAL_MAPS, MIRRORED_MAPS, NO_AREAS
from retinobids.core.findings.finding import Finding
from retinobids.retinotopy.areas.axis import candidate_axes
from retinobids.retinotopy.areas.bands import Bands, nested_bands
from retinobids.retinotopy.areas.evidence import Evidence

_LEAST_V1_MM2, _LEAST_BAND_MM2 = 100.0, 50.0
# A steeper meridian is the seam of a wrapped angle, as when two wedges have the wrong start.
_STEEPEST_SWEEP_DEG_PER_MM = 25.0
_LEAST_V1_OVER_V2 = 0.35
_LEAST_ANGLE_SPAN_DEG = 40.0
_LEAST_LOG_ECCENTRICITY_SPAN = 0.3
# Of the slopes' directions within V1: 1 if they are all parallel, near 0 in noise.
_LEAST_ANGLE_ORDER, _LEAST_RING_ORDER = 0.7, 0.45
_LEAST_ECCENTRICITY_ORDER = 0.5
# Whole complexes reach 2,000 to 7,000; smoothed noise that passes the other tests, 600.
_CONVINCING_MERIT, _LEAST_EXPLAINED_SHARE = 1200.0, 0.25
# V1 runs forwards from the pole on the medial side, which is 0 on the flat map.
_GREATEST_HEADING_DEG = 100.0
_USUAL_V1_PLACE_MM, _V1_PLACE_SD_MM = 20 - 5j, 24.0
_UNUSUAL_OFFSET_MM = 32.0

_CHECK_RINGS = "Check the rings' `direction` in the protocol."


def recognise(evidence: Evidence, prior: np.ndarray | None) -> Bands | Finding:
    """Return the bands about V1, or the reason why no area can be named.

    Mirrored maps are dangerous: hV4 or V3A then has V1's field sign, and could be named V1. So the
    mirror image competes with the maps as they are, and the winner must lie as anatomy demands.
    """
    if _is_ipsilateral(evidence):
        return IPSILATERAL_MAPS.found(
            "Most of the responding cortex represents the visual field of its own side, so no "
            "areas are named."
        )
    upright, mirrored = (_credible_bands(each, prior) for each in (evidence, evidence.mirrored()))
    best = max(upright + mirrored, key=lambda bands: _merit(evidence, bands), default=None)
    # Where V1 is not covered, hV4 in a mirror wins, and that says nothing about the protocol.
    if best is None or (best in mirrored and _offset_mm(evidence, best) > _UNUSUAL_OFFSET_MM):
        return NO_AREAS.found("No region of the maps is laid out like V1, so no areas are named.")
    backwards = bool(abs(np.angle(best.axis.heading, deg=True)) > _GREATEST_HEADING_DEG)
    upside_down = (best in mirrored) != backwards
    if not (backwards or upside_down):
        return best
    faults = ["eccentricity falls from the pole forwards"] * backwards
    faults += ["the upper visual field lies dorsally"] * upside_down
    remedies = [_CHECK_RINGS] * backwards + [MIRRORED_MAPS.remedy] * upside_down
    return MIRRORED_MAPS.found(
        f"In what looks like V1, {' and '.join(faults)}, so no areas are named.",
        remedy=" ".join(remedies),
    )


def _credible_bands(evidence: Evidence, prior: np.ndarray | None) -> list[Bands]:
    found = (nested_bands(evidence, axis, prior) for axis in candidate_axes(evidence))
    responding_mm2 = _response(evidence).sum() * evidence.grid.pixel_area_mm2
    return [
        bands
        for bands in found
        if _holds_a_hemifield(evidence, bands)
        and (
            _offset_mm(evidence, bands) < _UNUSUAL_OFFSET_MM
            or bands.explained_mm2[:, 1:3].min() >= _LEAST_BAND_MM2
        )
        and _eccentricity_order(evidence, bands) >= _LEAST_ECCENTRICITY_ORDER
        # A fragment of the complex may be all that responds, but amid much else it is chance.
        and (
            _merit(evidence, bands) >= _CONVINCING_MERIT
            or bands.explained_mm2.sum() >= _LEAST_EXPLAINED_SHARE * responding_mm2
        )
    ]


def _response(evidence: Evidence) -> np.ndarray:
    return evidence.trust * np.minimum(evidence.weight, 1)


def _offset_mm(evidence: Evidence, bands: Bands) -> float:
    return abs(evidence.grid.place_mm[bands.axis.core].mean() - _USUAL_V1_PLACE_MM)


def _merit(evidence: Evidence, bands: Bands) -> float:
    """Return how much `bands` look like V1 to V3.

    Seen in a mirror, hV4, V3v, V2v and V1 pass perfectly for V1 and three bands beside it. The real
    V1 differs in having such bands on both sides, and in where it lies.
    """
    explained = np.maximum(bands.explained_mm2[:, :3], 0)
    likely_place = 0.1 + 0.9 * np.exp(-0.5 * (_offset_mm(evidence, bands) / _V1_PLACE_SD_MM) ** 2)
    return float(likely_place * (explained.sum() + 4 * explained[:, 1:].min(axis=0).sum()))


def _holds_a_hemifield(evidence: Evidence, bands: Bands) -> bool:
    """Return whether the innermost band is a large and orderly map, which noise never is."""
    own = (bands.band == 0) & (evidence.trust > 0.5)
    if own.sum() * evidence.grid.pixel_area_mm2 < _LEAST_V1_MM2:
        return False
    v1_mm2, v2_mm2 = bands.explained_mm2.sum(axis=0)[:2]
    if v1_mm2 < _LEAST_V1_OVER_V2 * v2_mm2:
        return False
    if np.median(-evidence.sweep_deg_per_mm(1.0)[bands.axis.core]) > _STEEPEST_SWEEP_DEG_PER_MM:
        return False
    for image, least_span, least_order in (
        (evidence.elevation_deg, _LEAST_ANGLE_SPAN_DEG, _LEAST_ANGLE_ORDER),
        (evidence.log_eccentricity, _LEAST_LOG_ECCENTRICITY_SPAN, _LEAST_RING_ORDER),
    ):
        slope = evidence.grid.slope(image, 2.5, evidence.trust)[own]
        order = np.abs(np.mean(slope / (np.abs(slope) + 1e-12)))
        if order < least_order or np.ptp(np.percentile(image[own], [5, 95])) < least_span:
            return False
    return True


def _eccentricity_order(evidence: Evidence, bands: Bands) -> float:
    """Return the share of the variance of eccentricity over V1 to V3 that one bowl explains.

    Heavily smoothed noise can imitate a V1, but not neighbours that carry on its eccentricity.
    """
    own = (bands.band < 3) & (evidence.trust > 0.5) & ~evidence.confluence
    own |= bands.axis.core
    values = evidence.grid.blur(evidence.log_eccentricity, 1.5, evidence.trust)[own]
    place = evidence.grid.place_mm[own]
    x, y = place.real, place.imag
    design = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])
    residual = values - design @ np.linalg.lstsq(design, values)[0]
    return float(1 - residual.var() / max(values.var(), 1e-12))


def _is_ipsilateral(evidence: Evidence) -> bool:
    weight = _response(evidence)
    if weight.sum() * evidence.grid.pixel_area_mm2 < 3 * _LEAST_V1_MM2:
        return False
    return bool(np.average(np.cos(np.radians(evidence.elevation_deg)), weights=weight) < -0.3)
