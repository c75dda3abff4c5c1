"""Finer meshes of the same shape."""

import numpy as np

from retinobids.core.cortex import Cortex
from retinobids.core.mesh import Mesh


def subdivide(mesh: Mesh) -> Mesh:
    """Split each triangle in four at its edges' midpoints. The old vertices keep their indices."""
    from trimesh import remesh  # Slow to import.

    return Mesh(*remesh.subdivide(mesh.vertices, mesh.faces)[:2])


def subdivide_cortex(cortex: Cortex) -> Cortex:
    """Subdivide all of a hemisphere's surfaces alike, keeping its spheres round."""
    faces, spheres = cortex.white.faces, {}
    for name in ("sphere", "sphere_sym"):
        if (coarse := getattr(cortex, name)) is not None:
            chords = subdivide(Mesh(coarse, faces)).vertices
            radius = np.linalg.norm(coarse, axis=1).mean()
            spheres[name] = chords * radius / np.linalg.norm(chords, axis=1, keepdims=True)
    pial_mm = subdivide(Mesh(cortex.pial_mm, faces)).vertices
    return Cortex(cortex.hemi, subdivide(cortex.white), pial_mm, **spheres)
