"""Derivatives of maps on a folded surface."""

import numpy as np

from retinobids.core.mesh import Mesh


def jacobian(mesh: Mesh, first_steps: np.ndarray, second_steps: np.ndarray) -> np.ndarray:
    """Return the (n,) oriented area that two maps span, per unit area of the surface.

    Each map is given as its (m, 2) steps from each face's first corner to the other two, so that
    the caller can unwrap an angle. The ratio needs no coordinates on the surface, only the faces'
    winding. Faces with a NaN are skipped, and a vertex that has no other is NaN.
    """
    spanned = (first_steps[:, 0] * second_steps[:, 1] - first_steps[:, 1] * second_steps[:, 0]) / 2
    known = np.isfinite(spanned)
    area = mesh.sum_at_vertices(mesh.face_areas * known)
    return mesh.sum_at_vertices(np.where(known, spanned, 0)) / np.where(area > 0, area, np.nan)


def corner_steps(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Return the (m, 2) changes of `values` from each face's first corner to the other two."""
    return values[mesh.faces[:, 1:]] - values[mesh.faces[:, :1]]
