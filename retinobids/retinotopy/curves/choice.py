"""Which units' series are kept, and which of them stands for each vertex."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import cKDTree

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.series import Units, VertexUnits
from retinobids.retinotopy.estimate import HemisphereMaps

# Series times samples. At most two bytes each, they add under 4 MB to a report.
MOST_VALUES = 1_500_000
# Series are kept this far around the maps too, so that the reason for a hole can be seen.
MARGIN_MM = 3.0
FIRST_CELL_MM, CELL_GROWTH = 1.0, 1.08


@dataclass(frozen=True, eq=False)
class Choice:
    """The kept `units`; `rows` and `distances_mm` are as in `FittedSeries`."""

    units: np.ndarray
    rows: Mapping[Hemi, np.ndarray]
    distances_mm: Mapping[Hemi, np.ndarray]


def choose_units(
    units: Units,
    cortices: Mapping[Hemi, Cortex],
    maps: Mapping[Hemi, HemisphereMaps],
    samples: int,
) -> Choice | None:
    """Return each mapped vertex's own unit if all fit in, and otherwise an even spread of them.

    The choice ignores how well units are fitted. None if nothing was mapped.
    """
    graphs, own = {}, {}
    for hemi, cortex in cortices.items():
        graphs[hemi] = _edge_lengths(cortex.midthickness)
        mapped = np.flatnonzero(maps[hemi].visual_field.weight > 0)
        near = np.isfinite(_nearest(graphs[hemi], mapped, MARGIN_MM)[0])
        own[hemi] = _own_units(units, cortex, near)
    all_own = np.concatenate(list(own.values()))
    wanted, first = np.unique(all_own, return_index=True)
    if wanted[-1] < 0:
        return None
    points_mm = np.vstack([cortex.midthickness.vertices for cortex in cortices.values()])
    spread = _spread(points_mm[first[wanted >= 0]], max(MOST_VALUES // samples, 8))
    kept = wanted[wanted >= 0][spread]

    rows, distances_mm = {}, {}
    for hemi, unit in own.items():
        distance_mm, source = _nearest(graphs[hemi], np.flatnonzero(np.isin(unit, kept)))
        served = (unit >= 0) & (source >= 0)
        row = np.searchsorted(kept, unit[np.maximum(source, 0)])
        rows[hemi] = np.where(served, row, -1).astype(np.int32)
        distances_mm[hemi] = np.where(served, distance_mm, np.nan).astype(np.float16)
    return Choice(kept, rows, distances_mm)


def _own_units(units: Units, cortex: Cortex, near: np.ndarray) -> np.ndarray:
    """Return the unit in which each `near` vertex lies, and otherwise -1."""
    if isinstance(units, VertexUnits):
        return np.where(near, units.unit_of_vertex[cortex.hemi], -1)
    half_diagonal_mm = np.linalg.norm(units.affine[:3, :3]) / 2
    gap_mm, unit = cKDTree(units.positions_mm).query(cortex.midthickness.vertices[near])
    own = np.full(len(near), -1)
    own[near] = np.where(gap_mm <= half_diagonal_mm, unit, -1)
    return own


def _spread(points_mm: np.ndarray, most: int) -> np.ndarray:
    """Return the rising indices of at most `most` points, one from each cell of a grid."""
    chosen, cell_mm = np.arange(len(points_mm)), FIRST_CELL_MM
    while len(chosen) > most:
        cells = ((points_mm - points_mm.min(axis=0)) // cell_mm).astype(int)
        numbers = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
        chosen, cell_mm = np.unique(numbers, return_index=True)[1], cell_mm * CELL_GROWTH
    return np.sort(chosen)


def _edge_lengths(mesh: Mesh) -> sparse.csr_array:
    start, end = mesh.adjacency.nonzero()
    lengths_mm = np.linalg.norm(mesh.vertices[start] - mesh.vertices[end], axis=1) + 1e-6
    return sparse.csr_array((lengths_mm, (start, end)), shape=mesh.adjacency.shape)


def _nearest(
    graph: sparse.csr_array, sources: np.ndarray, limit_mm: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's distance to the nearest source, and that source or a negative number."""
    if not sources.size:
        return np.full(graph.shape[0], np.inf), np.full(graph.shape[0], -1)
    distance_mm, _, source = csgraph.dijkstra(
        graph, indices=sources, min_only=True, return_predecessors=True, limit=limit_mm
    )
    return distance_mm, source
