"""The flat occipital patch of a template sphere, on which everything is aggregated and fitted."""

from dataclasses import dataclass, replace

import numpy as np

from retinobids.atlas.template.result import Space
from retinobids.core.mesh import Mesh
from retinobids.surface.registration.chart import CHARTS, Chart
from retinobids.surface.spherical import SphereProjection

# Rows: the centre of V1, east and north. The left frame is that of the paper's data files. The
# right one is its mirror image, turned so that fsaverage's occipital sulci match (r = 0.95).
_LEFT_FRAME = [[0.4104, -0.7186, -0.5614], [0.7172, 0.6346, -0.2880], [0.5632, -0.2845, 0.7758]]
_RIGHT_FRAME = [[-0.6489, -0.5555, -0.5199], [-0.6063, 0.7904, -0.0877], [-0.4597, -0.2584, 0.8497]]
_SHEAR = 0.65
_TURN_RAD = -0.2932
_FOVEA_X_RAD = -0.4695
_RADIUS_RAD = np.pi / 3
_PAPER_SPACING_RAD = 0.0101
# The built-in template is stored on this lattice. It puts four or five vertices across V3.
_CHART_CORNER_RAD, _CHART_SIZE_RAD = np.array([-0.8, -0.86]), np.array([1.94, 1.56])
_CHART_SPACING_RAD = 0.018


@dataclass(frozen=True, eq=False)
class OccipitalPatch:
    """A flat `mesh` in radians, with V1 running to the right and dorsal cortex at the top.

    Attributes
    ----------
    projection
        Takes any points of this space's sphere to the same plane.
    """

    mesh: Mesh
    projection: Chart | SphereProjection


def occipital_projection(space: Space) -> SphereProjection:
    """Return the paper's sheared projection, which makes V1 nearly an ellipse."""
    cos, sin = np.cos(_TURN_RAD), np.sin(_TURN_RAD)
    linear = np.array([[cos, -sin], [sin, cos]]) @ np.array([[1, _SHEAR], [0, 1]])
    return SphereProjection(np.array(_RIGHT_FRAME if space == "R" else _LEFT_FRAME), linear)


def paper_patch(space: Space) -> OccipitalPatch:
    """Return the paper's patch: the part of its projection within 60 degrees of the fovea."""
    lattice = _lattice(
        np.array([_FOVEA_X_RAD - _RADIUS_RAD, -_RADIUS_RAD]),
        2 * _RADIUS_RAD * np.ones(2),
        _PAPER_SPACING_RAD,
    )
    x, y = (lattice.vertices - [_FOVEA_X_RAD, 0]).T
    inside = np.cos(x) * np.cos(y) >= np.cos(_RADIUS_RAD)
    return OccipitalPatch(lattice.submesh(inside)[0], occipital_projection(space))


def chart_patch(space: Space) -> OccipitalPatch:
    """Return the part of the chart that holds the model of the whole visual cortex."""
    chart = replace(CHARTS["R" if space == "R" else "L"], radius=1.0)
    return OccipitalPatch(_lattice(_CHART_CORNER_RAD, _CHART_SIZE_RAD, _CHART_SPACING_RAD), chart)


def _lattice(corner_rad: np.ndarray, size_rad: np.ndarray, spacing_rad: float) -> Mesh:
    """Return equilateral triangles that fill a rectangle."""
    steps_rad = spacing_rad * np.array([1, np.sqrt(3) / 2])
    columns, rows = np.rint(size_rad / steps_rad).astype(int) + 1
    column, row = np.indices((columns, rows))
    points = corner_rad + steps_rad * np.column_stack([(column + row % 2 / 2).ravel(), row.ravel()])
    here = (column * rows + row)[:-1, :-1].reshape(-1, 1)
    right, up, across = rows, 1, rows + 1
    in_even_rows = np.array([0, right, up, right, across, up])
    in_odd_rows = np.array([0, right, across, 0, across, up])
    corners = here + np.where(row[:-1, :-1].reshape(-1, 1) % 2, in_odd_rows, in_even_rows)
    return Mesh(points, corners.reshape(-1, 3))
