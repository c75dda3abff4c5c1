"""The numbers that studies compare, also for whole areas and for both hemispheres together."""

from collections.abc import Sequence
from math import nan

import numpy as np

from retinobids.core.cortex import HEMIS
from retinobids.retinotopy.measurements.result import (
    BOTH,
    POOLED,
    WHOLE_AREAS,
    AreaRow,
    MeridianRow,
    SummaryRow,
)

SUMMARY_HALF_WIDTH_DEG = 25
_SUMMED = ("surface_area_mm2", "white_area_mm2", "pial_area_mm2", "band_area_mm2")
# The parts represent equal shares of the visual field, so each has the same say.
_AVERAGED = ("field_coverage", "prf_size_intercept_deg", "prf_size_slope")
_BY_AREA = ("mapped_fraction", "inferred_fraction")


def summarise(
    areas: Sequence[AreaRow], meridians: Sequence[MeridianRow] = (), session: str = POOLED
) -> tuple[SummaryRow, ...]:
    """Return a row for each area and whole area, in each hemisphere and in both.

    A whole that lacks one of its parts has no values: half of it would pass for a small one.
    """
    rows = {(row.hemi, row.name): row for row in areas}
    wedges_mm2 = {
        (row.hemi, row.name, row.meridian): row.surface_area_mm2
        for row in meridians
        if row.half_width_deg == SUMMARY_HALF_WIDTH_DEG
    }
    summary = []
    names = dict.fromkeys(["V1", *WHOLE_AREAS, *(row.name for row in areas)] if areas else [])
    for name in names:
        for title, hemis in {BOTH: HEMIS, "L": ("L",), "R": ("R",)}.items():
            # The user may have drawn an area under a whole one's name.
            parts = [
                rows.get((hemi, part)) or AreaRow(hemi=hemi, name=part, vertices=0)
                for hemi in hemis
                for part in ((name,) if (hemi, name) in rows else WHOLE_AREAS.get(name, (name,)))
            ]
            upper, lower, horizontal = (
                sum(wedges_mm2.get((hemi, name, meridian), nan) for hemi in hemis)
                for meridian in ("upper", "lower", "horizontal")
            )
            summary.append(
                SummaryRow(
                    session=session,
                    hemi=title,
                    name=name,
                    edited=any(row.edited for row in areas if row.hemi in hemis),
                    band_inner_deg=areas[0].band_inner_deg,
                    band_outer_deg=areas[0].band_outer_deg,
                    upper_25deg_mm2=upper,
                    lower_25deg_mm2=lower,
                    horizontal_25deg_mm2=horizontal,
                    **_joined(parts),
                )
            )
    return tuple(summary)


def _joined(parts: Sequence[AreaRow]) -> dict[str, float]:
    def values(column: str) -> np.ndarray:
        return np.array([getattr(part, column) for part in parts])

    shares = values("surface_area_mm2") / (values("surface_area_mm2").sum() or nan)
    magnification = "magnification_3deg_mm_per_deg"
    return {
        **{column: values(column).sum() for column in _SUMMED},
        **{column: values(column).mean() for column in _AVERAGED},
        **{column: values(column) @ shares for column in _BY_AREA},
        # It is the square, cortex over visual field, that adds up.
        magnification: np.sqrt(np.mean(values(magnification) ** 2)),
    }
