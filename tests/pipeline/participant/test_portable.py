"""Results in other spaces, for other viewers, and for other registration tools."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from retinobids import api

needs_workbench = pytest.mark.skipif(not shutil.which("wb_command"), reason="no wb_command")


def workbench(*words):
    done = subprocess.run(["wb_command", *map(str, words)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def values(path):
    image = nib.load(path)
    return image.agg_data() if path.suffix == ".gii" else np.asarray(image.dataobj)


def test_a_runs_reference_and_transform_put_it_on_the_t1w(study):
    stored = api.load_participant(study[1], "01")
    run = nib.load(study[0].bids_dir / "sub-01/func/sub-01_task-ringcon_bold.nii.gz")
    reference = nib.load(stored.paths.func("task-ringcon_desc-coreg_boldref.nii.gz"))
    assert reference.shape == run.shape[:3] and np.allclose(reference.affine, run.affine, atol=1e-4)
    assert np.corrcoef(reference.get_fdata().ravel(), run.dataobj[..., 20].ravel())[0, 1] > 0.99
    path = stored.paths.func("task-ringcon_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt")
    transform = nitransforms.linear.load(path, fmt="itk")

    # The mid-thickness surface lies in grey matter, which is of one brightness in the run.
    def spread(points_mm):
        at = apply_affine(np.linalg.inv(reference.affine), points_mm)
        return ndimage.map_coordinates(reference.get_fdata(), at.T, order=1).std()

    points_mm = stored.mesh("L").vertices[stored.labels("L") > 0]
    placed_mm = transform.map(points_mm)
    assert spread(placed_mm) < spread(points_mm) < spread((~transform).map(points_mm))
    of_all_runs = np.array(stored.quality["registration"][0]["t1w_to_epi_mm"])
    assert np.abs(placed_mm - apply_affine(of_all_runs, points_mm)).max() < 1


def test_the_snr_volume_holds_the_surfaces_values(study):
    stored = api.load_participant(study[1], "01")
    image, v1 = (
        nib.load(stored.paths.func("space-T1w_desc-snr_statmap.nii.gz")),
        stored.labels("R") == 1,
    )
    at = np.rint(apply_affine(np.linalg.inv(image.affine), stored.mesh("R").vertices[v1]))
    ratio = image.get_fdata()[tuple(at.astype(int).T)] / stored.vertex_map("R", "snr")[v1]
    assert np.nanmedian(np.abs(ratio - 1)) < 0.1


@needs_workbench
def test_workbench_opens_the_spec_file_and_keeps_our_names_and_palettes(copy, tmp_path):
    paths = copy[1]
    spec = paths.folder / "sub-01.wb.spec"
    workbench("-spec-file-relocate", spec, tmp_path / "moved.spec")
    listed = [
        tmp_path / each.text.strip()
        for each in ElementTree.parse(tmp_path / "moved.spec").iter("DataFile")
    ]
    assert all(path.is_file() for path in listed)
    for ending, said in {
        "hemi-R_inflated.surf.gii": r"CortexRight.*Correct: +true.*Primary\): +Inflated",
        "hemi-L_desc-occipital_flat.surf.gii": r"Primary\): +Flat",
        "hemi-L_curv.shape.gii": "Curvature",
        "hemi-L_space-fsnative_seg-extended_dseg.label.gii": "Structure: +CortexLeft.*LO1",
        "hemi-R_space-fsnative_desc-eccentricity_statmap.func.gii": "Map Name.*eccentricity",
        "space-T1w_desc-snr_statmap.nii.gz": "Type: +Volume",
    }.items():
        (path,) = (path for path in listed if path.name == f"sub-01_{ending}")
        assert re.search(said, workbench("-file-information", path), re.DOTALL)

    # Workbench writes a palette back as it understood it.
    workbench("-set-structure", angles := paths.vertex_map("R", "polarangle"), "CORTEX_RIGHT")
    palette = ElementTree.fromstring(nib.load(angles).darrays[0].meta["PaletteColorMapping"])
    assert palette.find("ThresholdType") is not None
    assert palette.findtext("PaletteName") == "spectral"
    assert list(map(float, palette.findtext("UserScaleValues").split())) == [-180, -90, 90, 180]

    workbench("-surface-curvature", paths.midthickness("L"), "-mean", tmp_path / "c.shape.gii")
    ours, theirs = values(paths.anat("hemi-L_curv.shape.gii")), values(tmp_path / "c.shape.gii")
    assert np.mean(np.sign(ours) == -np.sign(theirs)) > 0.7


def test_the_freeview_command_names_files_that_exist_from_any_folder(study, tmp_path):
    (fake := tmp_path / "freeview").write_text('#!/bin/sh\nprintf "%s\\n" "$PWD" "$@"\n')
    fake.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    script = study[1] / "sub-01/sub-01_freeview.sh"
    printed = subprocess.check_output(["sh", script], cwd=tmp_path, env=environment, text=True)
    folder, *words = printed.splitlines()
    for layer, upper_deg in zip((word for word in words if ":" in word), (45, 135), strict=True):
        surface, *options = layer.split(":")
        named = [option.split("=") for option in options]
        files = [surface, *(v for key, v in named if key in ("curvature", "overlay", "annot"))]
        assert [(Path(folder) / name).is_file() for name in files] == [True] * 5
        stops = np.array(dict(named)["overlay_custom"].split(","), float).reshape(-1, 4)
        red, _, blue = stops[stops[:, 0] == upper_deg][0, 1:]
        assert red > 2 * blue  # The upper field is warm in both hemispheres, as in the report.
