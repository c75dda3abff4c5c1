"""Solving the sparse symmetric systems that meshes and grids give."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu


def factorise(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that solves a positive definite system for (n,) or (n, k) values."""
    # In the vertex order of a subdivided mesh, SuperLU takes fifty times as long.
    rows = sparse.csr_array(matrix)
    order = reverse_cuthill_mckee(rows, symmetric_mode=True)
    restore = np.argsort(order)
    factors = splu(
        rows[order][:, order].tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return lambda values: factors.solve(values[order])[restore]
