import numpy as np
import pytest
from scipy import sparse

from retinobids.surface.grid import FlatGrid
from retinobids.surface.linear import factorise, factorise_banded
from retinobids.surface.plate import ThinPlate
from tests.support.retinotopies import square_mesh


@pytest.mark.parametrize("edge_mm", [0.7, 4.0])
def test_a_ramp_keeps_its_values_and_its_slope_up_to_the_edge(edge_mm):
    mesh = square_mesh(round(40 / edge_mm), edge_mm)
    grid, ramp = FlatGrid.over(mesh, 1.5), mesh.vertices @ [2, -3]
    known = grid.image(np.ones(mesh.vertex_count)) > 0.5
    place, image = grid.place_mm, grid.image(ramp)
    np.testing.assert_allclose(image[known], (2 * place.real - 3 * place.imag)[known], atol=0.01)
    np.testing.assert_allclose(grid.slope(image, 3.0, known * 1.0)[known], 2 - 3j, rtol=0.06)
    inner = np.abs(mesh.vertices).max(axis=1) < 15
    np.testing.assert_allclose(grid.at_vertices(image)[inner], ramp[inner], atol=1e-6)


def test_closing_fills_a_narrow_gap_and_not_a_wide_one():
    grid = FlatGrid.over(square_mesh(60, 1.0), 1.0)
    x, y = grid.place_mm.real, grid.place_mm.imag
    narrow, wide = np.abs(x + 10) < 2, np.abs(x - 8) < 6
    closed = grid.closed((np.abs(grid.place_mm) < 25) & ~narrow & ~wide, 4.0)
    assert closed[narrow & (np.abs(y) < 10)].all()
    assert not closed[wide].any()


def test_a_plate_resists_only_bending_and_a_slit_frees_its_banks():
    x, y = np.indices((12, 12)) * 2.0
    domain, bank = np.ones(x.shape, bool), np.where(y > 11, 1, -1)
    whole, slit = (ThinPlate.over(domain, 2.0, each) for each in (0 * bank, bank))

    def energy(plate, image):
        return image.ravel() @ plate.bending @ image.ravel()

    assert energy(whole, 3 * x - y) == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(whole.gradient @ (3 * x - y).ravel(), 3 - 1j)
    assert energy(whole, x**2 / 2) == pytest.approx(10 * 12 * 2.0**2)
    assert energy(whole, bank * x) > 100
    assert energy(slit, bank * x) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", [factorise, factorise_banded])
def test_solvers_agree_with_a_dense_one(method):
    plate = ThinPlate.over(np.ones((7, 9), bool), 1.0, np.zeros((7, 9)))
    matrix, values = plate.bending + sparse.eye_array(63), np.arange(126.0).reshape(63, 2) ** 0.5
    np.testing.assert_allclose(method(matrix)(values), np.linalg.solve(matrix.toarray(), values))
