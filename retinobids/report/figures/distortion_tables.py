"""Tables of what distortion correction changed."""

from collections.abc import Mapping

from retinobids.core.areas import AREA_COLOURS
from retinobids.report.page import Cell, Table, number
from retinobids.retinotopy.distortion.summary import Summary

# The header, decimals and factor of each figure.
_FIGURES = {
    "responsive_voxels": ("Voxels", 0, 1),
    "mean_euclidean_mm": ("Through space\nmm", 1, 1),
    "mean_geodesic_mm": ("Along cortex\nmm", 1, 1),
    "cross_bank_share": ("Cross-bank\n%", 0, 100),
    "ratio_2_or_more_share": ("R≥2\n%", 0, 100),
    "changed_area_share": ("Left their area\n%", 0, 100),
    "mean_border_shift_mm": ("Borders\nmm", 1, 1),
    "mean_angle_phase_before_deg": ("Angle phase\n° before", 0, 1),
    "mean_angle_phase_after_deg": ("Angle phase\n° after", 0, 1),
    "mean_eccentricity_phase_before_deg": ("Eccentricity phase\n° before", 0, 1),
    "mean_eccentricity_phase_after_deg": ("Eccentricity phase\n° after", 0, 1),
}


def figure_table(summaries: Mapping[str, Summary]) -> Table:
    """Return a row of headline figures for each name."""
    figures = {name: summary.figures() for name, summary in summaries.items()}
    rows = [
        [Cell(name), *(number(values[key], *style) for key, (_, *style) in _FIGURES.items())]
        for name, values in figures.items()
    ]
    caption = (
        "Means over the responsive voxels, between their nearest vertices with and without "
        "correction. R is the distance along the cortex over that through space, and cross-bank "
        "means R above cross_bank_ratio (1.3 by default). Phases are the absolute differences of "
        "voxels with R ≥ 2 from their neighbours."
    )
    headers = ["Participant", *(header for header, _, _ in _FIGURES.values())]
    table = Table("What correction changed", caption, headers, rows, sortable=len(rows) > 1)
    return table.without_empty_columns()


def detail_tables(summary: Summary) -> list[Table]:
    """Return the voxels of each area (the paper's Tables 1 and 2), and each border's shift."""
    areas = Table(
        "Assignment to areas",
        "Responsive voxels that are in the area either way, only without correction, and only "
        "with it.",
        ["Area", "Side", "Unaffected", "No longer assigned", "Newly assigned"],
        [
            [Cell(area, colour=AREA_COLOURS[area]), Cell(hemi), *map(number, counts)]
            for hemi, area, *counts in summary.area_rows()
        ],
        wide=False,
    )
    borders = Table(
        "Shift of borders",
        "From each corrected border to the uncorrected one, along the cortex and through space. "
        "A row without values is a border that was not found without correction.",
        ["Border", "Side", "Mean\nmm", "Most\nmm", "Through space\nmm"],
        [
            [
                Cell(each.border),
                Cell(each.hemi),
                *(number(mm, 1) for mm in (each.mean_mm, each.max_mm, each.euclidean_mm)),
            ]
            for each in summary.borders
        ],
        wide=False,
    )
    return [table for table in (areas, borders) if table.rows]
