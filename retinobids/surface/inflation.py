"""Opening a surface's folds, to show what lies in them."""

import numpy as np
from scipy import sparse

from retinobids.core.compiled import compiled
from retinobids.core.mesh import Mesh

# Chosen by eye on a measured hemisphere: the sulci lie open, and the lobes can still be told.
_ROUNDS = 90
_STEP_MM2 = 1.2
# Carrying this much of each step into the next gives ten rounds' smoothing for the cost of one.
_MOMENTUM = 0.9


def inflate(mesh: Mesh) -> np.ndarray:
    """Return the (n, 3) vertices of a closed or open `mesh`, smoothed until the sulci lie open.

    The result keeps the mesh's place and about its extent. It is for display, not for measuring.
    """
    mean = _mean_that_keeps_rims(mesh)
    # Steps shrink where the mesh is coarse, so that all parts are smoothed over a like distance.
    local_mm2 = np.maximum(mean @ (mean @ mesh.vertex_areas), 1e-9)
    step = np.minimum(_STEP_MM2 / local_mm2, 1)
    smooth = sparse.diags_array(step) @ mean + sparse.diags_array(1 + _MOMENTUM - step)
    smooth = smooth.tocsr().astype(np.float32)
    starts, neighbours = smooth.indptr.astype(np.uint32), smooth.indices.astype(np.uint32)

    def smoothed(values: np.ndarray) -> np.ndarray:
        earlier, values = values.astype(np.float32), values.astype(np.float32)
        for _ in range(_ROUNDS):
            _advance(starts, neighbours, smooth.data, values, earlier)
            earlier, values = values, earlier
        return values

    centre = mesh.vertices.mean(axis=0)
    once = centre + smoothed(mesh.vertices - centre)
    # Smoothing shrinks the poles too; the smooth part of what it took away is given back.
    return once + smoothed(mesh.vertices - once)


@compiled
def _advance(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    earlier: np.ndarray,
) -> None:
    """Put the next round in the place of `earlier`, in one pass for all three axes."""
    for row in range(len(values)):
        x = y = z = np.float32(0)
        for entry in range(starts[row], starts[row + 1]):
            other, weight = neighbours[entry], weights[entry]
            x += weight * values[other, 0]
            y += weight * values[other, 1]
            z += weight * values[other, 2]
        earlier[row, 0] = x - _MOMENTUM * earlier[row, 0]
        earlier[row, 1] = y - _MOMENTUM * earlier[row, 1]
        earlier[row, 2] = z - _MOMENTUM * earlier[row, 2]


def _mean_that_keeps_rims(mesh: Mesh) -> sparse.csr_array:
    """Average a vertex on a rim with the rim alone, or the surface would shrink away from it."""
    start, end = mesh.faces.ravel(), mesh.faces[:, [1, 2, 0]].ravel()
    half_edges = sparse.csr_array((np.ones(len(start)), (start, end)), (mesh.vertex_count,) * 2)
    rim = abs(half_edges - half_edges.T)
    inner = sparse.diags_array(1.0 * (rim.sum(axis=1) == 0))
    ring = inner @ half_edges + rim + sparse.eye_array(mesh.vertex_count)
    return sparse.csr_array(sparse.diags_array(1 / ring.sum(axis=1)) @ ring)
