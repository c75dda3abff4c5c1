import nibabel as nib
import numpy as np
import pytest

from retinobids.core.errors import InputError
from retinobids.core.mesh import Mesh
from retinobids.io.derivatives.edits import find_edits
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.formats.checksums import folder_checksums
from retinobids.io.formats.labels import read_areas, read_labels
from retinobids.io.formats.writers import write_labels, write_surface

AUTOMATIC = np.array([0, 1, 1, 2, 7])


def save_annotation(path, keys, names):
    path.parent.mkdir(parents=True, exist_ok=True)
    table = np.array([[10 * k + 5, 20, 30, 0] for k in range(len(names))])
    nib.freesurfer.write_annot(path, np.array(keys), table, names)


@pytest.fixture
def paths(tmp_path):
    paths = ParticipantPaths(tmp_path, "01")
    for desc in (None, "automatic"):
        write_labels(paths.labels("L", desc), AUTOMATIC, "L")
    save_annotation(paths.annotation("L"), [0, 1, 1, 2, 3], ["unknown", "V1", "V2v", "V3A"])
    return paths


def test_areas_are_known_by_name_however_an_editor_numbers_them(paths):
    save_annotation(paths.annotation("L"), [-1, 2, 0, 1], ["HV4", "???", "v1", "unused"])
    assert read_labels(paths.annotation("L")).tolist() == [0, 1, 6, 0]


def test_any_other_name_is_an_area_of_the_users(paths):
    save_annotation(paths.annotation("L"), [0, 1, 2, 3, 1], ["V1", " MT/V5 ", "lo1", "MT/V5"])
    assert read_areas(paths.annotation("L")).vertices == {"V1": [0], "MT/V5": [1, 3, 4], "LO1": [2]}
    assert read_labels(paths.annotation("L")).tolist() == [1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("name", "fault"), [("x" * 61, "longer than 60"), ("a\x01", "character"), ("V1/V2v", "border")]
)
def test_a_name_that_cannot_be_used_is_refused(paths, name, fault):
    save_annotation(paths.annotation("L"), [0, 1], ["V1", name])
    with pytest.raises(InputError, match=fault):
        read_areas(paths.annotation("L"))


@pytest.mark.parametrize("size", [0, 30, 400])
def test_a_truncated_file_is_named(paths, size):
    for path in (paths.labels("L"), paths.annotation("L")):
        path.write_bytes(path.read_bytes()[: min(size, path.stat().st_size - 9)])
        with pytest.raises(InputError, match=path.name):
            read_labels(path)


def test_saving_without_a_change_is_no_edit(paths):
    assert find_edits(paths, {}) == {}


def test_the_newer_edit_wins_and_two_new_ones_are_refused(paths):
    write_labels(paths.labels("L"), np.array([0, 1, 1, 1, 1]), "L")
    written = folder_checksums(paths.folder)
    assert find_edits(paths, written)["L"].labels.tolist() == [0, 1, 1, 1, 1]
    save_annotation(paths.annotation("L"), [0, 0, 0, 0, 0], ["V1"])
    assert find_edits(paths, written)["L"].labels.tolist() == [1, 1, 1, 1, 1]
    with pytest.raises(InputError, match="differently"):
        find_edits(paths, {})


def test_deleting_the_edited_file_returns_to_the_automatic_labels(paths):
    save_annotation(paths.annotation("L"), [0, 0, 0, 0, 0], ["V1"])
    written = folder_checksums(paths.folder)
    paths.labels("L").unlink()
    assert find_edits(paths, written) == {}


@pytest.mark.parametrize("indices", [(0, 1, 5), (1, 2, 3), (7, 0, 2)])
def test_a_colour_table_may_have_gaps_and_start_anywhere(tmp_path, indices):
    def packed(*numbers):
        return np.array(numbers, ">i4").tobytes()

    def text(name):
        return packed(len(name) + 1) + name + b"\0"

    content = packed(4, 0, 30, 1, 20, 2, 10, 3, 0) + packed(1, -2, max(indices) + 1) + text(b"lut")
    content += packed(3)
    for index, name, red in zip(indices, (b"V1", b"V2v", b"V3A"), (10, 20, 30), strict=True):
        content += packed(index) + text(name) + packed(red, 0, 0, 0)
    (tmp_path / "lh.annot").write_bytes(content)
    assert read_labels(tmp_path / "lh.annot").tolist() == [7, 2, 1, 0]


def test_labels_from_another_mesh_of_as_many_vertices_are_refused(paths):
    points = np.random.default_rng(0).normal(size=(5, 3))
    write_surface(paths.midthickness("L"), Mesh(points, [[0, 1, 2], [2, 3, 4]]), "L")
    write_labels(paths.labels("L"), np.ones(5), "L")
    edit = find_edits(paths, {})["L"]
    edit.require_same_faces(Mesh(points + 1, [[0, 1, 2], [2, 3, 4]]))
    with pytest.raises(InputError, match="another surface"):
        edit.require_same_faces(Mesh(points, [[0, 1, 3], [2, 3, 4]]))
