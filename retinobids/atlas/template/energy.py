"""The registration's energy: anatomical springs against Gaussian model springs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from retinobids.atlas.template.placement import PlacedModel
from retinobids.atlas.template.result import PatchMap
from retinobids.core.compiled import compiled
from retinobids.core.mesh import Mesh
from retinobids.surface.deformation import ElasticSheet

# The paper's lengths and stiffnesses hold for its patch, of 40,828 vertices.
PAPER_VERTEX_AREA = 8.9e-5
_SPRING_RADIUS_RAD = 0.015
_WELL_SHARPNESS = 64.0
BARRIER = 5.0


def relative_vertex_area(patch: Mesh) -> float:
    """Return how many of the paper's vertices one of the patch's stands for."""
    return float(patch.face_areas.mean() * 2 / PAPER_VERTEX_AREA)


def spring_radius_rad(patch: Mesh) -> float:
    """Return the distance within which vertices are joined: the paper's, scaled to the mesh."""
    return _SPRING_RADIUS_RAD * np.sqrt(relative_vertex_area(patch))


def anatomical_sheet(patch: Mesh) -> ElasticSheet:
    """Return the patch with a spring between all vertices that are close at rest."""
    pairs = cKDTree(patch.vertices).query_pairs(spring_radius_rad(patch), output_type="ndarray")
    return ElasticSheet(patch, pairs[np.lexsort(pairs.T[::-1])], BARRIER)


@dataclass(frozen=True, eq=False)
class ModelSprings:
    """Springs from d points of a mesh to the nearest of their images in the model.

    Attributes
    ----------
    attachment
        (d, n) makes each point of the mesh's vertices.
    images
        (d, areas, 2) on the patch.
    strengths
        (d,) the k of the paper's force, ``4 k d exp(-64 d^2)``.
    """

    attachment: sparse.csr_array
    images: np.ndarray
    strengths: np.ndarray

    def __call__(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the energy and its gradient at the mesh's (n, 2) `positions`."""
        gradient = np.zeros_like(positions)
        ties = self.attachment
        energy = _add_wells(
            positions, ties.indptr, ties.indices, ties.data, self.images, self.strengths, gradient
        )
        return energy, gradient

    def scaled(self, factor: float) -> "ModelSprings":
        """Return the same springs, `factor` times as stiff."""
        return replace(self, strengths=self.strengths * factor)

    def slackened(self, positions: np.ndarray, reach_rad: float) -> "ModelSprings":
        """Return the springs weakened by a Gaussian of their length at these positions."""
        misses = (self.attachment @ positions)[:, None] - self.images
        nearest = np.einsum("ijk,ijk->ij", misses, misses).min(axis=1)
        return replace(self, strengths=self.strengths * np.exp(-nearest / reach_rad**2))

    def stiffness(self) -> sparse.sparray:
        """Return the (n, n) curvature of the energy at the bottom of the wells."""
        return self.attachment.T @ sparse.diags_array(4 * self.strengths) @ self.attachment


def model_springs(patch: Mesh, aggregate: PatchMap, placed: PlacedModel) -> ModelSprings:
    """Return a spring of stiffness 1 for each vertex with data; less for the less certain half."""
    data = np.flatnonzero(aggregate.valid)
    confidence = np.minimum(aggregate.weight[data] / np.median(aggregate.weight[data]), 1)
    return ModelSprings(
        sparse.eye_array(patch.vertex_count, format="csr")[data],
        placed.images(patch.vertices, aggregate),
        confidence.astype(np.float64) * relative_vertex_area(patch),
    )


@compiled
def _add_wells(
    positions: np.ndarray,
    starts: np.ndarray,
    vertices: np.ndarray,
    shares: np.ndarray,
    images: np.ndarray,
    strengths: np.ndarray,
    gradient: np.ndarray,
) -> float:
    energy = 0.0
    for point in range(len(images)):
        x = y = 0.0
        for tie in range(starts[point], starts[point + 1]):
            x += shares[tie] * positions[vertices[tie], 0]
            y += shares[tie] * positions[vertices[tie], 1]
        nearest, miss_x, miss_y = np.inf, 0.0, 0.0
        for image in range(images.shape[1]):
            dx, dy = x - images[point, image, 0], y - images[point, image, 1]
            if dx * dx + dy * dy < nearest:
                nearest, miss_x, miss_y = dx * dx + dy * dy, dx, dy
        depth = np.exp(-_WELL_SHARPNESS * nearest)
        energy += 2 * strengths[point] / _WELL_SHARPNESS * (1 - depth)
        for tie in range(starts[point], starts[point + 1]):
            pull = 4 * strengths[point] * depth * shares[tie]
            gradient[vertices[tie], 0] += pull * miss_x
            gradient[vertices[tie], 1] += pull * miss_y
    return energy
