import numpy as np
import pytest

from retinobids.core.areas import AREA_LABELS
from retinobids.retinotopy.models.schira import FLANK, OUTSIDE, V1, V2, V3, SchiraModel

SCHIRA_DEMO = SchiraModel(
    0.75, 90, 0.4, (np.pi / 2, np.pi / 4, np.pi / 5, 0.01), shear_width=0.7609, dipole="summed"
)


@pytest.mark.parametrize(
    ("area", "expected_mm"),
    [(V1, (-61.978623, 8.516157)), (V2, (-67.733834, 20.140441)), (V3, (-70.450546, 26.847269))],
)
def test_summed_variant_gives_the_values_of_schiras_program(area, expected_mm):
    position = SCHIRA_DEMO.forward(np.array(45.0), np.array(2.0), area)
    assert 18 * (position + np.array([np.log(0.75 / 90), 0])) == pytest.approx(
        expected_mm, abs=1e-5
    )


@pytest.mark.parametrize("area", [V1, V2, V3])
def test_inverse_undoes_forward_from_fovea_to_far_periphery(area):
    model, rng = SchiraModel(), np.random.default_rng(area)
    elevation = rng.uniform(-89.9, 89.9, 2000)
    eccentricity = np.exp(rng.uniform(np.log(0.05), np.log(89), 2000))
    found = model.inverse(model.forward(elevation, eccentricity, area))
    assert (found.area == area).all()
    assert found.elevation_deg == pytest.approx(elevation, abs=0.01)
    assert found.eccentricity_deg == pytest.approx(eccentricity, rel=1e-4)


def test_neighbouring_areas_meet_at_the_meridians():
    model, eccentricity = SchiraModel(), np.array([1.0, 5.0, 20.0])
    for inner, elevation in ((V1, 90.0), (V2, 0.0), (V3, -90.0)):
        meridian = np.full(3, elevation)
        assert model.forward(meridian, eccentricity, inner) == pytest.approx(
            model.forward(meridian, eccentricity, inner + 1)
        )


def test_upper_field_is_labelled_ventral_and_flanks_have_no_label():
    model = SchiraModel()
    area = np.array([V1, V2, V2, V3, V3, FLANK])
    found = model.inverse(model.forward(np.array([-9, 40, -40, 40, -40, 40]), np.full(6, 4), area))
    assert list(found.labels) == [*(AREA_LABELS[n] for n in ("V1", "V2v", "V2d", "V3v", "V3d")), 0]


def test_points_beyond_the_model_have_no_estimate():
    found = SchiraModel().inverse(np.array([[-2, 0], [1, 4], [3.6, 0], [np.nan, 0], [0.05, 0]]))
    assert (found.area == OUTSIDE).all()
    assert np.isnan(found.elevation_deg).all() and np.isnan(found.eccentricity_deg).all()
