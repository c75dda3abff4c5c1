"""The first, global estimate: V1, V2, V3 and the flanks as nested bands about V1's axis.

A local fit cannot tell V2 from the flank that has its field sign, and a threshold loses a weak
reversal. Ordered labels have an exact optimum, found by one minimum cut (Ishikawa, 2003).
"""

from dataclasses import dataclass

import numpy as np

from retinobids.retinotopy.areas.axis import Axis
from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.surface.grid import extended, stencil_pixels
from retinobids.surface.minimum_cut import Links, minimum_cut

# The bands are V1, V2, V3 and the flank (hV4 or V3A); the rest of the cortex comes last. It may
# begin with further maps, such as VO1, which have V3's field sign and must not be taken for it.
OUTSIDE = 4
FIELD_SIGNS = np.array([-1, 1, -1, 1, -1])
# The band of each area label.
BAND_OF_LABEL = np.array([OUTSIDE, 0, 1, 1, 2, 2, 3, 3])

_REACH_MM = 60.0
_CLEAR_SWEEP_DEG_PER_MM = 1.5
_TREND_SHARE = 0.6
# Costs are in mm squared of clearly signed cortex, per mm of border or per mm squared.
_BORDER_COST = 0.15
_BORDER_COST_OFF_REVERSAL = 0.6
_NARROW_BAND_COST = 1.0
_FURTHER_MAPS_SHARE = 0.6
_LABEL_COST = 0.01
_PRIOR_COST = 0.15
_LEAST_WIDTH_MM = 3.0
# Each band pays for cortex beyond each of these widths.
_USUAL_GREATEST_WIDTHS_MM = ((1, 14.0), (1, 20.0), (2, 12.0), (2, 18.0), (3, 24.0), (3, 30.0))
_WIDE_BAND_COST = 0.7
_USUAL_V1_REACH_MM = 12.0
_FORBIDDEN = 1e4


@dataclass(frozen=True, eq=False)
class Bands:
    """The best bands about one axis.

    Attributes
    ----------
    band
        An image, from 0 for V1 to `OUTSIDE`.
    explained_mm2
        (2, 4) the clearly signed cortex that suits each dorsal and each ventral band, less that
        which does not.
    """

    axis: Axis
    band: np.ndarray
    explained_mm2: np.ndarray


def sign_evidence(evidence: Evidence) -> np.ndarray:
    """Return (5, x, y) how well the field sign suits each band, from -1 to 1.

    Blur can flatten the reversals about V3 into a pause in one long ramp. Taking off part of the
    wider trend lets that pause count for V3.
    """
    sweep = evidence.sweep_deg_per_mm(1.5)
    detail = sweep - _TREND_SHARE * evidence.sweep_deg_per_mm(4.0)
    sweeps = np.array([sweep, detail, detail, sweep, sweep])
    return FIELD_SIGNS[:, None, None] * np.tanh(sweeps / _CLEAR_SWEEP_DEG_PER_MM)


def nested_bands(evidence: Evidence, axis: Axis, prior: np.ndarray | None = None) -> Bands:
    """Return the bands that best explain the field sign and the quadrants about `axis`.

    `prior` is an image of expected bands, which tips the balance where there is signal.
    """
    grid = evidence.grid
    domain = grid.distance_mm(axis.core) < _REACH_MM
    domain &= grid.distance_mm(grid.closed(evidence.trust > 0.3, 15.0) | axis.core) < 3.0
    suited = sign_evidence(evidence)[:, domain]
    cost = _band_costs(evidence, axis, domain, suited, prior)
    # Node (k, p) is true if pixel p lies beyond band k.
    node = np.arange(cost[1:].size).reshape(cost[1:].shape)
    links = [(node[1:], node[:-1], np.array(_FORBIDDEN))]
    links += _border_links(evidence, domain, node, np.minimum(suited[0] ** 2, suited[1] ** 2))
    links += _order_links(evidence, axis, domain, node)
    chosen = minimum_cut(np.diff(cost, axis=0).ravel(), links)[node].sum(axis=0)

    band = np.full(grid.shape, OUTSIDE)
    band[domain] = np.minimum(chosen, OUTSIDE)
    explained = np.zeros((2, len(cost)))
    np.add.at(explained, ((axis.side[domain] > 0) * 1, chosen), -np.choose(chosen, cost))
    return Bands(axis, band, explained[:, :OUTSIDE])


def _band_costs(
    evidence: Evidence, axis: Axis, domain: np.ndarray, suited: np.ndarray, prior: np.ndarray | None
) -> np.ndarray:
    """Return (6, k) the cost of each band at each pixel; the last is for no map at all."""
    misfit = np.vstack([-suited, np.zeros(suited.shape[1])])
    misfit[OUTSIDE] *= _FURTHER_MAPS_SHARE
    elevation = evidence.elevation_deg[domain]
    # V1 is split by the axis; V2 and V3 each hold the quadrant of their own side.
    misfit[:3] += np.clip((-axis.side[domain] * elevation - 20) / 20, 0, 2)
    # Across a gap in the data, V1 could otherwise reach out for a piece of V3.
    from_axis_mm = evidence.grid.distance_mm(axis.core)[domain]
    misfit[0] += np.clip((from_axis_mm - _USUAL_V1_REACH_MM) / 20, 0, 1.2)
    misfit[:-1] += 2 * (np.abs(elevation) > 135)
    if prior is not None:
        band = np.minimum(np.arange(len(misfit)), OUTSIDE)[:, None]
        misfit += _PRIOR_COST * np.minimum(np.abs(band - prior[domain]), 2)
    cost = misfit * evidence.trust[domain]
    cost[:-1] += _LABEL_COST
    cost *= evidence.grid.pixel_area_mm2
    cost[1:, axis.core[domain]] = _FORBIDDEN
    return cost


def _border_links(
    evidence: Evidence, domain: np.ndarray, node: np.ndarray, off_reversal: np.ndarray
) -> list[Links]:
    """Charge each border by its length, and more where the angle does not turn."""
    trust, links = evidence.trust[domain], []
    per_mm = _BORDER_COST * (0.3 + trust) + _BORDER_COST_OFF_REVERSAL * trust * off_reversal
    for step in ((1, 0), (0, 1), (1, 1), (1, -1)):
        one, other = stencil_pixels(domain, [(0, 0), step]).T
        # By Cauchy and Crofton's formula, these sum to the length in any direction.
        length_mm = evidence.grid.spacing_mm * np.pi / 8 / np.hypot(*step)
        cost = (per_mm[one] + per_mm[other]) / 2 * length_mm
        links += [(node[:, one], node[:, other], cost), (node[:, other], node[:, one], cost)]
    return links


def _order_links(
    evidence: Evidence, axis: Axis, domain: np.ndarray, node: np.ndarray
) -> list[Links]:
    """Forbid the band to fall going away from the axis, and charge for unusual widths."""
    grid, trust = evidence.grid, evidence.trust[domain]
    outer, inner = _towards(axis.core, domain, 1.0)
    links = [(node[:, inner], node[:, outer], np.array(_FORBIDDEN))]
    outer, inner = _towards(axis.core, domain, _LEAST_WIDTH_MM / grid.spacing_mm)
    # In the confluence V2 and V3 may be too narrow to show, but the flank may not be skipped.
    resolved = trust * np.where(evidence.confluence[domain], np.c_[[0.1, 0.1, 1.0]], 1)
    narrow = _NARROW_BAND_COST * resolved[:, outer] * trust[inner] * grid.pixel_area_mm2
    links.append((node[1:4, outer], node[:3, inner], narrow))
    for band, width_mm in _USUAL_GREATEST_WIDTHS_MM:
        outer, inner = _towards(axis.core, domain, width_mm / grid.spacing_mm)
        wide = _WIDE_BAND_COST * trust[outer] * grid.pixel_area_mm2
        links.append((node[band - 1, inner], node[band, outer], wide))
    return links


def _towards(core: np.ndarray, domain: np.ndarray, pixels: float) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of pixels of `domain`, the second so many `pixels` nearer to `core`."""
    x, y = np.indices(core.shape)
    place = np.asarray(x + 1j * y)
    gap = (extended(place, core) - place)[domain]
    target = np.round(place[domain] + gap * pixels / np.maximum(np.abs(gap), pixels))
    number = np.full(core.shape, -1)
    number[domain] = np.arange(domain.sum())
    inner = number[target.real.astype(int), target.imag.astype(int)]
    outer = np.flatnonzero((inner >= 0) & (gap != 0))
    return outer, inner[outer]
