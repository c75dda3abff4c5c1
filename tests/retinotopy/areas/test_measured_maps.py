import numpy as np
import pytest

from retinobids.cli.main import main
from retinobids.core.areas import AREA_LABELS, BORDER_NAMES
from retinobids.io.derivatives.stored import load_participant
from retinobids.retinotopy.areas.delineation import delineate
from retinobids.retinotopy.areas.occipital import occipital_patch
from retinobids.retinotopy.areas.settings import AreaSettings
from tests.support.benson import read_maps, write_study
from tests.support.benson_maps import lay_benson_maps


def assert_in_order(patch, labels, borders):
    """From ventral to dorsal, with a border between each two."""
    height = patch.mesh.vertices[:, 1]
    order = [labels[patch.indices] == AREA_LABELS[n] for n in ("V3v", "V2v", "V1", "V2d", "V3d")]
    assert min(area.sum() for area in order) >= 5
    assert (np.diff([height[area].mean() for area in order]) > 2).all()
    assert {border.name for border in borders} >= set(BORDER_NAMES[:4])


@pytest.mark.parametrize("name", ["pooled", "lh"])
@pytest.mark.parametrize(
    ("subdivisions", "hemi", "turn_deg"), [(0, "L", (0, 0, 0)), (1, "R", (2, -3, 1))]
)
def test_measured_maps_give_the_areas_in_order(shared, name, subdivisions, hemi, turn_deg):
    laid = lay_benson_maps(shared, name, subdivisions=subdivisions, hemi=hemi, turn_deg=turn_deg)
    patch = occipital_patch(laid.cortex, laid.field_map, AreaSettings())
    result = delineate(laid.cortex, patch, laid.field_map, AreaSettings())
    assert_in_order(patch, result.labels, result.borders)
    dice = laid.dice(result.labels)
    assert dice["V1"] >= 0.85
    assert dice["V2"] >= 0.7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled", "lh"])
def test_measured_maps_through_the_command(shared, tmp_path, name):
    write_study(tmp_path, read_maps(shared, name), participants=1, subdivisions=2)
    arguments = [tmp_path / "bids", tmp_path / "out", "participant", "--participant-label", "01"]
    assert main([*map(str, arguments), "--maps-dir", str(tmp_path / "maps")]) == 0
    stored = load_participant(tmp_path / "out", "01")
    warned = [each["code"] for each in stored.quality["findings"] if each["level"] == "warning"]
    assert warned == ["hemisphere-without-maps"]
    assert_in_order(stored.patch("L"), stored.labels("L"), stored.borders("L"))
    dice = lay_benson_maps(shared, name).dice(stored.labels("L"))
    assert dice["V1"] >= 0.85
    assert dice["V2"] >= 0.7
