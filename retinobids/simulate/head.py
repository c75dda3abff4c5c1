"""Images of a head, painted from its cortical surfaces."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from retinobids.core.cortex import Cortex, Hemi
from retinobids.core.mesh import Mesh
from retinobids.core.volume import Volume

MARGIN_MM = 16
# Depths outside the pial surface at which fluid, bone and scalp end.
LAYER_EDGES_MM = (2.0, 7.0, 12.0)


@dataclass(frozen=True)
class Contrast:
    """The brightness of each tissue."""

    white: float
    grey: float
    fluid: float
    bone: float
    scalp: float


T1W = Contrast(white=110, grey=70, fluid=25, bone=10, scalp=120)
EPI = Contrast(white=760, grey=1000, fluid=1200, bone=40, scalp=200)


@dataclass(frozen=True, eq=False)
class Head:
    """Tissues on a grid along the RAS axes.

    Attributes
    ----------
    white, brain
        The share of each voxel that lies inside the white and the pial surfaces.
    height_mm
        Distance outside the brain.
    """

    affine: np.ndarray
    white: np.ndarray
    brain: np.ndarray
    height_mm: np.ndarray

    def paint(self, contrast: Contrast) -> Volume:
        """Return a noiseless float32 image."""
        heights_mm = np.add.outer(LAYER_EDGES_MM, [-0.7, 0.7]).ravel()
        levels = np.repeat([contrast.fluid, contrast.bone, contrast.scalp, 0], 2)[1:-1]
        image = np.interp(self.height_mm, heights_mm, levels).astype(np.float32)
        image += self.brain * (contrast.grey - image)
        image += self.white * (contrast.white - contrast.grey)
        return Volume(image, self.affine)


def build_head(cortices: dict[Hemi, Cortex], voxel_mm: float = 1.0) -> Head:
    """Return the tissues around two closed hemispheres."""
    pials = [Mesh(cortex.pial_mm, cortex.white.faces) for cortex in cortices.values()]
    points_mm = np.vstack([pial.vertices for pial in pials])
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = np.floor(points_mm.min(axis=0) - MARGIN_MM)
    # In whole blocks of three, for the coarse grid below.
    blocks = np.ceil((points_mm.max(axis=0) + MARGIN_MM - affine[:3, 3]) / voxel_mm / 3).astype(int)
    shape = tuple(3 * blocks)
    white = enclosed_share([cortex.white for cortex in cortices.values()], shape, affine)
    brain = np.maximum(enclosed_share(pials, shape, affine), white)

    # The skull is smooth, so a coarse grid will do. Closing keeps it out of the fissures.
    inside = ndimage.binary_closing(np.pad(brain[1::3, 1::3, 1::3] > 0.3, 3), iterations=3)
    height_mm = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(inside), 3 * voxel_mm)
    height_mm = ndimage.gaussian_filter(height_mm.astype(np.float32), 1)[3:-3, 3:-3, 3:-3]
    for axis in range(3):
        height_mm = ndimage.uniform_filter1d(height_mm.repeat(3, axis), 3, axis)
    return Head(affine, white, brain, height_mm)


def enclosed_share(
    meshes: list[Mesh], shape: tuple[int, ...], affine: np.ndarray, rays: int = 2
) -> np.ndarray:
    """Return the share of each voxel inside closed `meshes`, which the grid must contain.

    `rays` squared lines run through each column of voxels. Every triangle that one crosses adds or
    takes away the rest of the line, according to the way that it faces.
    """
    steps = np.zeros(shape, np.float32)
    for mesh in meshes:
        corners = apply_affine(np.linalg.inv(affine), mesh.vertices)[mesh.faces]
        # The odd offset keeps rays off the edges of a mesh whose corners lie on the grid.
        corners[..., :2] = (corners[..., :2] + 0.5) * rays - 0.5 + [1.3e-6, 0.7e-6]
        ray, depth, facing = _crossings(corners)
        below = np.floor(depth + 0.5).astype(int)
        beyond = depth + 0.5 - below
        entering = -facing * np.sign(np.linalg.det(affine)) / rays**2
        column = tuple(ray.T // rays)
        np.add.at(steps, (*column, below), entering * (1 - beyond))
        np.add.at(steps, (*column, below + 1), entering * beyond)
    return np.clip(np.cumsum(steps, axis=2), 0, 1)


def _crossings(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the integer (x, y), the z and the facing of each crossing of (m, 3, 3) triangles."""
    low = np.ceil(corners[..., :2].min(axis=1)).astype(int)
    size = np.floor(corners[..., :2].max(axis=1)).astype(int) - low + 1
    counts = size.prod(axis=1)
    face = np.repeat(np.arange(len(corners)), counts)
    rank = np.arange(len(face)) - np.repeat(np.cumsum(counts) - counts, counts)
    ray = low[face] + np.column_stack(np.divmod(rank, size[face, 1]))
    x, y = (corners[..., axis].T[:, face] - ray[:, axis] for axis in range(2))
    areas = x[[1, 2, 0]] * y[[2, 0, 1]] - x[[2, 0, 1]] * y[[1, 2, 0]]
    hit = (areas > 0).all(axis=0) | (areas < 0).all(axis=0)
    areas = areas[:, hit]
    depth = (areas * corners[face[hit], :, 2].T).sum(axis=0) / areas.sum(axis=0)
    return ray[hit], depth, np.sign(areas[0])


def simulate_t1w(head: Head, rng: np.random.Generator) -> Volume:
    """Return a uint8 T1w image, shaded from front to back and noisy inside the head."""
    image = head.paint(T1W).data
    image *= np.linspace(1.08, 0.92, image.shape[1], dtype=np.float32)[:, None]
    inside = head.height_mm < LAYER_EDGES_MM[-1]
    image[inside] += 2.5 * rng.standard_normal(inside.sum(), np.float32)
    return Volume(np.rint(np.abs(image)).astype(np.uint8), head.affine)
