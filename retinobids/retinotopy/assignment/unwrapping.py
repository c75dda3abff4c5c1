"""Whole cycles that a phase cannot tell apart, settled by its neighbours on the cortex."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from retinobids.core.mesh import Mesh
from retinobids.surface.smoothing import Smoother

# Noise and receptive fields carry a phase at most this far across the seam, in cycles.
SEAM_MARGIN = 0.2


def mend_seam(cycles: np.ndarray, weight: np.ndarray, neighbourhood: Smoother) -> np.ndarray:
    """Return `cycles` in [0, 1), with those that slipped across the seam put back beyond it.

    As in equation 4 of Warnking et al. (2002), the neighbourhood decides. Its vote is a circular
    mean in which values near the seam, which could belong to either end, count least.
    """
    votes = weight * np.sin(np.pi * cycles) ** 2 * np.exp(2j * np.pi * cycles)
    expected = np.angle(neighbourhood.total(votes)) / (2 * np.pi) % 1
    nearest = cycles + np.round(expected - cycles)
    return np.where(np.abs(nearest - 0.5) < 0.5 + SEAM_MARGIN, nearest, cycles)


def grow_unwrapped(cycles: np.ndarray, weight: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return `cycles` made continuous along the surest edges, each island centred near 0.5."""
    start, end = mesh.edges[(weight[mesh.edges] > 0).all(axis=1)].T
    jump = np.abs((cycles[start] - cycles[end] + 0.5) % 1 - 0.5)
    cost = (jump + 0.05) / np.sqrt(np.minimum(weight[start], weight[end]))
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((cost, (start, end)), (len(cycles),) * 2))
    _, island = csgraph.connected_components(tree, directed=False)
    roots = np.unique(island, return_index=True)[1]
    _, parent, _ = csgraph.dijkstra(
        tree, directed=False, indices=roots, return_predecessors=True, min_only=True
    )
    parent[roots] = roots
    turns = np.round(cycles[parent] - cycles)
    while (parent[parent] != parent).any():  # Each pass doubles the stretch summed to the root.
        turns, parent = turns + turns[parent], parent[parent]
    total = np.maximum(np.bincount(island, weight), 1e-30)
    centre = np.bincount(island, weight * (cycles + turns)) / total
    return cycles + turns - np.floor(centre)[island]
