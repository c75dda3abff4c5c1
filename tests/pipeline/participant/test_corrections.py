"""The user's own areas and the editor's file, through the command."""

import nibabel as nib
import numpy as np
import pytest

from retinobids import api
from retinobids.io.derivatives.measurements import read_area_rows
from retinobids.io.formats.labels import read_areas
from retinobids.io.formats.tables import read_table
from retinobids.io.formats.writers import write_labels
from tests.support.commands import command, published
from tests.support.corrections import as_runs, save_corrections

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("bare_report")]
AWKWARD = '=MT/../V5 "<b>é'


def stored(paths):
    return api.load_participant(paths.root, "01")


def test_own_areas_from_a_label_file_are_kept_measured_and_exported(copy):
    bids_dir, paths = copy
    before, right = stored(paths).areas("L"), stored(paths).areas("R", extended=True)
    (v3a,) = (row for row in read_area_rows(paths) if (row["hemi"], row["name"]) == ("L", "V3A"))
    renamed = {AWKWARD: 30, "lo1": 31, "V1": 1, "V2v": 2, "V2d": 3, "V3v": 4, "V3d": 5}
    labels = before.numbered(api.AREA_LABELS | {"V3A": 30, "hV4": 31})
    write_labels(paths.labels("L"), labels, "L", names=renamed)
    assert command(bids_dir, paths.root) == 0

    drawn = {AWKWARD: before.vertices["V3A"], "LO1": before.vertices["hV4"]}
    extended_annotation = paths.export("label", "L", "retinobids_extended.annot")
    for path in (*paths.editable("L"), paths.extended_labels("L"), extended_annotation):
        assert drawn.items() <= read_areas(path).vertices.items()
    label = paths.export("label", "L", "retinobids_MT-V5-b.label")
    assert nib.freesurfer.read_label(label).tolist() == drawn[AWKWARD]
    assert stored(paths).areas("R", extended=True) == right

    rows = {row["name"]: row for row in read_area_rows(paths) if row["hemi"] == "L"}
    for column in ("vertices", "surface_area_mm2", "pial_area_mm2", "snr", "split_half_angle_deg"):
        assert rows[AWKWARD][column] == pytest.approx(v3a[column], nan_ok=True)
    assert np.isnan(rows[AWKWARD]["magnification_3deg_mm_per_deg"])
    indices = [row["index"] for row in read_table(paths.anat("seg-visual_dseg.tsv"))]
    assert indices[7:] == ["9", "101"] == [str(rows[name]["index"]) for name in ("LO1", AWKWARD)]
    visual, extended = (
        np.asarray(nib.load(paths.anat(f"space-T1w_seg-{kind}_dseg.nii.gz")).dataobj)
        for kind in ("visual", "extended")
    )
    assert (visual == 101).sum() == (extended == 101).sum() > 0
    # The right LO1 is the automatic one, which seg-visual does not hold.
    assert 0 < (visual == 9).sum() < (extended == 9).sum()


def test_a_saved_file_becomes_part_of_the_results_until_another_is_saved(copy, tmp_path):
    bids_dir, paths = copy
    automatic = stored(paths).areas("L")
    drawn = dict(automatic.vertices)
    drawn["mine"] = drawn.pop("V3A")
    sides = {"L": {"Areas": as_runs(drawn)}, "R": {"Verdict": "rejected", "Comment": "a vein"}}
    path = save_corrections(paths, automatic.vertex_count, **sides)
    assert stored(paths).has_new_edits
    assert command(bids_dir, paths.root) == 0
    assert not stored(paths).has_new_edits

    path.unlink()
    (tmp_path / "other.yaml").write_text("areas: {method: fieldsign}")
    assert command(bids_dir, paths.root, "--config", tmp_path / "other.yaml") == 0
    quality = stored(paths).quality
    assert stored(paths).areas("L").vertices == drawn and quality["edited"] == ["L"]
    assert quality["review"] == {"R": {"verdict": "rejected", "comment": "a vein"}}
    assert "review-outdated" in [each["code"] for each in quality["findings"]]

    save_corrections(paths, automatic.vertex_count, " (1)")
    assert command(bids_dir, paths.root, "--config", tmp_path / "other.yaml") == 0
    assert (stored(paths).quality["edited"], stored(paths).quality["review"]) == ([], {})
    assert stored(paths).areas("L") == read_areas(paths.labels("L", "automatic"))


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_a_file_of_other_results_is_refused_and_nothing_changes(copy, capsys, flags):
    bids_dir, paths = copy
    save_corrections(paths, 1, L={"Results": "other"})
    before = published(paths.root)
    assert command(bids_dir, paths.root, *flags) == 65
    assert "sub-01_corrections.json: it was made on other results" in capsys.readouterr().err
    assert published(paths.root) == before


@pytest.mark.parametrize(("change", "status"), [({}, 0), ({"Mesh": "other"}, 65)])
def test_a_file_is_checked_against_results_that_are_made_afresh(copy, change, status):
    bids_dir, paths = copy
    count = stored(paths).areas("L").vertex_count
    save_corrections(paths, count, L={"Areas": {"mine": "5-7"}} | change)
    # The stored stages stay, which spares the time of making the same results again.
    for path in (
        paths.provenance,
        *paths.folder.rglob("*.label.gii"),
        *paths.folder.rglob("*.annot"),
    ):
        path.unlink()
    assert command(bids_dir, paths.root) == status
    assert status or stored(paths).areas("L").vertices == {"mine": [5, 6, 7]}
