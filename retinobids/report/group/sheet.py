"""The contact sheet: everyone's flat maps and what speaks against them, the doubtful first."""

from retinobids.core.cortex import HEMI_NAMES
from retinobids.records.group import GroupResult
from retinobids.report.drawing import scales
from retinobids.report.drawing.figure import (
    Picture,
    data_uri,
    house_style,
    image_picture,
    new_figure,
    pixels,
)
from retinobids.report.drawing.legends import LEGEND_HEIGHT_IN, draw_legend
from retinobids.report.page import Card, Sheet, number
from retinobids.retinotopy.measurements.cohort import MIN_COHORT, Standing
from retinobids.retinotopy.measurements.quality import MOTION

# The name, unit, decimals and factor of each measure, here and in the table of quality.
MEASURE_STYLES = {
    "size_left_mm2": ("V1-V3, left", "mm²", 0, 1),
    "size_right_mm2": ("V1-V3, right", "mm²", 0, 1),
    "field_coverage": ("Field represented", "%", 0, 100),
    "snr": ("SNR", "", 1, 1),
    "variance_explained": ("R²", "", 2, 1),
    "split_half_angle_deg": ("Split-half angle", "deg", 1, 1),
    "split_half_dice": ("Split-half Dice", "", 2, 1),
    MOTION: ("Motion", "mm", 2, 1),
}
CAPTION = (
    "Each card has the left and the right hemisphere, with dorsal up and a bar of 10 mm, and opens "
    "that participant's report. Stripes of polar angle should reverse on the lines. Rejections, "
    "warnings and missing areas come first, then poor figures and outliers; whoever was accepted "
    "on both sides comes last."
)


def sheet_scales(outer_deg: float) -> dict[str, scales.Scale]:
    """Return the maps of the sheet, on scales that everyone shares."""
    return {"angle": scales.ANGLE_SCALE, "eccentricity": scales.eccentricity_scale(outer_deg)}


def contact_sheet(group: GroupResult) -> Sheet:
    """Return a card for each participant, in the order of their standing."""
    legends = {
        key: (scale.title, _legend(scale))
        for key, scale in sheet_scales(group.thumbnails.outer_deg).items()
    }
    few = f" Outliers need {MIN_COHORT} participants." if len(group.standings) < MIN_COHORT else ""
    return Sheet(CAPTION + few, legends, [_card(group, each) for each in group.standings])


def _card(group: GroupResult, standing: Standing) -> Card:
    files = group.thumbnails.files.get(standing.label, {})
    tags = [
        (
            "good" if said["verdict"] == "accepted" else "poor",
            ": ".join(filter(None, [f"{HEMI_NAMES[hemi]} {said['verdict']}", said["comment"]])),
        )
        for hemi, said in sorted(standing.review.items())
        if said["verdict"]
    ]
    tags += [("poor", code) for code in standing.warnings]
    if standing.missing:
        tags.append(("poor", f"not found: {', '.join(standing.missing)}"))
    for key in dict.fromkeys([*standing.outliers, *standing.poor]):
        tags.append(("fair", _unusual(standing, key)))
    if standing.odd_borders:
        tags.append(("fair", "borders far from the others'"))
    if standing.edited:
        tags.append(("plain", "edited"))
    if problem := group.thumbnails.problems.get(standing.label):
        tags.append(("plain", f"No picture. {problem}"))
    pictures = {
        HEMI_NAMES[hemi]: {key: data_uri(content, "image/webp") for key, content in maps.items()}
        for hemi, maps in files.items()
    }
    name = f"sub-{standing.label}"
    return Card(name, f"{name}.html", standing.is_doubtful, pictures, tags)


def _unusual(standing: Standing, key: str) -> str:
    name, unit, decimals, factor = MEASURE_STYLES[key]
    own = f"{name} {number(standing.figures[key], decimals, factor).text} {unit}".strip()
    if key not in standing.outliers:
        return f"{own} (poor)"
    return f"{own} (median {number(standing.outliers[key], decimals, factor).text})"


@house_style
def _legend(scale: scales.Scale) -> Picture:
    figure = new_figure(3.2, LEGEND_HEIGHT_IN, margins_in=(0, 0, 0, 0))
    draw_legend(figure, scale, "L", sides=("ipsilateral", "contralateral"))
    return image_picture(pixels(figure))
