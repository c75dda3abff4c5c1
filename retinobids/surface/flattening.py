"""Laying a piece of surface flat without folding it."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from retinobids.core.mesh import Mesh
from retinobids.surface.linear import factorise
from retinobids.surface.patch import (
    boundary_loops,
    cap_holes,
    close_holes,
    largest_sheet,
    neighbour_mean,
)

# An occipital lobe settles in three steps, and a piece with large holes in about ten.
_MOST_STEPS, _LEAST_GAIN = 15, 0.03
# In mm squared; below this a triangle is too small for its orientation to be trusted.
_SMALLEST_AREA = 1e-9
# The stumps of a handle are crushed by the embedding, and would stall the relaxation.
_CRUSHED_SHARE = 0.02


def flatten(mesh: Mesh, keep: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """Flatten the largest piece of `mesh` within `keep`, with no flipped triangle.

    Tutte's embedding in a circle cannot fold a disc, and SLIM (Rabinovich et al., 2017) then
    restores lengths by steps that stop short of any flip. Holes are capped for the while. A
    handle cannot lie flat: it shows as flipped triangles in the embedding, and is cut out. So
    is a spike so narrow that the embedding shrinks it to nothing. New faces close the stumps.

    Returns
    -------
    flat
        Vertices in the units of `mesh`, with faces that wind anticlockwise.
    indices
        The vertex of `mesh` that each one is.

    Raises
    ------
    ValueError
        If the piece is empty or closed.
    """
    sheet, indices = largest_sheet(mesh, keep)
    while True:
        loops = boundary_loops(sheet)
        if not loops:
            raise ValueError("only a piece of surface that has a boundary can be flattened")
        disc = cap_holes(sheet, loops[1:])
        start = _embed_in_circle(disc, loops[0])
        areas = start.face_area_vectors()[:, 2]
        if areas.min() > _SMALLEST_AREA:
            return Mesh(_relax(disc, start)[: sheet.vertex_count], sheet.faces), indices
        sheet, kept = largest_sheet(sheet, ~_ruined(disc, areas)[: sheet.vertex_count])
        indices = indices[kept]
        old_rims = np.isin(kept, np.concatenate(loops))
        stumps = [loop for loop in boundary_loops(sheet) if not old_rims[loop].any()]
        sheet = close_holes(sheet, stumps)


def _ruined(disc: Mesh, flat_areas: np.ndarray) -> np.ndarray:
    """Return which vertices lie on a flipped triangle, or in a crushed region that holds one."""
    flipped = flat_areas <= _SMALLEST_AREA
    crushed = np.unique(disc.faces[flipped | (flat_areas < _CRUSHED_SHARE * flat_areas.mean())])
    region = np.full(disc.vertex_count, -1)
    links = disc.adjacency[crushed][:, crushed]
    region[crushed] = csgraph.connected_components(links, directed=False)[1]
    return np.isin(region, region[disc.faces[flipped]])


def _embed_in_circle(disc: Mesh, rim: np.ndarray) -> Mesh:
    """Pin the rim to a circle of the disc's area, and put each vertex amid its neighbours."""
    steps = np.linalg.norm(disc.vertices[rim] - disc.vertices[np.roll(rim, 1)], axis=1)
    steps += steps.mean()  # Coincident vertices must still land apart.
    turn = 2 * np.pi * np.cumsum(steps) / steps.sum()
    flat = np.zeros((disc.vertex_count, 2))
    radius = np.sqrt(disc.face_areas.sum() / np.pi)
    flat[rim] = radius * np.column_stack([np.cos(turn), np.sin(turn)])
    inner = np.setdiff1d(np.arange(disc.vertex_count), rim)
    if len(inner):
        links = disc.adjacency.astype(float)
        laplacian = (sparse.diags_array(links.sum(axis=1)) - links).tocsr()[inner]
        flat[inner] = factorise(laplacian[:, inner])(-laplacian @ flat)
    return Mesh(flat, disc.faces)


def _relax(disc: Mesh, start: Mesh) -> np.ndarray:
    """Lower the symmetric Dirichlet energy from `start`."""
    import igl

    # SLIM aims at each triangle's shape, and the slivers of marching cubes would stall it.
    target = (disc.vertices + neighbour_mean(disc) @ disc.vertices) / 2
    state = igl.slim_precompute(
        np.asfortranarray(target),
        np.asfortranarray(disc.faces),
        np.asfortranarray(start.vertices),
        igl.MappingEnergyType.SYMMETRIC_DIRICHLET,
        np.zeros(0, np.int32),
        np.zeros((0, 2), order="F"),
        0.0,
    )
    flat, distortion = start, np.inf
    for _ in range(_MOST_STEPS):
        relaxed = Mesh(igl.slim_solve(state, 1), disc.faces)
        if not (relaxed.face_area_vectors()[:, 2] > 0).all():  # A degenerate triangle defeats SLIM.
            break
        flat, before = relaxed, distortion
        distortion = np.abs(flat.vertex_areas - disc.vertex_areas).sum() / disc.face_areas.sum()
        if before - distortion < _LEAST_GAIN * distortion:
            break
    return flat.vertices * np.sqrt(disc.face_areas.sum() / flat.face_areas.sum())
