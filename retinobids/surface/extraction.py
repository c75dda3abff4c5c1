"""From a ball of voxels to a closed mesh, and from that to an open disc."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from retinobids.core.mesh import Mesh


def boundary_mesh(mask: np.ndarray) -> Mesh:
    """Return the surface of a face-connected voxel object, in voxel indices, winding outwards."""
    from skimage.measure import marching_cubes

    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    # A level close to 1 settles every ambiguous cube in favour of the background, as the
    # topology correction assumes. The vertices are then put back in the middle of their edges.
    vertices, faces, _, _ = marching_cubes(
        np.pad(mask[box], 1).astype(np.float32), 0.9, gradient_direction="ascent"
    )
    between = np.abs(vertices - np.round(vertices)) > 1e-3
    vertices = np.where(between, np.floor(vertices) + 0.5, np.round(vertices))
    return Mesh(vertices + [side.start - 1 for side in box], faces)


def euler_characteristic(mesh: Mesh) -> int:
    """Return 2 for a sphere and 1 for a disc; each handle takes away 2, and each hole 1."""
    from trimesh import Trimesh  # Slow to import.

    return Trimesh(mesh.vertices, mesh.faces, process=False).euler_number


def open_disc(sphere: Mesh, discard: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """Return the disc that remains of `sphere` without `discard`, and its vertices' old indices.

    Separate discarded islands would be holes, so each is joined to the largest by a short slit.
    """
    lengths = np.linalg.norm(np.subtract(*sphere.vertices[sphere.edges.T]), axis=1)
    free = discard[sphere.edges].all(axis=1)
    graph = sparse.csr_array(
        (np.where(free, 0, lengths) + 1e-6, tuple(sphere.edges.T)), shape=sphere.adjacency.shape
    )
    islands = _pieces(sphere, discard)
    sizes = np.bincount(islands[discard])
    start = np.argmax(islands == sizes.argmax())
    _, previous = csgraph.dijkstra(graph, directed=False, indices=start, return_predecessors=True)
    discard = discard.copy()
    for island in np.flatnonzero(sizes):
        vertex = np.argmax(islands == island)
        while vertex != start:
            discard[vertex], vertex = True, previous[vertex]

    # Faces that hang on by a single vertex could not be flattened.
    kept = np.flatnonzero(~discard[sphere.faces].any(axis=1))
    incidence = sparse.csr_array(
        (
            np.ones(3 * len(kept), np.int8),
            (np.repeat(np.arange(len(kept)), 3), sphere.faces[kept].ravel()),
        )
    )
    _, sheets = csgraph.connected_components(incidence @ incidence.T == 2, directed=False)
    faces = sphere.faces[kept[sheets == np.bincount(sheets).argmax()]]
    used, renumbered = np.unique(faces, return_inverse=True)
    return Mesh(sphere.vertices[used], renumbered.reshape(-1, 3)), used


def _pieces(mesh: Mesh, mask: np.ndarray) -> np.ndarray:
    """Number the connected pieces of `mask`, with -1 elsewhere."""
    pieces = np.full(mesh.vertex_count, -1)
    pieces[mask] = csgraph.connected_components(mesh.adjacency[mask][:, mask], directed=False)[1]
    return pieces
