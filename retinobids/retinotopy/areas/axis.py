"""Finding V1's horizontal meridian, the axis about which the other areas lie."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.surface.grid import extended, stencil_pixels

# At this scale the narrow bands of V2 and V3 cancel, and only whole hemifields keep a slope.
_HEMIFIELD_SCALE_MM = 3.5
_MERIDIAN_HALF_WIDTH_DEG = 15.0
_LEAST_SWEEP_DEG_PER_MM = 1.5
_LEAST_LENGTH_MM = 5.0
# A scotoma may lie on the meridian itself.
_BRIDGE_RADIUS_MM = 5.0
_CONFLUENCE_LENGTH_MM = 45.0


@dataclass(frozen=True, eq=False)
class Axis:
    """A candidate for V1's horizontal meridian.

    Attributes
    ----------
    core
        The pixels on it.
    side
        +1 on the side of V1's upper field and -1 on the other, divided beyond V1's tip by the
        foveal confluence.
    beyond_tip
        The pixels nearer to the confluence than to the meridian.
    heading
        The direction x + iy from the fovea to the periphery.
    """

    core: np.ndarray
    side: np.ndarray
    beyond_tip: np.ndarray
    heading: complex


def candidate_axes(evidence: Evidence, most: int = 3) -> list[Axis]:
    """Return the longest horizontal meridians that are crossed with V1's field sign."""
    grid = evidence.grid
    sweep = -evidence.sweep_deg_per_mm(_HEMIFIELD_SCALE_MM)
    elevation = grid.blur(np.clip(evidence.elevation_deg, -100, 100), 2.0, evidence.trust)
    pieces, count = ndimage.label(
        (np.abs(elevation) < _MERIDIAN_HALF_WIDTH_DEG)
        & (sweep > _LEAST_SWEEP_DEG_PER_MM)
        & grid.closed(grid.blur(evidence.trust, 1.5) > 0.4, _BRIDGE_RADIUS_MM)
        & ~evidence.confluence,
        np.ones((3, 3)),
    )
    # A strip's width is its range of angles over its slope, so this sums to its length.
    length_mm = np.bincount(pieces.ravel(), sweep.ravel(), count + 1)[1:]
    length_mm = length_mm * grid.pixel_area_mm2 / (2 * _MERIDIAN_HALF_WIDTH_DEG)
    least_mm = max(_LEAST_LENGTH_MM, length_mm.max(initial=0) / 4)
    longest = np.argsort(-length_mm)[:most]
    return [_axis(evidence, pieces == k + 1) for k in longest if length_mm[k] >= least_mm]


def _axis(evidence: Evidence, core: np.ndarray) -> Axis:
    place = evidence.grid.place_mm
    heading = np.exp(1j * np.angle(evidence.outwards[core].sum()))
    along = (place / heading).real
    tip, end = (pick(np.where(core, along, np.nan)) for pick in (np.nanargmin, np.nanargmax))
    from_tip = (place - place.flat[tip]) / -heading
    rim = ~ndimage.binary_erosion(np.abs(from_tip) < _CONFLUENCE_LENGTH_MM)
    goals = rim & (np.abs(np.angle(from_tip)) < np.pi / 3)

    # The confluence is a valley of eccentricity, or a gap where the fovea was not mapped.
    height = evidence.grid.blur(evidence.log_eccentricity, 2.0, evidence.trust)
    height = np.maximum(height - evidence.log_eccentricity_range[0], 0)
    cost = np.minimum(2 * evidence.grid.blur(evidence.trust, 2.0), 1) * height
    cost += 0.1 + 0.1 * evidence.grid.blur(evidence.trust, 6.0) + 0.03 * np.angle(from_tip) ** 2
    cost[core] = 0.01
    path = _cheapest_path(cost, int(end), goals)

    tangent = np.zeros(core.shape, complex)
    steps = ndimage.gaussian_filter1d(np.gradient(place.flat[path]), 4.0, mode="nearest")
    tangent.flat[path] = steps
    on_path = np.zeros(core.shape, bool)
    on_path.flat[path] = True
    # The path runs towards the fovea, and V1's upper field lies on its left.
    left = ((place - extended(place, on_path)) * extended(tangent, on_path).conj()).imag
    past = np.zeros(core.shape, bool)
    past.flat[path[np.flatnonzero(core.flat[path])[-1] + 1 :]] = True
    return Axis(core, np.where(left > 0, 1, -1), extended(past, on_path), complex(heading))


def _cheapest_path(cost: np.ndarray, start: int, goals: np.ndarray) -> np.ndarray:
    """Return the flat indices of the pixels from `start` to one of `goals`."""
    everywhere = np.ones(cost.shape, bool)
    graph = sparse.csr_array((cost.size, cost.size))
    for step in ((1, 0), (0, 1), (1, 1), (1, -1)):
        pairs = stencil_pixels(everywhere, [(0, 0), step])
        length = cost.flat[pairs].mean(axis=1) * np.hypot(*step)
        graph += sparse.csr_array((length, tuple(pairs.T)), shape=graph.shape)
    total, previous = csgraph.dijkstra(graph, False, start, return_predecessors=True)
    path = [int(np.argmin(np.where(goals.ravel(), total, np.inf)))]
    while path[-1] != start:
        path.append(previous[path[-1]])
    return np.array(path[::-1])
