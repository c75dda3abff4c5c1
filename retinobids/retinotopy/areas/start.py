"""From nested bands to a first smooth placement of the model."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from retinobids.retinotopy.areas.bands import OUTSIDE, Bands
from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.retinotopy.areas.profile import KNOT_BANDS, MERIDIANS_DEG, MIDDLE_KNOT
from retinobids.surface.linear import factorise_banded
from retinobids.surface.plate import ThinPlate

_USUAL_WIDTHS_MM = np.array([6.0, 15, 8, 10, 14, 14, 10, 8, 15, 6])
_WIDTH_LIMITS_MM = (3.0, 35.0)
_MARGIN_MM = 5.0
# The model is carried across a scotoma up to this wide.
WIDEST_GAP_MM = 24.0
# V1's own tip is slit too: its two vertical meridians meet there, and blur to a horizontal one.
_TIP_MM = 4.0
_START_STIFFNESS = 3.0


@dataclass(frozen=True, eq=False)
class Start:
    """Arrays run over the pixels of `plate`.

    Attributes
    ----------
    across_mm, knots_mm, turns_deg
        The place of each pixel in the model, and the knots and (11,) turns of its profile.
    trust
        The evidence's trust, lowered along the foveal confluence and the stimulus's rim.
    inside
        Whether a pixel is in one of the bands.
    """

    plate: ThinPlate
    across_mm: np.ndarray
    knots_mm: np.ndarray
    turns_deg: np.ndarray
    trust: np.ndarray
    inside: np.ndarray


def starting_placement(evidence: Evidence, bands: Bands) -> Start:
    """Place each pixel within its band by its angle, and pin the bands' borders to the knots."""
    plate = _plate(evidence, bands)
    trust = (evidence.trust * _credit(evidence, bands))[plate.domain]
    band, side = bands.band[plate.domain], bands.axis.side[plate.domain]
    inside, knots = band < OUTSIDE, knots_from_widths(_USUAL_WIDTHS_MM)

    elevation = evidence.grid.blur(evidence.elevation_deg, 1.0, evidence.trust)[plate.domain]
    inner_knot = MIDDLE_KNOT + side * band
    turns = _measured_turns(elevation[trust > 0.4], (inner_knot + side / 2)[trust > 0.4])
    swing = turns[inner_knot + side] - turns[inner_knot]
    share = (elevation - turns[inner_knot]) / np.where(np.abs(swing) < 1, 1, swing)
    share = np.clip(share, np.where(band == 0, -0.5, 0), 1)
    target_mm, weight = np.interp(side * (band + share), KNOT_BANDS, knots), 0.3 * trust * inside

    pin_weight = trust * _meridional(evidence, bands)[plate.domain]
    for neighbour, towards in ((ndimage.grey_dilation, 1), (ndimage.grey_erosion, -1)):
        pinned = neighbour(bands.band, 3)[plate.domain] == band + towards
        border_mm = knots[inner_knot + side * (towards > 0)]
        pin_mm = border_mm - side * towards * evidence.grid.spacing_mm / 2
        target_mm, weight = np.where(pinned, [pin_mm, pin_weight], [target_mm, weight])

    weight = weight * evidence.grid.pixel_area_mm2 + 1e-6
    solve = factorise_banded(_START_STIFFNESS * plate.bending + sparse.diags_array(weight))
    across_mm = solve(weight * target_mm)
    for _ in range(2):
        rescaled = rescaled_knots(plate, across_mm, knots, trust * inside)
        target_mm, knots = restretch(target_mm, knots, rescaled), rescaled
        across_mm = solve(weight * target_mm)
    return Start(plate, across_mm, knots, turns, trust, inside)


def _plate(evidence: Evidence, bands: Bands) -> ThinPlate:
    """Return the plate on the responding part of the bands, slit along the foveal confluence."""
    grid, axis = evidence.grid, bands.axis
    covered = (
        grid.closed((bands.band < OUTSIDE) & (evidence.trust > 0.3), WIDEST_GAP_MM / 2) | axis.core
    )
    pieces, _ = ndimage.label(grid.distance_mm(ndimage.binary_fill_holes(covered)) < _MARGIN_MM)
    slit = grid.distance_mm(axis.beyond_tip) < _TIP_MM
    return ThinPlate.over(pieces == pieces[axis.core][0], grid.spacing_mm, axis.side * slit)


def _credit(evidence: Evidence, bands: Bands) -> np.ndarray:
    """Return an image that is low where the bands do not describe the measured angle."""
    grid, bank = evidence.grid, bands.axis.side * bands.axis.beyond_tip
    # Blur mixes the upper and the lower field across the confluence.
    from_slit_mm = np.maximum(grid.distance_mm(bank > 0), grid.distance_mm(bank < 0))
    # Nested bands have to close where the stimulus ends, although the areas run on.
    low, high = evidence.log_eccentricity_range
    at_rim = grid.blur(evidence.log_eccentricity, 2.0, evidence.trust) > high - (high - low) / 4
    normal = grid.slope(bands.band, 3.0, np.ones(grid.shape))
    outwards = grid.slope(evidence.log_eccentricity, 8.0, evidence.trust)
    closing = (np.abs(np.angle(normal * outwards.conj())) < np.pi / 4) & (np.abs(normal) > 0.05)
    return np.clip((from_slit_mm - 1) / 3, 0.05, 1) * np.where(at_rim & closing, 0.1, 1)


def _meridional(evidence: Evidence, bands: Bands) -> np.ndarray:
    """Return how surely a border of the bands is a meridian: it runs outwards, through signal."""
    normal = evidence.grid.slope(bands.band, 1.5, np.ones(evidence.grid.shape))
    alignment = (normal / (np.abs(normal) + 1e-9) * evidence.outwards.conj()).imag ** 2
    signal = ndimage.minimum_filter(evidence.trust, 3)
    return np.maximum(alignment, 0.5 * evidence.confluence) * signal


def knots_from_widths(widths_mm: np.ndarray) -> np.ndarray:
    """Return the knots that bound stretches of `widths_mm`, with the middle one at 0."""
    knots = np.r_[0, np.cumsum(widths_mm)]
    return knots - knots[MIDDLE_KNOT]


def rescaled_knots(
    plate: ThinPlate, across_mm: np.ndarray, knots_mm: np.ndarray, trust: np.ndarray
) -> np.ndarray:
    """Return knots as far apart as the bands are wide, so that a smooth placement fits them."""
    slope = plate.at_pixels(np.abs(plate.gradient @ across_mm))
    stretch = np.searchsorted(knots_mm, across_mm) - 1
    widths = np.diff(knots_mm)
    for k in range(1, len(widths) - 1):
        within = (stretch == k) & (trust > 0.4)
        if within.sum() > 10:
            widths[k] /= np.clip(np.median(slope[within]), 0.5, 2)
    return knots_from_widths(np.clip(widths, *_WIDTH_LIMITS_MM))


def restretch(across_mm: np.ndarray, old_mm: np.ndarray, new_mm: np.ndarray) -> np.ndarray:
    """Return the same places in a model whose knots have moved."""
    return across_mm + np.interp(across_mm, old_mm, new_mm - old_mm)


def _measured_turns(elevation_deg: np.ndarray, stretch_middle: np.ndarray) -> np.ndarray:
    """Return the extreme elevation of the stretches on both sides of each knot."""
    turns = MERIDIANS_DEG.copy()
    for knot in (1, 2, 3, 4, 6, 7, 8, 9):
        inwards = np.sign(MIDDLE_KNOT - knot)
        peak = MERIDIANS_DEG[knot] > MERIDIANS_DEG[knot + inwards]
        ends = [
            np.percentile(values, 92 if peak else 8)
            for half in ((inwards,) if knot in (1, 9) else (-1, 1))
            if len(values := elevation_deg[stretch_middle == knot + half / 2]) > 10
        ]
        if ends:
            turns[knot] = np.mean(ends)
    turns[[0, -1]] = turns[[1, -2]]
    return turns
