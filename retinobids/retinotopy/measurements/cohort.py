"""How each participant's quality stands against the cohort's, and whom to look at first."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from retinobids.core.areas import AREA_LABELS
from retinobids.core.cortex import HEMI_NAMES, HEMIS, Hemi
from retinobids.retinotopy.measurements.quality import EARLY_AREAS, GUIDES, MOTION, quality_figures

# The limit of Iglewicz and Hoaglin (1993) for a z score from the median absolute deviation.
OUTLIER_Z = 3.5
MAD_TO_SD = 1.4826
# Fewer values give no usable spread.
MIN_COHORT = 5


@dataclass(frozen=True)
class Measure:
    """A figure that is compared.

    Attributes
    ----------
    worse
        The sign of a bad deviation, or 0 if both are.
    least_factor
        Nobody within this factor of the median is an outlier, however closely the others agree.
        It is a round guess at how far sound people differ.
    """

    description: str
    worse: int
    least_factor: float
    units: str | None = None


MEASURES = {
    "size_left_mm2": Measure("Surface area of V1 to V3 on the left", 0, 1.5, "mm^2"),
    "size_right_mm2": Measure("Surface area of V1 to V3 on the right", 0, 1.5, "mm^2"),
    "field_coverage": Measure("Share of the visual field represented, mean of V1 to V3", -1, 1.15),
    "snr": Measure("Signal-to-noise ratio, mean of V1 to V3", -1, 1.5),
    "variance_explained": Measure("R squared of the pRF fits, mean of V1 to V3", -1, 1.5),
    "split_half_angle_deg": Measure("Difference between halves, mean of V1 to V3", 1, 1.5, "deg"),
    "split_half_dice": Measure("Dice overlap of the halves' labels, mean of V1 to V3", -1, 1.15),
    MOTION: Measure("Mean framewise displacement", 1, 2, "mm"),
}


@dataclass(frozen=True, kw_only=True)
class Standing:
    """What speaks for and against one participant's results.

    Attributes
    ----------
    figures
        Each of `MEASURES`; NaN where it is unknown.
    warnings, missing
        The codes of their warnings, and the parts of V1 to V3 that were not found.
    review
        A reviewer's ``verdict`` and ``comment``, by hemisphere.
    outliers
        The cohort's median, for each measure in which they are an outlier.
    odd_borders
        Whether a border atlas found their borders far from the others'.
    """

    label: str
    figures: Mapping[str, float]
    areas_found: int | None = None
    warnings: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    edited: bool = False
    review: Mapping[Hemi, Mapping[str, str]] = field(default_factory=dict)
    outliers: Mapping[str, float] = field(default_factory=dict)
    odd_borders: bool = False

    @property
    def poor(self) -> list[str]:
        """The measures that are poor whatever the cohort."""
        known = (key for key in GUIDES if np.isfinite(self.figures[key]))
        return [key for key in known if GUIDES[key].rate(self.figures[key]) == "poor"]

    @property
    def faults(self) -> set[str]:
        """What was found wrong, as against merely unusual."""
        rejected = (hemi for hemi, said in self.review.items() if said["verdict"] == "rejected")
        return {*self.warnings, *self.missing, *rejected}

    @property
    def is_accepted(self) -> bool:
        """Whether a reviewer accepted both hemispheres."""
        return all(self.review.get(hemi, {}).get("verdict") == "accepted" for hemi in HEMIS)

    @property
    def is_doubtful(self) -> bool:
        """Whether anything speaks against them that no reviewer has overruled."""
        doubts = self.faults or self.poor or self.outliers or self.odd_borders
        return bool(doubts) and not self.is_accepted


def standing_of(
    label: str,
    areas: Sequence[Mapping[str, Any]],
    quality: Mapping[str, Any],
    *,
    odd_borders: bool = False,
) -> Standing:
    """Return what a participant's table of areas and quality file say, before any comparison."""
    found = [row for row in areas if row["vertices"] and row["name"] in AREA_LABELS]
    early = [row for row in areas if row["name"] in EARLY_AREAS]
    sizes = {
        f"size_{side}_mm2": sum(
            row["surface_area_mm2"] for row in early if row["hemi"] == hemi and row["vertices"]
        )
        or np.nan
        for hemi, side in HEMI_NAMES.items()
    }
    codes = (each["code"] for each in quality.get("findings", ()) if each["level"] == "warning")
    return Standing(
        label=label,
        figures=sizes | quality_figures(areas, quality),
        areas_found=len(found) if areas else None,
        warnings=tuple(dict.fromkeys(codes)),
        missing=tuple(
            f"{HEMI_NAMES[row['hemi']]} {row['name']}" for row in early if not row["vertices"]
        ),
        edited=any(row["edited"] for row in areas),
        review=quality.get("review", {}),
        odd_borders=odd_borders,
    )


def rank_cohort(cohort: Sequence[Standing]) -> tuple[Standing, ...]:
    """Return everyone with their outliers marked, the most doubtful first.

    Faults outrank unusual figures, unless most people share them. The accepted come last.
    """
    scored = {key: _z_scores([each.figures[key] for each in cohort], key) for key in MEASURES}
    shared = Counter(fault for each in cohort for fault in each.faults)
    ranked = []
    for row, each in enumerate(cohort):
        outliers = {key: median for key, (z, median) in scored.items() if z[row] > OUTLIER_Z}
        order = (
            not each.is_accepted,
            sum(shared[fault] <= len(cohort) / 2 for fault in each.faults),
            len({*outliers, *each.poor}) + each.odd_borders + len(each.faults),
            max(z[row] for z, _ in scored.values()),
        )
        ranked.append((order, replace(each, outliers=outliers)))
    return tuple(each for _, each in sorted(ranked, key=lambda pair: pair[0], reverse=True))


def _z_scores(figures: Sequence[float], key: str) -> tuple[np.ndarray, float]:
    """Return how far each figure lies on the worse side of the median, and that median."""
    values = np.array(figures, float)
    known = np.isfinite(values)
    if known.sum() < MIN_COHORT:
        return np.zeros(len(values)), np.nan
    # People differ by factors, and motion and errors have a long upper tail.
    logarithms = np.log(np.maximum(values, np.finfo(float).tiny))
    deviations = logarithms - np.median(logarithms[known])
    least = np.log(MEASURES[key].least_factor) / OUTLIER_Z
    spread = max(MAD_TO_SD * float(np.median(np.abs(deviations[known]))), least)
    worse = MEASURES[key].worse * deviations if MEASURES[key].worse else np.abs(deviations)
    return np.where(known, worse / spread, 0), float(np.median(values[known]))
