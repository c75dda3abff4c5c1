"""Whole runs of a small simulated study, to which distortion and a field map are added."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from retinobids.cli.main import main
from retinobids.io.derivatives.distortion import read_distortion
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.pipeline.demo import score_participant
from tests.support.scanner import centres_mm, encoded, field_hz, imaged_points
from tests.support.simulated import tiny_dataset


def distort(subject):
    """Warp each run along i, and write the field beside an undistorted magnitude image."""
    for path in sorted(subject.glob("func/*_bold.nii*")):
        image, sidecar = nib.load(path), path.with_name(path.name.split(".")[0] + ".json")
        data, shape = image.get_fdata(dtype=np.float32), image.shape[:3]
        points_mm, gain = imaged_points(None, "i", shape, image.affine)
        at = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(image.affine), points_mm), -1, 0)
        warped = [ndimage.map_coordinates(volume.T, at, order=1) * gain for volume in data.T]
        nib.Nifti1Image(np.stack(warped, 3), image.affine, image.header).to_filename(path)
        own = json.loads(sidecar.read_text()) if sidecar.exists() else {}
        sidecar.write_text(json.dumps(own | encoded("i")))
    (subject / "fmap").mkdir()
    images = {"fieldmap": field_hz(centres_mm(shape, image.affine)), "magnitude": data.mean(axis=3)}
    for suffix, values in images.items():
        stored = nib.Nifti1Image(values.astype(np.float32), image.affine)
        stored.to_filename(subject / "fmap" / f"sub-01_{suffix}.nii.gz")
    (subject / "fmap/sub-01_fieldmap.json").write_text('{"Units": "Hz"}')


@pytest.mark.slow
def test_correction_improves_the_maps_and_is_assessed(tmp_path):
    dataset, errors = tiny_dataset(tmp_path / "study"), {}
    distort(dataset.bids_dir / "sub-01")
    for name, flags in (("corrected", []), ("ignored", ["--ignore", "fieldmaps"])):
        folders = [str(dataset.bids_dir), str(tmp_path / name)]
        assert main([*folders, "participant", "--skip-bids-validation", *flags]) == 0
        errors[name] = score_participant(dataset, tmp_path / name, "01").angle_error_deg
    assert errors["corrected"] < 0.8 * errors["ignored"]

    assert not list((tmp_path / "ignored").rglob("*distortion*"))
    paths = ParticipantPaths(tmp_path / "corrected", "01")
    figures = read_distortion(paths).figures()
    assert 0.5 < figures["mean_euclidean_mm"] < 6
    assert 0.2 < figures["mean_border_shift_mm"] < 6
    assert "Borders before and after" in paths.report.read_text(encoding="utf-8")
