"""The group report's curves and meridians, for everyone and by the columns of participants.tsv."""

from collections.abc import Sequence

import numpy as np

from retinobids.records.study import Study
from retinobids.report.drawing.colours import LINE_COLOURS
from retinobids.report.drawing.figure import STYLE, Plate, house_style, new_figure, plate
from retinobids.report.page import Cell, PageBlock, Table, number
from retinobids.report.publication.curves import draw_curves
from retinobids.retinotopy.measurements.curves import EVERYONE, MAGNIFICATION, SIZE, CurveRow
from retinobids.retinotopy.measurements.result import BOTH, POOLED, WHOLE_AREAS

# The stored table has every column, and `retinobids-figure` draws any of them.
MAX_COLUMNS_SHOWN = 3


def study_blocks(study: Study) -> list[PageBlock]:
    """Return the table of meridians, then the curves of everyone and of the first few columns."""
    divisions: dict[str, list[CurveRow]] = {}
    for row in study.curves:
        divisions.setdefault(row.group_by, []).append(row)
    legible = [
        rows for rows in divisions.values() if len({row.level for row in rows}) <= len(LINE_COLOURS)
    ]
    return [*_meridian_table(study), *map(_curve_plate, legible[: 1 + MAX_COLUMNS_SHOWN])]


@house_style
def _curve_plate(rows: Sequence[CurveRow]) -> Plate:
    group_by, figures = rows[0].group_by, []
    for measure in (MAGNIFICATION, SIZE):
        if chosen := [row for row in rows if row.measure == measure]:
            figures.append(new_figure(4.8 if group_by == EVERYONE else 9.6, 3))
            draw_curves(figures[-1], chosen, STYLE["font.size"])
    caption = (
        "Means over participants, each with both hemispheres together, and their 95% confidence "
        "intervals. A group of one has no interval."
    )
    title = "Mean curves" if group_by == EVERYONE else f"Curves by {group_by}"
    return plate(figures, title, caption, wide=True)


def _meridian_table(study: Study) -> list[Table]:
    rows = []
    for name in ("V1", *WHOLE_AREAS):
        wedges_mm2 = np.array(
            [
                (row.horizontal_25deg_mm2, row.lower_25deg_mm2, row.upper_25deg_mm2)
                for each in study.measurements.values()
                for row in each.summary
                if (row.session, row.hemi, row.name) == (POOLED, BOTH, name)
            ]
        ).reshape(-1, 3)
        horizontal, lower, upper = wedges_mm2[np.isfinite(wedges_mm2).all(axis=1)].T
        if len(upper):
            asymmetries = _asymmetry(horizontal, lower + upper), _asymmetry(lower, upper)
            cells = map(_mean_cell, (horizontal, lower, upper, *asymmetries))
            rows.append([Cell(name), number(len(upper)), *cells])
    headers = ["Area", "Participants", "Horizontal\nmm²", "Lower\nmm²", "Upper\nmm²"]
    headers += ["Horizontal over vertical\n%", "Lower over upper\n%"]
    caption = (
        "Cortex in the band within 25° of each meridian, in both hemispheres: means, with standard "
        "deviations. An asymmetry is the difference of two areas over their mean."
    )
    return [Table("Area about the meridians", caption, headers, rows)] if rows else []


def _asymmetry(first_mm2: np.ndarray, second_mm2: np.ndarray) -> np.ndarray:
    return 200 * (first_mm2 - second_mm2) / (first_mm2 + second_mm2)


def _mean_cell(values: np.ndarray) -> Cell:
    spread = f"± {values.std(ddof=1):,.0f}" if len(values) > 1 else None
    return Cell(f"{values.mean():z,.0f}", values.mean(), aside=spread)
