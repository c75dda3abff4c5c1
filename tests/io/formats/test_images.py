import gzip

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from retinobids.core.errors import InputError, MissingInputError
from retinobids.io.formats.images import read_header, read_volume
from retinobids.io.formats.surfaces import read_surface, read_vertex_data
from tests.support import small_datasets as small


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("dtype", ["u1", ">i2", "f8"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_values_are_nibabels(tmp_path, name, dtype, kind):
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    nib.save(kind(small.noise(), small.BOLD_AFFINE, header, dtype=dtype), tmp_path / name)
    image = read_volume(tmp_path / name)
    assert image.data.dtype == np.float32
    np.testing.assert_allclose(image.data, nib.load(tmp_path / name).get_fdata(), rtol=1e-6)
    np.testing.assert_allclose(image.affine, small.BOLD_AFFINE)


def test_gzip_in_several_members_is_whole(tmp_path):
    content = small.write_image(tmp_path / "a.nii", small.noise()).read_bytes()
    (tmp_path / "b.nii.gz").write_bytes(gzip.compress(content[:900]) + gzip.compress(content[900:]))
    np.testing.assert_array_equal(read_volume(tmp_path / "b.nii.gz").data, small.noise())


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    small.write_freesurfer(folder, footer=False)
    return [
        (read_header, small.write_image(folder / "a.nii", small.noise())),
        (read_header, small.write_image(folder / "a.nii.gz", small.noise())),
        (read_surface, folder / "surf/lh.white"),
        (read_surface, small.write_gifti_surface(folder / "a.surf.gii", small.unit_sphere()[0])),
        (read_vertex_data, small.write_values(folder / "a.func.gii", small.noise((50, 3)))),
        (read_vertex_data, small.write_values(folder / "a.mgz", small.noise((500, 3)))),
    ]


@given(share=st.floats(0, 0.97))
def test_a_truncated_file_is_named_wherever_it_ends(whole_files, share):
    for read, path in whole_files:
        cut, content = path.with_name(f"cut-{path.name}"), path.read_bytes()
        cut.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=r"cut-.*(truncated|empty)"):
            read(cut)


def test_a_changed_byte_fails_the_checksum(tmp_path):
    path = small.write_image(tmp_path / "a.nii", small.noise((16, 16, 8, 40)))
    packed = bytearray(gzip.compress(path.read_bytes(), compresslevel=0))
    packed[len(packed) // 2] ^= 1
    (tmp_path / "b.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match="CRC"):
        read_volume(tmp_path / "b.nii.gz")


def test_files_that_were_not_fetched_say_how_to_fetch_them(tmp_path):
    small.make_unfetched(tmp_path / "link.nii.gz")
    (tmp_path / "unlocked.nii.gz").write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    (tmp_path / "lfs.nii.gz").write_text("version https://git-lfs.github.com/spec/v1\n")
    for name, said in (("link", "datalad get"), ("unlocked", "datalad get"), ("lfs", "git lfs")):
        with pytest.raises(MissingInputError, match=said):
            read_header(tmp_path / f"{name}.nii.gz")


@pytest.mark.parametrize(
    ("shape", "said"),
    [
        ((900, 900, 900), "voxels in a volume"),
        ((2, 2, 2, 30_000), "volumes"),
        ((200,) * 3 + (900,), "values"),
    ],
)
def test_an_image_past_the_limits_is_refused_from_its_header(tmp_path, shape, said):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(InputError, match=f"{said}, and the limit is"):
        read_volume(tmp_path / "a.nii")


def test_a_mesh_past_the_limit_is_refused_from_its_header(tmp_path):
    (tmp_path / "lh.white").write_bytes(b"\xff\xff\xfe\n\n" + np.array([10**9, 1], ">i4").tobytes())
    (tmp_path / "a.gii").write_text('<GIFTI><DataArray Dim0="1000000000" Dim1="3"/></GIFTI>')
    for name in ("lh.white", "a.gii"):
        with pytest.raises(InputError, match="1,000,000,000 vertices"):
            read_surface(tmp_path / name)


def test_the_sform_wins_a_disagreement_with_a_warning(tmp_path):
    image = nib.Nifti1Image(small.noise(), small.BOLD_AFFINE)
    image.set_qform(small.BOLD_AFFINE, 1, update_affine=False)
    nib.save(image, tmp_path / "same.nii")
    assert read_header(tmp_path / "same.nii").findings == ()
    image.set_qform(np.diag([-1, 1, 1, 1]) @ small.BOLD_AFFINE, 1, update_affine=False)
    nib.save(image, tmp_path / "a.nii")
    header = read_header(tmp_path / "a.nii")
    np.testing.assert_allclose(header.affine, small.BOLD_AFFINE)
    assert small.codes(header.findings, "warning") == ["qform-sform-disagree"]
    assert "100.0 mm, and one mirrors the other" in header.findings[0].message


def test_an_image_without_orientation_is_refused(tmp_path):
    nib.save(nib.Nifti1Image(small.noise(), None), tmp_path / "a.nii")
    with pytest.raises(InputError, match="left cannot be told from right"):
        read_header(tmp_path / "a.nii")
