"""A wrong description never passes in silence."""

from dataclasses import replace

import numpy as np
import pytest

from retinobids.io.inputs.bundled import read_cortex_model
from retinobids.retinotopy.checks.orientation import measure_orientation, orientation_findings
from retinobids.retinotopy.stimulus.blocks import Ring, Wedge
from retinobids.simulate.design import wedges_and_rings
from tests.support.mapped import analyse, found, warnings
from tests.support.simulated import person

OPPOSITE = {"cw": "ccw", "ccw": "cw", "expanding": "contracting", "contracting": "expanding"}
USUAL = wedges_and_rings()


def retold(kind=(Wedge, Ring), reverse=False, **fields):
    def describe(block):
        direction = OPPOSITE[block.direction] if reverse else block.direction
        return (
            replace(block, **{"direction": direction, **fields})
            if isinstance(block, kind)
            else block
        )

    return describe


@pytest.mark.parametrize(
    ("describe", "code", "words"),
    [
        (retold(Wedge, reverse=True), "mirrored-angles", "direction"),
        (retold(Ring, reverse=True), "reversed-eccentricity", "direction"),
        (retold(Wedge, start_angle_deg=0), "angle-offset", "start_angle_deg"),
        (retold(Wedge, wedges=1), "angle-offset", "wedges"),
        (retold(Wedge, direction="ccw"), "runs-disagree", "direction"),
        (retold(onset_s=0), "implausible-delay", "onset_s"),
        (retold(onset_s=3), "implausible-delay", "+5 s"),
        (retold(Ring, onset_s=24), "eccentricity-seam", "onset_s"),
        (retold(period_s=30), "wrong-period", "not at the stated 30 s"),
        (retold(period_s=64, cycles=3), "wrong-period", "not a whole turn"),
        (retold(period_s=16, cycles=12), "wrong-period", "period_s"),
    ],
)
def test_the_warning_names_the_key(describe, code, words):
    assert words in warnings(analyse(USUAL, describe))[code]


def test_two_runs_in_one_direction_cannot_pose_as_a_pair():
    shown = USUAL | {"wedgecw": (replace(USUAL["wedgeccw"][0], duty=0.2501),)}
    estimate = analyse(shown, lambda b: replace(b, direction="cw") if b.duty == 0.2501 else b)
    assert "wrong-direction" in warnings(estimate)


def test_a_mirrored_display_is_recognised_as_one():
    estimate = analyse(wedges_and_rings(wedges=1), retold(Wedge, reverse=True))
    assert "Left and right are exchanged" in warnings(estimate)["mirrored-angles"]


@pytest.mark.parametrize("wedges", [1, 2])
@pytest.mark.parametrize("error_deg", [-45, 30])
def test_an_offset_is_estimated_and_not_applied(wedges, error_deg):
    shown = wedges_and_rings(wedges=wedges)
    estimate = analyse(shown, retold(Wedge, start_angle_deg=90 + error_deg))
    assert estimate.metrics["orientation"]["offset_deg"] == pytest.approx(error_deg, abs=8)
    turn_deg = found(estimate, "angle_deg") - found(analyse(shown), "angle_deg")
    assert np.nanmedian((turn_deg + 90) % 180 - 90) == pytest.approx(error_deg, abs=1)


def test_pure_noise_gives_no_maps_and_says_so():
    estimate = analyse(USUAL, signal_percent=0)
    assert set(warnings(estimate)) == {"no-signal"}
    assert np.isnan(found(estimate, "angle_deg")).all()


def test_ipsilateral_responses_are_reported():
    fields = {}
    for hemi, true in person().truth.items():
        angle_deg = true.field_map.angle_deg.copy()
        angle_deg[true.labels == 5] = 180 if hemi == "L" else 0
        fields[hemi] = replace(true.field_map, angle_deg=angle_deg)
    measured = measure_orientation(person().cortices, fields, read_cortex_model())
    (finding,) = orientation_findings(measured, {})
    assert (finding.code, finding.level) == ("ipsilateral-responses", "note")
