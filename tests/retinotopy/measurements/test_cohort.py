from dataclasses import asdict

import numpy as np
import pytest

from retinobids.retinotopy.measurements.cohort import rank_cohort, standing_of
from retinobids.retinotopy.measurements.quality import EARLY_AREAS, GUIDES, MOTION
from retinobids.retinotopy.measurements.result import AreaRow

ACCEPTED = {"verdict": "accepted", "comment": ""}
REJECTED = {"verdict": "rejected", "comment": "A vein"}


def someone(label, *, size=1.0, snr=20.0, coverage=0.9, motion=0.1, codes=(), review=(), lost=""):
    rows = [
        AreaRow(
            hemi=hemi,
            name=name,
            vertices=0 if name == lost else 100,
            surface_area_mm2=500 * size,
            snr=snr,
            field_coverage=coverage,
        )
        for hemi in "LR"
        for name in EARLY_AREAS
    ]
    findings = [{"code": code, "level": "warning"} for code in codes]
    quality = {"findings": findings, MOTION: motion, "review": dict(review)}
    return standing_of(label, [asdict(row) for row in rows], quality)


def ordinary(count, **keywords):
    spreads = np.exp(np.random.default_rng(0).normal(0, [0.15, 0.15, 0.3], (count, 3)))
    return [
        someone(f"usual{k}", size=size, snr=20 * snr, motion=0.1 * motion, **keywords)
        for k, (size, snr, motion) in enumerate(spreads)
    ]


def test_only_the_bad_side_of_a_figure_is_an_outlier_but_both_sides_of_a_size():
    odd = {
        "small": {"size": 0.4},
        "large": {"size": 2.5},
        "blind": {"coverage": 0.0},
        "noisy": {"snr": 7},
        "moved": {"motion": 0.45},
        "superb": {"snr": 90, "motion": 0.001, "coverage": 1.0},
        "unknown": {"motion": None, "snr": np.nan},
    }
    ranked = rank_cohort([*ordinary(30), *(someone(label, **how) for label, how in odd.items())])
    sizes = {"size_left_mm2", "size_right_mm2"}
    assert {each.label: set(each.outliers) for each in ranked if each.is_doubtful} == {
        "small": sizes,
        "large": sizes,
        "blind": {"field_coverage"},
        "noisy": {"snr"},
        "moved": {MOTION},
    }
    assert all(each.is_doubtful for each in ranked[:5])


def test_faults_come_before_outliers_unless_most_share_them_and_the_accepted_come_last():
    shared = {"codes": ["simulated-template"]}
    cohort = [
        someone("accepted", codes=["heavy-motion"], motion=2, review=dict.fromkeys("LR", ACCEPTED)),
        *ordinary(9, **shared),
        someone("outlier", size=0.3, **shared),
        someone("warned", codes=["late"]),
        someone("incomplete", lost="V3d", **shared),
        someone("rejected", review={"L": ACCEPTED, "R": REJECTED}),
    ]
    ranked = rank_cohort(cohort)
    labels = [each.label for each in ranked]
    assert (labels[0], {*labels[1:3]}) == ("incomplete", {"warned", "rejected"})
    assert (labels[3], labels[-1], ranked[-1].is_doubtful) == ("outlier", "accepted", False)
    assert ranked[0].missing == ("left V3d", "right V3d")


def test_a_small_or_uniform_cohort_has_no_outliers_but_a_poor_figure_counts():
    few = rank_cohort([*ordinary(3), someone("moved", motion=0.8)])
    assert (few[0].label, few[0].poor, few[0].outliers) == ("moved", [MOTION], {})
    alike = rank_cohort([someone(str(k), size=1.1 if k == 0 else 1) for k in range(9)])
    assert not any(each.is_doubtful for each in alike)


@pytest.mark.parametrize(
    ("key", "values"), [("snr", (6, 5.9, 3, 2.9)), (MOTION, (0.2, 0.21, 0.5, 0.51))]
)
def test_the_ranges_are_those_that_the_page_states(key, values):
    assert [GUIDES[key].rate(value) for value in values] == ["good", "fair", "fair", "poor"]
