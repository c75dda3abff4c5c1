"""The first, global estimate: V1, V2, V3 and the flanks as nested bands about V1's axis.

A local fit cannot tell V2 from the flank that has its field sign, and a threshold loses a weak
reversal. Ordered labels have an exact optimum, found by one minimum cut (Ishikawa, 2003).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from retinobids.retinotopy.areas.axis import Axis
from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.surface.grid import extended, stencil_pixels

# The bands are V1, V2, V3 and the flank (hV4 or V3A); the rest of the cortex comes last.
OUTSIDE = 4
FIELD_SIGNS = np.array([-1, 1, -1, 1, 0])
# The band of each area label.
BAND_OF_LABEL = np.array([OUTSIDE, 0, 1, 1, 2, 2, 3, 3])

_REACH_MM = 60.0
_CLEAR_SWEEP_DEG_PER_MM = 1.5
_TREND_SHARE = 0.6
# Costs are in mm squared of clearly signed cortex, per mm of border or per mm squared.
_BORDER_COST = 0.15
_BORDER_COST_OFF_REVERSAL = 0.6
_NARROW_BAND_COST = 1.0
_LABEL_COST = 0.01
_PRIOR_COST = 0.15
_LEAST_WIDTH_MM = 3.0
# Each band pays for cortex beyond each of these widths.
_USUAL_GREATEST_WIDTHS_MM = ((1, 14.0), (1, 20.0), (2, 12.0), (2, 18.0), (3, 24.0), (3, 30.0))
_WIDE_BAND_COST = 0.7
_INTEGER_SCALE, _FORBIDDEN = 1000, 1e4


@dataclass(frozen=True, eq=False)
class Bands:
    """`band` is an image from 0 for V1 to `OUTSIDE`; `explained_mm2` the evidence in its favour."""

    axis: Axis
    band: np.ndarray
    explained_mm2: float


def sign_evidence(evidence: Evidence) -> np.ndarray:
    """Return (bands + 1, x, y) how well the field sign suits each band, from -1 to 1.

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
    trust, count = evidence.trust[domain], int(domain.sum())

    gain = sign_evidence(evidence)[:, domain]
    off_reversal = np.minimum(gain[0] ** 2, gain[1] ** 2)
    # V1 is split by the axis; V2 and V3 each hold the quadrant of their own side.
    wrong_quadrant = np.clip((-axis.side * evidence.elevation_deg - 20) / 20, 0, 2)
    gain[:3] -= wrong_quadrant[domain]
    gain[:OUTSIDE] -= 2 * (np.abs(evidence.elevation_deg[domain]) > 135)
    gain *= trust * grid.pixel_area_mm2
    cost = -gain
    cost[:OUTSIDE] += _LABEL_COST * grid.pixel_area_mm2
    if prior is not None:
        apart = np.minimum(np.abs(np.arange(OUTSIDE + 1)[:, None] - prior[domain]), 2)
        cost += _PRIOR_COST * apart * trust * grid.pixel_area_mm2
    cost[1:, axis.core[domain]] = _FORBIDDEN

    # A link (i, j, c) costs c if node i is true and node j false. Node (k, p): pixel p is
    # beyond band k.
    node = np.arange(OUTSIDE * count).reshape(OUTSIDE, count)
    links = [(node[1:], node[:-1], np.array(_FORBIDDEN))]
    border = _BORDER_COST * (0.3 + trust) + _BORDER_COST_OFF_REVERSAL * trust * off_reversal
    for step in ((1, 0), (0, 1), (1, 1), (1, -1)):
        one, other = stencil_pixels(domain, [(0, 0), step]).T
        length = (border[one] + border[other]) / 2 * grid.spacing_mm * np.pi / 8 / np.hypot(*step)
        links += [(node[:, one], node[:, other], length), (node[:, other], node[:, one], length)]
    # Going away from the axis, the band never falls, and none is skipped where there is signal.
    outer, inner = _towards(axis.core, domain, 1.0)
    links.append((node[:, inner], node[:, outer], np.array(_FORBIDDEN)))
    outer, inner = _towards(axis.core, domain, _LEAST_WIDTH_MM / grid.spacing_mm)
    narrow = _NARROW_BAND_COST * trust[outer] * trust[inner]
    links.append((node[1:3, outer], node[:2, inner], narrow))
    for inner_band, width_mm in _USUAL_GREATEST_WIDTHS_MM:
        outer, inner = _towards(axis.core, domain, width_mm / grid.spacing_mm)
        wide = _WIDE_BAND_COST * trust[outer] * grid.pixel_area_mm2
        links.append((node[inner_band - 1, inner], node[inner_band, outer], wide))

    band = np.full(grid.shape, OUTSIDE)
    beyond, total = _minimum_cut(np.diff(cost, axis=0).ravel(), links)
    band[domain] = beyond[node].sum(axis=0)
    return Bands(axis, band, -float(total + cost[0].sum()))


def _towards(core: np.ndarray, domain: np.ndarray, pixels: float) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of pixels of `domain`, the second so many `pixels` nearer to `core`."""
    x, y = np.indices(core.shape)
    place = x + 1j * y
    gap = (extended(place, core) - place)[domain]
    target = np.round(place[domain] + gap * pixels / np.maximum(np.abs(gap), pixels))
    number = np.full(core.shape, -1)
    number[domain] = np.arange(domain.sum())
    inner = number[target.real.astype(int), target.imag.astype(int)]
    outer = np.flatnonzero((inner >= 0) & (gap != 0))
    return outer, inner[outer]


def _minimum_cut(
    cost_of_true: np.ndarray, links: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, float]:
    """Return the truth values of least total cost, and that cost."""
    nodes = np.arange(len(cost_of_true))
    source, sink = np.array(len(nodes)), np.array(len(nodes) + 1)
    links = [*links, (source, nodes, -cost_of_true), (nodes, sink, cost_of_true)]
    start, end, cost = np.hstack(
        [np.reshape(np.broadcast_arrays(*link), (3, -1)) for link in links]
    )
    capacity = np.round(np.clip(cost, 0, _FORBIDDEN) * _INTEGER_SCALE).astype(np.int32)
    ends = (start.astype(np.int32), end.astype(np.int32))
    graph = sparse.csr_array((capacity, ends), shape=(len(nodes) + 2,) * 2)
    greatest = csgraph.maximum_flow(graph, int(source), int(sink))
    spare = graph - greatest.flow
    truth = np.zeros(len(nodes) + 2, bool)
    truth[csgraph.breadth_first_order(spare > 0, int(source), return_predecessors=False)] = True
    return truth[:-2], greatest.flow_value / _INTEGER_SCALE + np.minimum(cost_of_true, 0).sum()
