from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree

from retinobids.core.areas import BORDER_NAMES
from retinobids.core.visual_field import VisualFieldMap, wrap_deg
from retinobids.retinotopy.areas.delineation import delineate, delineation_from_labels
from retinobids.retinotopy.areas.settings import AreaSettings
from retinobids.surface.gradients import corner_steps, jacobian
from tests.support.retinotopies import sheet

pytestmark = pytest.mark.filterwarnings("error")


def label(true, field_map, method="model", **options):
    return delineate(true.cortex, true.patch, field_map, AreaSettings(method=method), **options)


@cache
def clean(hemi="L", method="model"):
    true = sheet(hemi=hemi)
    return true, label(true, true.measured(), method)


def codes(result):
    return [finding.code for finding in result.findings]


def assert_overlap(true, result, least):
    dice = true.dice(result.labels)
    assert (np.array(list(dice.values())) >= least).all(), dice


@pytest.mark.parametrize(("hemi", "method"), [("L", "model"), ("R", "model"), ("R", "fieldsign")])
def test_clean_maps_give_every_area_and_border_and_no_finding(hemi, method):
    true, result = clean(hemi, method)
    assert_overlap(true, result, [0.95, 0.90, 0.87, 0.75, 0.75])
    assert (result.labels == true.labels)[true.judged & (true.labels > 1)].mean() > 0.9
    assert tuple(border.name for border in result.borders) == BORDER_NAMES
    assert all(b.eccentricity_deg[-1] > 3 * b.eccentricity_deg[0] for b in result.borders)
    assert np.nanmean(result.field_ratio[true.judged & (true.labels == 1)] < 0) > 0.9
    assert not result.findings


@pytest.mark.parametrize("seed", [2, 3])
def test_noise_blur_and_further_maps_beyond_the_flanks_do_not_mislead(seed):
    true = sheet(seed, further_maps=True)
    assert_overlap(true, label(true, true.measured(12, 2.0, seed)), [0.90, 0.83, 0.78, 0.75, 0.75])


def test_a_coarse_mesh_and_a_wide_stimulus_need_no_other_settings():
    true = sheet(1, spacing_mm=3.0)
    maps = true.measured(blur_mm=1.0, eccentricity=4 * true.eccentricity)
    assert_overlap(true, label(true, maps), [0.90, 0.83, 0.78, 0.75, 0.75])


def test_maps_without_weights_that_hold_noise_outside_the_areas():
    true, rng = sheet(), np.random.default_rng(0)
    maps, count = true.measured(), len(true.labels)
    angle = np.where(maps.valid, maps.angle_deg, rng.uniform(-180, 180, count))
    eccentricity = np.where(maps.valid, maps.eccentricity_deg, rng.uniform(0, 13, count))
    result = label(true, VisualFieldMap(angle, eccentricity, np.ones(count)))
    assert_overlap(true, result, [0.90, 0.83, 0.78, 0.75, 0.75])


def test_probabilities_sum_to_one_and_nine_in_ten_means_nine_in_ten():
    given, right = [], []
    for true, result in (clean("L"), clean("R")):
        np.testing.assert_allclose(result.probability.sum(axis=1), 1, atol=1e-5)
        given.append(result.probability[true.judged, 1:])
        right.append(true.labels[true.judged, None] == np.arange(1, 8))
    assert 0.85 <= np.vstack(right)[np.abs(np.vstack(given) - 0.9) < 0.05].mean() <= 0.95


def test_the_stated_uncertainty_matches_the_error_and_grows_with_noise():
    true, result = clean()
    noisy = label(true, true.measured(14))
    given = (true.cortex, true.patch, true.measured())
    real = delineation_from_labels(*given, true.labels, AreaSettings()).borders
    stated = []
    for borders in (result.borders, noisy.borders):
        gaps = [cKDTree(r.flat_mm).query(b.flat_mm)[0] for r, b in zip(real, borders, strict=True)]
        sd = np.concatenate([border.uncertainty_mm for border in borders])
        assert 0.6 < np.median(np.concatenate(gaps) / sd) / 0.674 < 1.6
        stated.append(np.median(sd))
    assert stated[1] > 1.3 * stated[0]


def test_the_regularised_maps_are_closer_to_the_truth_and_do_not_fold():
    true = sheet()
    maps = true.measured(12)
    result = label(true, maps)
    model, early = result.regularised, true.judged & np.isin(true.labels, range(1, 6))
    errors = [np.nanmedian(np.abs(m.angle_deg - true.elevation)[early]) for m in (model, maps)]
    assert errors[0] < 0.9 * errors[1]
    assert not model.valid[result.labels == 0].any()
    assert model.valid[result.labels > 0].mean() > 0.97

    mesh = true.patch.mesh
    for area, sign in ((1, -1), (2, 1), (5, -1), (6, 1)):
        angle = np.where(result.labels == area, model.angle_deg, np.nan)
        steps = (corner_steps(mesh, values) for values in (model.eccentricity_deg, angle))
        assert not (sign * jacobian(mesh, *steps) < 0).any()


@pytest.mark.parametrize(
    ("method", "sigma_mm"), [("model", 0.1), ("model", 1.5), ("fieldsign", 3.0), ("model", 5.0)]
)
def test_pure_noise_gives_no_areas_even_with_a_prior(method, sigma_mm):
    true = sheet()
    rng = np.random.default_rng([round(10 * sigma_mm), method == "model"])
    # Confined to the right hemifield, as with two wedges, so that it looks its most plausible.
    angle, radius = (
        np.angle(true.noise(rng, sigma_mm) + 1j * true.noise(rng, sigma_mm)) for _ in "ar"
    )
    maps = VisualFieldMap(np.degrees(angle) / 2, 1.3 * np.exp(0.6 * radius), np.ones(len(angle)))
    result = label(true, maps, method, prior=true.labels)
    assert not result.labels.any()
    assert codes(result) == ["no-areas"]


@pytest.mark.parametrize("count", [0, 1, 30])
def test_empty_or_nearly_empty_maps_give_no_areas(count):
    true = sheet()
    maps = true.measured()
    few = maps.valid & (np.cumsum(maps.valid) <= count)
    result = label(true, replace(maps, weight=few * 1.0))
    assert not result.labels.any()
    assert codes(result) == ["no-areas"]


@pytest.mark.parametrize(
    ("flip", "turn_deg", "reverse", "code", "named", "unnamed"),
    [
        (-1, 0, False, "mirrored-maps", "upper visual field lies dorsally", "rings"),
        (1, 0, True, "mirrored-maps", "eccentricity falls", "wedges"),
        (-1, 0, True, "mirrored-maps", "forwards and the upper", "projector"),
        (-1, 180, False, "ipsilateral-maps", "its own side", "rings"),
    ],
)
def test_mirrored_maps_name_their_fault_and_no_area(flip, turn_deg, reverse, code, named, unnamed):
    true = sheet(1, "R", further_maps=True)
    maps = true.measured()
    radius = 1.3 / maps.eccentricity_deg if reverse else maps.eccentricity_deg
    angle = wrap_deg(flip * maps.angle_deg + turn_deg)
    result = label(true, replace(maps, angle_deg=angle, eccentricity_deg=radius))
    (finding,) = result.findings
    assert not result.labels.any()
    assert finding.code == code
    assert finding.message.startswith("Right hemisphere")
    assert named in finding.message
    assert unnamed not in finding.message


@pytest.mark.parametrize("shape", ["disc", "ring"])
def test_a_scotoma_is_reported_and_not_painted_over(shape):
    true = sheet()
    if shape == "disc":
        blind = np.linalg.norm(true.patch.mesh.vertices - [25, 3], axis=1) < 8
    else:
        blind = (true.eccentricity > 2) & (true.eccentricity < 4.5)
    maps = true.measured(elevation=np.where(blind, np.nan, true.elevation))
    result = label(true, maps, prior=true.labels)
    silent = blind & ~maps.valid
    assert "gap-in-maps" in codes(result)
    assert (result.labels[silent] == 0).mean() > 0.7
    assert result.inferred[silent & (result.labels > 0)].all()
    assert (result.labels == true.labels)[true.judged & ~blind & (true.labels > 0)].mean() > 0.88


def test_silence_beside_a_wide_blank_fovea_is_no_gap():
    true = sheet()
    blind = (true.eccentricity > 1.2) & (true.eccentricity < 2.4)
    maps = true.measured(elevation=np.where(blind, np.nan, true.elevation))
    assert "gap-in-maps" in codes(label(true, maps, eccentricity_range_deg=(0.2, 8.5)))
    assert "gap-in-maps" not in codes(label(true, maps, eccentricity_range_deg=(1.3, 8.5)))


def test_a_slab_that_misses_the_dorsal_areas_is_not_taken_for_a_mirror_image():
    true = sheet(1, further_maps=True)
    missed = true.patch.mesh.vertices[:, 1] > 6
    result = label(true, true.measured(elevation=np.where(missed, np.nan, true.elevation)))
    assert set(result.labels) == {0, 1, 2, 4, 6}
    assert (result.labels == true.labels)[true.judged & ~missed & (true.labels > 0)].mean() > 0.9


@pytest.mark.parametrize("fault", ["V1 is silent", "two wedges start 90 degrees off"])
def test_another_map_is_not_named_v1(fault):
    true = sheet(1, further_maps=True)
    maps = true.measured()
    if fault == "V1 is silent":
        maps = replace(maps, weight=maps.weight * (true.labels != 1))
    else:
        maps = replace(maps, angle_deg=maps.angle_deg % 180 - 90)
    result = label(true, maps)
    assert not result.labels.any()
    assert codes(result) == ["no-areas"]


def test_a_small_hole_is_bridged_and_marked():
    true = sheet()
    hole = np.linalg.norm(true.patch.mesh.vertices - [25, 0], axis=1) < 3
    maps = true.measured()
    result = label(true, replace(maps, weight=maps.weight * ~hole))
    assert (result.labels[hole] == 1).all()
    assert result.inferred[hole].all()
    assert result.inferred[~hole & true.judged & (true.labels > 0)].mean() < 0.03


def test_a_faint_halo_beyond_the_response_is_not_labelled():
    true = sheet()
    maps = true.measured(blur_mm=0.5)
    beyond_mm = true.patch.mesh.vertices[:, 0] - 30
    weight = maps.weight * np.select([beyond_mm < 0, beyond_mm < 1.5], [1, 0.15], 0)
    result = label(true, replace(maps, weight=weight))
    assert result.labels[(true.labels == 1) & (beyond_mm > -5) & (beyond_mm < 0)].all()
    assert not result.labels[beyond_mm >= 0].any()


def test_cortex_that_defies_the_model_is_reported():
    true = sheet()
    odd = np.linalg.norm(true.patch.mesh.vertices - [28, -24], axis=1) < 7
    result = label(true, true.measured(elevation=np.where(odd, -60, true.elevation)))
    assert "abnormal-map" in codes(result)
    assert (result.inferred | (result.labels == 0))[odd].mean() > 0.5


@pytest.mark.parametrize(
    ("absent", "level"), [((6, 7), "note"), ((5, 7), "warning"), ((3, 5, 7), "warning")]
)
def test_areas_without_signal_are_left_out_whatever_the_prior(absent, level):
    true = sheet()
    maps = true.measured(elevation=np.where(np.isin(true.labels, absent), np.nan, true.elevation))
    result = label(true, maps, prior=true.labels)
    assert set(result.labels) == set(range(8)) - set(absent)
    assert [(f.code, f.level) for f in result.findings] == [("missing-areas", level)]


def test_a_misplaced_prior_does_not_override_clear_maps():
    true, plain = clean()
    guided = label(true, true.measured(), prior=np.roll(true.labels, 5))
    assert (guided.labels == plain.labels)[true.judged & (true.labels > 0)].mean() > 0.98


def test_a_prior_helps_where_the_signal_is_ambiguous():
    true = sheet(4, further_maps=True)
    maps = true.measured(20, 3.0)
    without, guided = (label(true, maps, prior=prior) for prior in (None, true.labels))
    assert true.dice(guided.labels)["V3"] > true.dice(without.labels)["V3"]
