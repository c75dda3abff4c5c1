import numpy as np
import pytest
from scipy.spatial import Delaunay

from retinobids.core.mesh import Mesh
from retinobids.surface.spherical import SphereProjection, interpolate, interpolation_matrix


@pytest.mark.parametrize("winding", [1, -1])
def test_linear_functions_are_reproduced_inside_the_mesh_and_nothing_outside(winding):
    rng = np.random.default_rng(0)
    vertices, points = rng.uniform(0, 1, (300, 2)), rng.uniform(-0.3, 1.3, (2000, 2))
    points[0] = np.nan
    hull = Delaunay(vertices)
    weights = interpolation_matrix(Mesh(vertices, hull.simplices[:, ::winding]), points)
    found, inside = interpolate(weights, vertices), hull.find_simplex(points) >= 0
    assert np.array_equal(np.isfinite(found[:, 0]), inside)
    assert found[inside] == pytest.approx(points[inside], abs=1e-5)


def test_a_mesh_interpolated_at_its_own_vertices_is_unchanged():
    vertices = np.mgrid[:9, :7].reshape(2, -1).T / 7
    weights = interpolation_matrix(Mesh(vertices, Delaunay(vertices).simplices), vertices)
    assert weights.toarray() == pytest.approx(np.eye(63))


def test_projection_gives_longitude_and_latitude_and_hides_the_far_side():
    points = 100 * np.array([[1, 1, 0], [np.sqrt(3), 0, 1], [-1, 0, 0]])
    flat = SphereProjection(np.eye(3), np.eye(2))(points)
    assert flat[:2] == pytest.approx(np.radians([[45, 0], [0, 30]]))
    assert np.isnan(flat[2]).all()
