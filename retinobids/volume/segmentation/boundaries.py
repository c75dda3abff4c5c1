"""Move a mesh onto the white boundary, and a copy of it out to the pial one, between voxels."""

import numpy as np
from scipy import sparse

from retinobids.core.mesh import Mesh
from retinobids.volume.segmentation.grids import interpolated
from retinobids.volume.segmentation.tissues import FLUID, GREY

# Further than this from its voxels, the surface would undo their corrected topology.
WHITE_LEEWAY_VOXELS = 0.9
MIN_THICKNESS_MM = 0.8


def fit_white(mesh: Mesh, score: np.ndarray) -> Mesh:
    """Return `mesh` (in voxel indices) on the zero level of `score`, with even triangles."""
    average = _neighbour_average(mesh)
    points = anchor = mesh.vertices
    for _ in range(4):
        points = (points + average @ points) / 2
    for _ in range(20):
        normals = _normals(points, mesh, average)
        pull = average @ points - points
        bend = _along(pull, normals)
        push = np.clip(0.5 * interpolated(score, points), -0.2, 0.2)
        room = _along(anchor - points, normals)
        # Comparing a vertex's bend with its neighbours' smooths without shrinking thin gyri.
        move = (push + average @ push) / 2 + 0.4 * (bend - average @ bend) + 0.1 * bend
        move = np.clip(move, room - WHITE_LEEWAY_VOXELS, room + WHITE_LEEWAY_VOXELS)
        points = points + 0.5 * pull + (move - 0.5 * bend)[:, None] * normals
    return Mesh(points, mesh.faces)


def fit_pial(
    white: Mesh,
    levels: np.ndarray,
    from_white_mm: np.ndarray,
    voxel_size_mm: float,
    max_thickness_mm: float,
) -> np.ndarray:
    """Return the (n, 3) voxel indices at which the cortex above each white vertex ends.

    It ends at fluid, where the image brightens again (dura, a sinus, the cerebellum), or halfway
    to other white matter, which keeps a sulcus's banks apart when no fluid shows between them.
    """
    average = _neighbour_average(white)
    points = white.vertices
    stride = 0.2 / voxel_size_mm
    probe = 0.5 / voxel_size_mm
    for _ in range(round(max_thickness_mm / 0.2) + 6):
        normals = _normals(points, white, average)
        ahead, behind = points + probe * normals, points - probe * normals
        thickness_mm = voxel_size_mm * np.linalg.norm(points - white.vertices, axis=1)
        limits = [
            4 * (interpolated(levels, points) - (FLUID + GREY + 0.3) / 2),
            1 + 8 * (interpolated(levels, behind) - interpolated(levels, ahead)),
            2.5 * (interpolated(from_white_mm, ahead) - interpolated(from_white_mm, behind) - 0.15),
            2 * (max_thickness_mm - thickness_mm),
        ]
        push = np.maximum(np.min(limits, axis=0), 4 * (MIN_THICKNESS_MM - thickness_mm))
        push = stride * (average @ np.clip(push, -1, 1))
        pull = average @ points - points
        bend = _along(pull, normals)
        # Evening out the displacement, rather than the vertices, keeps each above its white one.
        shift = points - white.vertices
        slide = average @ shift - shift
        slide = 0.3 * slide + 0.15 * pull
        move = push + 0.3 * (bend - average @ bend) + 0.05 * bend
        points = points + slide + (move - _along(slide, normals))[:, None] * normals
    return points


def _neighbour_average(mesh: Mesh) -> sparse.csr_array:
    adjacency = mesh.adjacency.astype(np.float64)
    return sparse.csr_array(adjacency / adjacency.sum(axis=1)[:, None])


def _normals(points: np.ndarray, mesh: Mesh, average: sparse.csr_array) -> np.ndarray:
    import igl

    normals = np.nan_to_num(igl.per_vertex_normals(points, mesh.faces.astype(np.int64)))
    normals = normals + average @ normals
    return normals / np.maximum(np.sqrt(_along(normals, normals)), 1e-12)[:, None]


def _along(vectors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, normals)
