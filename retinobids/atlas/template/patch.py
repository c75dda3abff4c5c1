"""The flat occipital patch of a template sphere, on which everything is aggregated and fitted."""

from dataclasses import dataclass

import numpy as np

from retinobids.atlas.template.result import Space
from retinobids.core.mesh import Mesh
from retinobids.surface.spherical import SphereProjection
from retinobids.surface.subdivision import subdivide

# Rows: the centre of V1, east and north. The left frame is that of the paper's data files. The
# right one is its mirror image, turned so that fsaverage's occipital sulci match (r = 0.95).
_LEFT_FRAME = [[0.4104, -0.7186, -0.5614], [0.7172, 0.6346, -0.2880], [0.5632, -0.2845, 0.7758]]
_RIGHT_FRAME = [[-0.6489, -0.5555, -0.5199], [-0.6063, 0.7904, -0.0877], [-0.4597, -0.2584, 0.8497]]
_SHEAR = 0.65
_TURN_RAD = -0.2932
_FOVEA_X_RAD = -0.4695
_RADIUS_RAD = np.pi / 3
# At 10,242 vertices a quarter field of V3 is two vertices wide, too few to register.
_MIN_SPHERE_VERTICES = 40_000


@dataclass(frozen=True, eq=False)
class OccipitalPatch:
    """A flat `mesh` in radians, with the fovea to the left and dorsal cortex at the top.

    Attributes
    ----------
    projection
        Takes any points of this space's sphere to the same plane.
    """

    mesh: Mesh
    projection: SphereProjection


def occipital_projection(space: Space) -> SphereProjection:
    """Return the paper's sheared projection, which makes V1 nearly an ellipse."""
    cos, sin = np.cos(_TURN_RAD), np.sin(_TURN_RAD)
    linear = np.array([[cos, -sin], [sin, cos]]) @ np.array([[1, _SHEAR], [0, 1]])
    return SphereProjection(np.array(_RIGHT_FRAME if space == "R" else _LEFT_FRAME), linear)


def cut_patch(sphere: Mesh, space: Space) -> OccipitalPatch:
    """Return the part of `sphere` within 60 degrees of the fovea, subdivided if it is coarse."""
    fine = sphere
    while fine.vertex_count < _MIN_SPHERE_VERTICES:
        fine = subdivide(fine)
    projection = occipital_projection(space)
    flat = projection(fine.vertices)
    x, y = flat[:, 0] - _FOVEA_X_RAD, flat[:, 1]
    inside = (np.cos(x) * np.cos(y) >= np.cos(_RADIUS_RAD)) & (np.abs(x) < np.pi / 2)
    return OccipitalPatch(Mesh(flat, fine.faces).submesh(inside)[0], projection)
