"""A hemisphere small enough for a web page: the patch in full, and the rest coarsely."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from retinobids.core.mesh import Mesh
from retinobids.surface.patch import neighbour_mean

# With these counts two hemispheres with ten maps each take about 6 MB.
MAX_PATCH_VERTICES = 45_000
MAX_OTHER_VERTICES = 8_000
INFLATION_ROUNDS = 90
INFLATION_STEP_MM2 = 1.2
MOMENTUM = 0.9


@dataclass(frozen=True, eq=False)
class LightMesh:
    """A subset of a hemisphere's vertices, `indices`. Those of the patch and its faces lead."""

    mesh: Mesh
    indices: np.ndarray
    patch_vertices: int
    patch_faces: int


def lighten(hemisphere: Mesh, patch_indices: np.ndarray) -> LightMesh:
    """Merge each vertex that is not kept into the nearest kept one along the edges."""
    others = np.setdiff1d(np.arange(hemisphere.vertex_count), patch_indices, assume_unique=True)
    in_patch = _thinned(patch_indices, MAX_PATCH_VERTICES)
    kept = np.concatenate([in_patch, _thinned(others, MAX_OTHER_VERTICES)])
    _, _, owner = csgraph.dijkstra(
        hemisphere.adjacency, indices=kept, unweighted=True, min_only=True, return_predecessors=True
    )
    rank = np.full(hemisphere.vertex_count, -1)
    rank[kept] = np.arange(len(kept))
    faces = np.where(owner >= 0, rank[np.maximum(owner, 0)], -1)[hemisphere.faces]
    first, second, third = faces.T
    faces = faces[(first != second) & (second != third) & (third != first) & (first >= 0)]
    inner = faces.max(axis=1) < len(in_patch)
    mesh = Mesh(hemisphere.vertices[kept], np.vstack([faces[inner], faces[~inner]]))
    return LightMesh(mesh, kept, len(in_patch), int(inner.sum()))


def inflate(mesh: Mesh) -> np.ndarray:
    """Return the vertices smoothed until the sulci lie open."""
    mean = neighbour_mean(mesh)
    # Steps shrink where the mesh is coarse, so that all parts are smoothed over a like distance.
    local_mm2 = np.maximum(mean @ (mean @ mesh.vertex_areas), 1e-9)
    step = np.minimum(INFLATION_STEP_MM2 / local_mm2, 1)
    smooth = sparse.diags_array(step) @ mean + sparse.diags_array(1 + MOMENTUM - step)
    smooth = smooth.tocsr().astype(np.float32)

    def smoothed(points: np.ndarray) -> np.ndarray:
        earlier = points = points.astype(np.float32)
        for _ in range(INFLATION_ROUNDS):
            earlier, points = points, smooth @ points - MOMENTUM * earlier
        return points

    once = smoothed(mesh.vertices)
    # Smoothing shrinks the poles too; the smooth part of what it took away is given back.
    return once + smoothed(mesh.vertices - once)


def _thinned(indices: np.ndarray, count: int) -> np.ndarray:
    if len(indices) <= count:
        return indices
    return np.sort(np.random.default_rng(0).choice(indices, count, replace=False))
