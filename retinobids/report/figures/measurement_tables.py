"""The measurements as tables for a page. Rows are mappings with the stored tables' columns."""

from collections.abc import Mapping, Sequence
from typing import Any

from retinobids.core.areas import BORDER_NAMES, area_colour
from retinobids.report.page import Cell, Table, number

Rows = Sequence[Mapping[str, Any]]
# The header, decimals and factor of each column that is shown.
AREA_COLUMNS = {
    "surface_area_mm2": ("Surface\nmm²", 0, 1),
    "band_area_mm2": ("In the band\nmm²", 0, 1),
    "magnification_3deg_mm_per_deg": ("M at 3°\nmm/deg", 2, 1),
    "magnification_scale_mm": ("A\nmm", 1, 1),
    "magnification_e2_deg": ("e₂\ndeg", 2, 1),
    "field_coverage": ("Field represented\n%", 0, 100),
    "ipsilateral_fraction": ("Ipsilateral\n%", 0, 100),
    "inferred_fraction": ("Inferred\n%", 0, 100),
    "snr": ("SNR", 1, 1),
    "delay_s": ("Delay\ns", 1, 1),
    "variance_explained": ("R²", 2, 1),
    "prf_size_slope": ("pRF slope\ndeg/deg", 2, 1),
}
RELIABILITY_COLUMNS = {
    "angle_deg": ("Angle\ndeg", 1),
    "eccentricity_deg": ("Ecc.\ndeg", 2),
    "dice": ("Dice\n", 2),
}
AREA_CAPTION = (
    "Areas are on the mid-thickness surface. The whole depends on how far the stimulus reached, so "
    "compare people within the band{band}. M is the fitted linear magnification A / (E + e₂). "
    "Field represented is the share of the area's quadrant or hemifield that has cortex; inferred "
    "is the share of its label that rests on the model and on no local signal."
)


def area_table(rows: Rows, *, folded: bool = False) -> Table:
    """Return a row for each area, led by the participant if the rows name one."""
    gathered = "participant_id" in rows[0]
    headers = ["Participant", "Area", "Side"] if gathered else ["Area", "Side"]
    headers += [header for header, _, _ in AREA_COLUMNS.values()]
    cells = [
        [
            *([Cell(row["participant_id"])] if gathered else []),
            _name(row, "not found" if not row.get("vertices") else None),
            Cell(row["hemi"]),
            *(number(row.get(key), *style) for key, (_, *style) in AREA_COLUMNS.items()),
        ]
        for row in rows
    ]
    caption = AREA_CAPTION.format(band=band_in_words(rows))
    title = "Every participant's areas" if gathered else "Measurements of each area"
    return Table(title, caption, headers, cells, True, folded).without_empty_columns()


def band_in_words(rows: Rows) -> str:
    """Return the rows' eccentricity band, to follow the word "band"."""
    bands = {(row["band_inner_deg"], row["band_outer_deg"]) for row in rows}
    if len(bands) > 1:
        return ", which here differs between participants"
    inner_deg, outer_deg = bands.pop()
    return f" of {inner_deg:g}° to {outer_deg:g}°"


def reliability_tables(comparison: str, rows: Rows, *, folded: bool = False) -> list[Table]:
    """Return the areas and the borders of one comparison, with the hemispheres side by side."""
    areas = _side_by_side(
        [row for row in rows if row["name"] not in BORDER_NAMES], RELIABILITY_COLUMNS
    )
    distance = {"distance_mm": ("Distance\nmm", 1)}
    borders = _side_by_side([row for row in rows if row["name"] in BORDER_NAMES], distance)
    area_caption = (
        "Median absolute differences over each area, and the overlap of the area as labelled from "
        "each part alone. Each part has less data than the whole, so the final maps are better "
        "than this; an error that both parts share does not show."
    )
    border_caption = "Mean distance on the flat map, where both parts gave the border."
    tables = [
        Table(f"{noun}s, {comparison}", caption, [noun, *headers], cells, folded=folded, wide=False)
        for noun, caption, (headers, cells) in (
            ("Area", area_caption, areas),
            ("Border", border_caption, borders),
        )
    ]
    return [table.without_empty_columns() for table in tables if table.rows]


def _side_by_side(
    rows: Rows, columns: Mapping[str, tuple[str, int]]
) -> tuple[list[str], list[list[Cell]]]:
    by_name: dict[str, dict[str, Mapping[str, Any]]] = {}
    for row in rows:
        by_name.setdefault(row["name"], {})[row["hemi"]] = row
    shown = [(key, hemi, *style) for key, style in columns.items() for hemi in "LR"]
    headers = [header.replace("\n", f" {hemi}\n") for _, hemi, header, _ in shown]
    cells = [
        [
            _name({"name": name, "edited": any(row["edited"] for row in sides.values())}),
            *(number(sides.get(hemi, {}).get(key), decimals) for key, hemi, _, decimals in shown),
        ]
        for name, sides in by_name.items()
    ]
    return headers, cells


def _name(row: Mapping[str, Any], mark: str | None = None) -> Cell:
    marks = ", ".join(filter(None, ["edited" if row["edited"] else None, mark]))
    colour = None if row["name"] in BORDER_NAMES else area_colour(row["name"])
    return Cell(row["name"], mark=marks, colour=colour)
