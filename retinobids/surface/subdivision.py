"""Finer meshes of the same shape."""

import numpy as np

from retinobids.core.cortex import Cortex
from retinobids.core.mesh import Mesh


def subdivide_cortex(cortex: Cortex) -> Cortex:
    """Split each triangle in four at its edges' midpoints. The old vertices keep their indices."""
    from trimesh.remesh import subdivide

    spheres = {name: getattr(cortex, name) for name in ("sphere", "sphere_sym")}
    spheres = {name: points for name, points in spheres.items() if points is not None}
    stacked = np.hstack([cortex.white.vertices, cortex.pial_mm, *spheres.values()])
    points, faces = subdivide(stacked, cortex.white.faces)[:2]
    white, pial, *chords = np.hsplit(points, points.shape[1] // 3)
    for (name, coarse), fine in zip(spheres.items(), chords, strict=True):
        radius = np.linalg.norm(coarse, axis=1).mean()
        spheres[name] = fine * radius / np.linalg.norm(fine, axis=1, keepdims=True)
    return Cortex(cortex.hemi, Mesh(white, faces), np.ascontiguousarray(pial), **spheres)
