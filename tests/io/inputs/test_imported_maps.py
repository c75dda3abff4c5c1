import numpy as np
import pytest

from retinobids.core.errors import InputError, MissingInputError, UsageError
from retinobids.pipeline.participant.maps import import_maps
from retinobids.records.imported import MapSettings
from tests.support import small_datasets as small
from tests.support.small_datasets import stored_cortices

COUNT = 642
# One point in each hemisphere's upper and lower quadrant, 4 degrees from fixation.
OURS = {"L": [30, -60], "R": [150, -120]}
X = {"L": [12**0.5, 2], "R": [-(12**0.5), -2]}
UP = np.array([2, -(12**0.5)])
RADIANS = {hemi: np.radians(angles) for hemi, angles in OURS.items()}
BIDS = "sub-01/func/sub-01_hemi-{hemi}_space-fsnative_desc-{name}_statmap.func.gii"
FREESURFER = "sub-01/{prefix}.{name}.mgz"


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = small.small_dataset(tmp_path_factory.mktemp("maps") / "bids", runs=(), protocol=None)
    small.write_image(root / "sub-01/anat/sub-01_T1w.nii.gz", np.ones((2, 2, 2)))
    return root


def write_maps(folder, pattern, hemis="LR", fill=np.nan, **maps):
    """Write maps that cover only the first vertices."""
    for name, values in maps.items():
        for hemi in hemis:
            patch = np.array(values[hemi] if isinstance(values, dict) else values, float)
            path = folder / pattern.format(hemi=hemi, prefix=small.PREFIXES[hemi], name=name)
            small.write_values(path, np.r_[patch, np.full(COUNT - len(patch), fill)])


def load(dataset, folder, **options):
    plan = small.plan_of(dataset, maps_dir=folder, **options)
    cortices, findings = stored_cortices(plan)
    assert (plan.source, small.codes([*plan.findings, *findings], "warning")) == ("maps", [])
    found = import_maps(plan, cortices, MapSettings())
    return {hemi: maps.visual_field for hemi, maps in found.hemispheres.items()}, found.findings


@pytest.mark.parametrize(
    ("convention", "pattern", "maps"),
    [
        (None, BIDS, {"polarangle": OURS, "eccentricity": [4, 4]}),
        (None, BIDS, {"x": X, "y": UP}),
        ("neuropythy", BIDS, {"polarangle": {"L": [60, 150], "R": [-60, -150]}, "ecc": [4, 4]}),
        ("neuropythy", FREESURFER, {"prf_angle": [60, 150], "prf_eccen": [4, 4]}),
        ("neuropythy", FREESURFER, {"angle": {"L": [60, 150], "R": [300, 210]}, "ecc": [4, 4]}),
        ("prfpy", BIDS, {"polarangle": RADIANS, "eccentricity": [4, 4]}),
        ("pyprf", "sub-01_{prefix}_{name}.mgh", {"x_pos": X, "y_pos": UP}),
        ("mrVista", FREESURFER, {"x0": X, "y0": -UP}),
        (
            "mrvista",
            FREESURFER,
            {"angle": {h: -a % (2 * np.pi) for h, a in RADIANS.items()}, "eccen": [4, 4]},
        ),
        ("prfvista", FREESURFER, {"angle": RADIANS, "angle_adj": [0, 0], "eccen": [4, 4]}),
        ("samsrf", "{prefix}_pRF_{name}.gii", {"pol": OURS, "ecc": [4, 4]}),
    ],
)
@pytest.mark.parametrize("fill", [np.nan, 0])
def test_each_quadrant_arrives_in_our_convention(
    dataset, tmp_path, convention, pattern, maps, fill
):
    write_maps(tmp_path, pattern, fill=fill, **maps)
    found, findings = load(dataset, tmp_path, angle_convention=convention)
    for hemi, field_map in found.items():
        np.testing.assert_allclose(field_map.angle_deg[:2], OURS[hemi], atol=1e-3)
        np.testing.assert_allclose(field_map.eccentricity_deg[:2], 4, atol=1e-5)
        assert field_map.weight.tolist() == [1, 1] + [0] * (COUNT - 2)
        assert np.isnan(field_map.angle_deg[2:]).all()
    assert small.codes(findings, "warning") == []


@pytest.mark.parametrize(
    ("name", "values"), [("weight", [4, 0]), ("snr", [2, 0]), ("r2", [0.8, -1]), ("vexpl", [80, 0])]
)
def test_confidence_becomes_an_inverse_variance(dataset, tmp_path, name, values):
    write_maps(tmp_path, BIDS, polarangle=OURS, eccentricity=[4, 4], **{name: values})
    field_map = load(dataset, tmp_path)[0]["L"]
    np.testing.assert_allclose(field_map.weight[:2], [4, 0], rtol=1e-6)
    assert field_map.valid.sum() == 1


@pytest.mark.parametrize(("name", "values"), [("r2", [0.3, 0.1]), ("vexpl", [30, 10])])
def test_a_stated_threshold_and_radius_are_honoured(dataset, tmp_path, name, values):
    write_maps(tmp_path, BIDS, polarangle=OURS, eccentricity=[4, 4], **{name: values})
    plan = small.plan_of(dataset, maps_dir=tmp_path)
    cortices = stored_cortices(plan)[0]
    found = import_maps(plan, cortices, MapSettings(threshold=0.2, stimulus_radius_deg=8))
    assert np.flatnonzero(found.hemispheres["L"].visual_field.valid).tolist() == [0]
    assert found.eccentricity_range_deg == (0, 8)
    with pytest.raises(UsageError, match=r"Give 0\.2 for 20%"):
        import_maps(plan, cortices, MapSettings(threshold=20))


def test_one_hemisphere_is_enough_and_predictions_are_not_measurements(dataset, tmp_path):
    write_maps(tmp_path, BIDS, "L", polarangle=OURS, eccentricity=[4, 4])
    write_maps(tmp_path, BIDS.replace("_desc", "_atlas-a_desc"), polarangle=OURS, eccentricity=[9])
    found, findings = load(dataset, tmp_path)
    assert (found["L"].valid.sum(), found["R"].valid.sum()) == (2, 0)
    assert small.codes(findings) == ["hemisphere-without-maps"]


@pytest.mark.parametrize(
    ("convention", "pattern", "maps", "error", "said"),
    [
        (None, BIDS, {"polarangle": RADIANS, "ecc": [4, 4]}, InputError, "as radians do"),
        ("prfpy", BIDS, {"polarangle": OURS, "ecc": [4, 4]}, InputError, "as degrees do"),
        (None, BIDS, {"polarangle": OURS, "ecc": [300, 400]}, InputError, "degrees of visual"),
        (None, BIDS, {"polarangle": OURS, "ecc": [0, 0]}, InputError, "no vertex"),
        (None, BIDS, {"polarangle": OURS}, MissingInputError, "maps of angle only"),
        (None, BIDS, {"polrangle": OURS}, MissingInputError, "Did you mean"),
        (None, FREESURFER, {"angle": OURS, "ecc": [4, 4]}, UsageError, "is not guessed"),
        ("neuropithy", BIDS, {}, UsageError, "Did you mean 'neuropythy'"),
        ("samsrf", FREESURFER, {"a_pol": OURS, "b_pol": OURS, "ecc": [4]}, InputError, "several"),
    ],
)
def test_doubtful_maps_are_refused(dataset, tmp_path, convention, pattern, maps, error, said):
    write_maps(tmp_path, pattern, **maps)
    with pytest.raises(error, match=said):
        load(dataset, tmp_path, angle_convention=convention)


def test_maps_of_another_mesh_are_refused(dataset, tmp_path):
    for name in ("polarangle", "eccentricity"):
        small.write_values(tmp_path / BIDS.format(hemi="L", name=name), np.full(100, 20))
    with pytest.raises(InputError, match="100 values, but the surface has 642"):
        load(dataset, tmp_path)


def test_surfaces_and_maps_are_all_that_a_dataset_needs(tmp_path):
    root = tmp_path / "bids"
    small.write_json(root / "dataset_description.json", {"Name": "Maps", "BIDSVersion": "1.10.0"})
    subject = root / "derivatives/freesurfer/sub-01"
    small.write_freesurfer(subject, footer=False, keep_orig=False, sphere=False)
    write_maps(tmp_path / "maps", BIDS, polarangle=OURS, eccentricity=[4, 4])
    assert load(root, tmp_path / "maps", skip_bids_validation=False)[0]["R"].valid.sum() == 2
    (root / "sub-01/anat").mkdir(parents=True)
    (root / "sub-01/anat/sub-01_T1w.nii.gz").touch()
    plan = small.plan_of(root, maps_dir=tmp_path / "maps")
    assert (plan.t1w, small.codes(plan.findings, "note")) == (None, ["t1w-unusable"])
