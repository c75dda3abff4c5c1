"""The whole command on the phantom: a real head, whose simulator shares no code with ours."""

import runpy
import subprocess
import sys

import pytest

from retinobids import api
from tests.support.released import assert_keeps, output_names


@pytest.mark.slow
def test_a_distorted_phantom_with_one_wedge_is_mapped_without_a_warning(shared, tmp_path):
    protocol = "--wedges 1 --start-angle 250 --period 27.3 --cycles 6 --seed 50"
    distortion = "--fieldmap phasediff --phase-encoding j-"
    make = [sys.executable, shared / "phantom/make.py", tmp_path]
    subprocess.run([*make, *protocol.split(), *distortion.split()], check=True)
    api.run(tmp_path / "bids", tmp_path / "out")
    assert_keeps("distortion", output_names(tmp_path / "out"))

    score = runpy.run_path(str(shared / "phantom/score.py"))["score"]
    found = score(tmp_path / "truth.npz", tmp_path / "out")
    assert api.load_participant(tmp_path / "out", "01").quality["warnings"] == []
    assert found["angle_deg"] <= 3.5
    assert found["eccentricity_deg"] <= 0.2
    assert found["coverage"] >= 0.95
    for area, least in {"V1": 0.95, "V2": 0.9, "V3": 0.87, "hV4": 0.75, "V3A": 0.75}.items():
        assert found[f"dice_{area}"] >= least
