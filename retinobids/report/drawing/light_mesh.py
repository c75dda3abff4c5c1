"""A hemisphere small enough for a web page: the patch in full, and the rest coarsely."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from retinobids.core.mesh import Mesh

# With these counts two hemispheres with ten maps each take about 6 MB.
MAX_PATCH_VERTICES = 45_000
MAX_OTHER_VERTICES = 8_000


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


def _thinned(indices: np.ndarray, count: int) -> np.ndarray:
    if len(indices) <= count:
        return indices
    return np.sort(np.random.default_rng(0).choice(indices, count, replace=False))
