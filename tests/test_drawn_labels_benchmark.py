import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import Delaunay

from benchmarks.drawn_labels import compare, score
from retinobids.core.areas import early_area
from retinobids.core.errors import InputError
from retinobids.core.mesh import Mesh
from retinobids.io.derivatives.stored import load_participant
from tests.support.stored_cohort import store_participant


def test_a_border_that_is_two_mm_off_is_measured_and_the_outer_limit_is_not():
    x, y = np.mgrid[:30, :12].reshape(2, -1).astype(float)
    mesh = Mesh(np.c_[x, y, 0 * x], Delaunay(np.c_[x + 0.1 * y, y]).simplices)
    drawn, found = np.select([x < 10, x < 20], [1, 2]), np.where(x < 12, 1, 2)
    assert compare(mesh, found, drawn, 1) == pytest.approx((20 / 22, 2), abs=0.01)
    assert compare(mesh, found, drawn, 2) == pytest.approx((16 / 18, 2), abs=0.01)
    assert compare(mesh, 0 * found, drawn, 1) == pytest.approx((0, np.nan), nan_ok=True)


def test_our_own_labels_score_perfectly_and_a_missing_or_foreign_file_is_refused(tmp_path):
    store_participant(tmp_path, "01", seed=0, halves=False)
    pattern, areas = str(tmp_path / "{label}-{hemi}.mgz"), ["V1", "V2", "V3", "hV4"]
    with pytest.raises(InputError, match=r"01-lh\.mgz"):
        list(score(tmp_path, pattern, areas))
    for hemi in "LR":
        drawn = early_area(load_participant(tmp_path, "01").labels(hemi)).astype("f4")
        nib.save(nib.MGHImage(drawn[:, None, None], None), tmp_path / f"01-{hemi.lower()}h.mgz")
    assert [row[2:] for row in score(tmp_path, pattern, areas)] == 2 * [
        (name, 1, 0) for name in areas[:3]
    ]
    with pytest.raises(InputError, match="other values than 0 to 2"):
        list(score(tmp_path, pattern, areas[:2]))
