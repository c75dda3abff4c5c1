"""Distances along a surface."""

import heapq

import numpy as np
from scipy import sparse

from retinobids.core.compiled import compiled
from retinobids.core.mesh import Mesh


def distance_graph(mesh: Mesh) -> sparse.csr_array:
    """Return the symmetric (n, n) lengths of edges, and of shortcuts across pairs of triangles.

    Paths along edges alone zigzag and are too long by a tenth; the shortcuts bring that to 3%.
    The graph also suits `scipy.sparse.csgraph.dijkstra`.
    """
    points, count = mesh.vertices, mesh.vertex_count
    start, end, apex = (mesh.faces[:, np.roll([0, 1, 2], -k)].ravel() for k in range(3))
    low, high = np.minimum(start, end), np.maximum(start, end)
    keys = low.astype(np.int64) * count + high
    order = np.argsort(keys)
    twin = keys[order[1:]] == keys[order[:-1]]
    edges = order[np.r_[True, ~twin]] if len(order) else order
    one, other = order[:-1][twin], order[1:][twin]

    # Unfold both triangles about their common edge, which becomes the x axis.
    origin = points[low[one]]
    axis = points[high[one]] - origin
    length = np.maximum(np.linalg.norm(axis, axis=1), 1e-12)
    x1, y1 = _along_and_across(points[apex[one]] - origin, axis / length[:, None])
    x2, y2 = _along_and_across(points[apex[other]] - origin, axis / length[:, None])
    crossing = x1 + (x2 - x1) * y1 / np.maximum(y1 + y2, 1e-12)
    inside = (crossing > 0) & (crossing < length)

    first = np.r_[low[edges], np.minimum(apex[one], apex[other])[inside]]
    second = np.r_[high[edges], np.maximum(apex[one], apex[other])[inside]]
    edge_lengths = np.linalg.norm(points[low[edges]] - points[high[edges]], axis=1)
    lengths = np.r_[edge_lengths, np.hypot(x2 - x1, y1 + y2)[inside]]
    # Around a vertex with three or four faces, a shortcut repeats an edge or another shortcut.
    _, once = np.unique(first.astype(np.int64) * count + second, return_index=True)
    entries = (np.maximum(lengths[once], 1e-9), (first[once], second[once]))
    upper = sparse.csr_array(entries, shape=(count, count))
    return (upper + upper.T).tocsr()


def geodesic_neighbours(
    graph: sparse.csr_array, sources: np.ndarray, radius_mm: float
) -> sparse.csr_array:
    """Return (sources, n) distances to the vertices within reach; a source's own 0 is stored."""
    targets = np.full(len(sources), -1)
    starts, vertices, distances = _search(*_arrays(graph, sources), targets, float(radius_mm))
    return sparse.csr_array((distances, vertices, starts), shape=(len(sources), graph.shape[0]))


def pair_distances(
    graph: sparse.csr_array, sources: np.ndarray, targets: np.ndarray, limit_mm: float = np.inf
) -> np.ndarray:
    """Return the distance from each source to its target; infinite beyond `limit_mm`."""
    ends = np.ascontiguousarray(targets, np.int64)
    starts, _, distances = _search(*_arrays(graph, sources), ends, float(limit_mm))
    result = np.full(len(ends), np.inf)
    result[np.diff(starts) > 0] = distances
    return result


def spread_vertices(graph: sparse.csr_array, spacing_mm: float) -> np.ndarray:
    """Return vertices that lie `spacing_mm` or more apart and leave none farther than that."""
    covered = np.zeros(graph.shape[0], bool)
    order = np.arange(len(covered))
    return np.flatnonzero(_cover(*_arrays(graph, order), covered, float(spacing_mm)))


def _along_and_across(offsets: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    along = np.einsum("ij,ij->i", offsets, axis)
    return along, np.sqrt(np.maximum(np.einsum("ij,ij->i", offsets, offsets) - along**2, 0))


def _arrays(
    graph: sparse.csr_array, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the loops' arguments in fixed types, so that they are compiled once."""
    indices = (graph.indptr, graph.indices, sources)
    starts, ends, chosen = (np.ascontiguousarray(part, np.int64) for part in indices)
    return starts, ends, np.ascontiguousarray(graph.data, np.float64), chosen


@compiled
def _reach(
    starts: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    source: int,
    target: int | np.int64,
    radius: float,
    best: np.ndarray,
    seen: np.ndarray,
) -> int:
    """Run Dijkstra's search, and return how many vertices it put in `seen` and `best`.

    SciPy's own clears an array as long as the mesh for each source, which is too slow here.
    """
    heap = [(0.0, source)]
    best[source], seen[0], count = 0.0, source, 1
    while heap:
        distance, vertex = heapq.heappop(heap)
        if vertex == target:
            break
        if distance > best[vertex]:
            continue
        for edge in range(starts[vertex], starts[vertex + 1]):
            neighbour, further = ends[edge], distance + lengths[edge]
            if further <= radius and further < best[neighbour]:
                if best[neighbour] == np.inf:
                    seen[count] = neighbour
                    count += 1
                best[neighbour] = further
                heapq.heappush(heap, (further, neighbour))
    return count


@compiled
def _search(
    starts: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    radius: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sparse rows of all that each source reaches, or of its target if that is not -1."""
    best, seen = np.full(len(starts) - 1, np.inf), np.empty(len(starts) - 1, np.int64)
    rows = np.zeros(len(sources) + 1, np.int64)
    vertices, distances = np.empty(len(best), np.int64), np.empty(len(best))
    used = 0
    for row in range(len(sources)):
        count = _reach(starts, ends, lengths, sources[row], targets[row], radius, best, seen)
        if used + count > len(vertices):
            vertices = np.concatenate((vertices, vertices))
            distances = np.concatenate((distances, distances))
        for vertex in seen[:count]:
            if targets[row] < 0 or targets[row] == vertex:
                vertices[used], distances[used] = vertex, best[vertex]
                used += 1
            best[vertex] = np.inf
        rows[row + 1] = used
    return rows, vertices[:used].copy(), distances[:used].copy()


@compiled
def _cover(
    starts: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    order: np.ndarray,
    covered: np.ndarray,
    radius: float,
) -> np.ndarray:
    best, seen = np.full(len(covered), np.inf), np.empty(len(covered), np.int64)
    chosen = covered.copy()
    for source in order:
        if not covered[source]:
            chosen[source] = True
            count = _reach(starts, ends, lengths, source, np.int64(-1), radius, best, seen)
            for vertex in seen[:count]:
                covered[vertex], best[vertex] = True, np.inf
    return chosen
