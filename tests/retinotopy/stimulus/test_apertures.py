from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from retinobids.retinotopy.haemodynamics import Hrf
from retinobids.retinotopy.stimulus.apertures import FieldGrid, render_apertures, stated_radii_deg
from retinobids.retinotopy.stimulus.blocks import Apertures, Ring, Wedge

GRID = FieldGrid.uniform(8, 80)
POINTS = np.ravel(GRID.points_deg()[0] + 1j * GRID.points_deg()[1])
WEDGE = Wedge(
    period_s=32, onset_s=8, cycles=2, direction="ccw", start_angle_deg=37, eccentricity_deg=(1, 8)
)
RING = Ring(period_s=32, onset_s=8, direction="expanding", eccentricity_deg=(0.5, 8), scale="log")


def frame(time_s, *blocks, grid=GRID):
    return render_apertures(blocks, grid, np.array([time_s]))[0].ravel()


@pytest.mark.parametrize(
    ("changes", "time_s", "angle_deg"),
    [
        ({}, 8, 37),
        ({}, 16, 127),
        ({"direction": "cw"}, 16, -53),
        ({"gap_s": 8}, 14, 127),
        ({"span_deg": 180}, 24, 127),
        ({"span_deg": 180}, 40, 37),
    ],
)
def test_a_wedge_is_centred_where_the_protocol_says(changes, time_s, angle_deg):
    lit = frame(time_s, replace(WEDGE, **changes))
    assert np.angle(lit @ POINTS, deg=True) == pytest.approx(angle_deg, abs=0.5)


@pytest.mark.parametrize("wedges", [1, 2, 3])
def test_wedges_cover_their_duty_of_the_annulus(wedges):
    lit = frame(11, replace(WEDGE, wedges=wedges))
    assert lit.sum() * 0.2**2 == pytest.approx(0.25 * np.pi * (64 - 1), rel=0.01)


@pytest.mark.parametrize("time_s", [7.9, 36, 72])
def test_the_screen_is_blank_before_in_the_gap_and_after(time_s):
    assert not frame(time_s, replace(WEDGE, gap_s=8)).any()


@pytest.mark.parametrize(
    ("changes", "radius_deg"),
    [({}, 1.0), ({"direction": "contracting"}, 4.0), ({"scale": "linear"}, 2.375)],
)
def test_a_ring_is_centred_where_the_protocol_says(changes, radius_deg):
    lit = frame(16, replace(RING, **changes))
    assert np.average(abs(POINTS), weights=lit / abs(POINTS)) == pytest.approx(radius_deg, rel=0.04)


def test_blocks_shown_together_are_united():
    together = frame(20, WEDGE, RING)
    assert np.array_equal(together, np.maximum(frame(20, WEDGE), frame(20, RING)))


@pytest.mark.parametrize("grid", [GRID, FieldGrid.foveated(8, 64)])
def test_a_wide_movie_keeps_its_place_and_area(grid):
    frames = np.zeros((2, 4, 8))
    frames[1, 0, 6] = 1
    movie = Apertures(frames=frames, width_deg=16, frame_s=1.5, onset_s=2)
    area = np.outer(-np.diff(grid.y_edges_deg), np.diff(grid.x_edges_deg)).ravel()
    lit = frame(3.5, movie, grid=grid) * area
    assert lit.sum() == pytest.approx(4, rel=1e-4)
    assert np.hstack(grid.points_deg()).T @ lit / 4 == pytest.approx([5, 3], abs=0.03)
    assert not frame(3.4, movie).any()
    assert not frame(5.0, movie).any()


def test_radii_come_from_the_blocks_that_state_them():
    bare = replace(WEDGE, eccentricity_deg=None)
    assert stated_radii_deg([(bare,)]) is None
    assert stated_radii_deg([(bare,), (RING,)]) == (0.5, 8)


def test_the_default_response_is_the_canonical_double_gamma():
    lags_s = np.arange(0, 30, 0.5)
    found = Hrf().convolution(np.array([-0.05, 0.05]), lags_s)[:, 0] / 0.1
    canonical = (stats.gamma.pdf(lags_s, 6) - stats.gamma.pdf(lags_s, 16) / 6) * 1.2
    assert found == pytest.approx(canonical, abs=1e-3)
