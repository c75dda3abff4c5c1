"""The template's leave-one-out errors and its fit, beside the figures of Benson et al. (2014)."""

from collections.abc import Sequence

from retinobids.atlas.template.result import ErrorCurve, ErrorRow, TemplateSummary
from retinobids.report.drawing.colours import LINE_COLOURS, MUTED
from retinobids.report.drawing.figure import Plate, house_style, new_figure, plate
from retinobids.report.figures.template import SPACE_NAMES
from retinobids.report.page import Cell, Table, number

MEASURES = {"polar_angle": ("Polar angle", 1), "eccentricity": ("Eccentricity", 2)}
COLUMNS = ("absolute", "signed", "aggregate", "unregistered", "split_half")
# The paper's Table 1, in the order of COLUMNS: 19 participants, 1.25 to 8.75 degrees.
PAPER_DEG = {
    ("polar_angle", "V1"): (10.48, 2.01, 21.24, 33.20, 13.78),
    ("polar_angle", "V2"): (11.12, -3.17, 16.15, 37.52, 7.13),
    ("polar_angle", "V3"): (11.73, 3.35, 20.51, 37.34, 9.86),
    ("polar_angle", "All"): (10.94, 0.58, 16.48, 37.28, 7.50),
    ("eccentricity", "V1"): (0.41, 0.26, 0.61, 6.20, 0.68),
    ("eccentricity", "V2"): (0.34, -0.06, 0.96, 10.38, 0.50),
    ("eccentricity", "V3"): (0.33, 0.10, 1.08, 3.07, 0.63),
    ("eccentricity", "All"): (0.37, 0.15, 0.96, 5.94, 0.50),
}


def error_table(errors: Sequence[ErrorRow]) -> Table:
    """Return the paper's Table 1 for this cohort, with the paper's values in brackets."""
    rows = []
    for row in errors:
        title, decimals = MEASURES[row.measure]
        cells = [Cell(title), Cell(row.area)]
        for column, paper in zip(COLUMNS, PAPER_DEG[row.measure, row.area], strict=True):
            own = number(getattr(row, column), decimals)
            cells.append(Cell(own.text, own.value, aside=f"({paper:.{decimals}f})"))
        rows.append([*cells, number(row.vertices)])
    headers = [column.capitalize().replace("_", "-") + "\ndeg (paper)" for column in COLUMNS]
    caption = (
        "Median errors in predicting each participant from the others. Aggregate is the error of "
        "the others' plain mean, unregistered that of the model without the warp, and split-half "
        "the difference between two halves of a participant's own data. In brackets is Table 1 of "
        "Benson et al. (2014): 19 participants between 1.25° and 8.75°. The template should beat "
        "the unregistered model clearly; eccentricity errors grow with the stimulus's radius."
    )
    return Table("Leave-one-out errors", caption, ["Map", "Area", *headers, "Vertices"], rows)


@house_style
def error_curve_plate(curves: Sequence[ErrorCurve]) -> Plate:
    """Return the errors against the predicted angle and eccentricity."""
    figures = []
    for curve in curves:
        figure = new_figure(4.8, 2.7, margins_in=(0.65, 0.5, 0.15, 0.15))
        axes = figure.add_subplot()
        low, median, high = curve.quartiles_deg
        axes.fill_between(curve.centres_deg, low, high, color=LINE_COLOURS[0], alpha=0.18, lw=0)
        axes.plot(curve.centres_deg, median, "o-", ms=3)
        axes.axhline(PAPER_DEG[curve.measure, "All"][0], color=MUTED, ls="--", lw=0.9)
        axes.set(ylabel=f"{MEASURES[curve.measure][0].lower()} error, deg", ylim=(0, None))
        if curve.against == "polar_angle":
            axes.set(xlabel="predicted angle above the horizontal, deg", xticks=range(-90, 91, 45))
        else:
            axes.set(xlabel="predicted eccentricity, deg")
        figures.append(figure)
    caption = (
        "Median absolute error with its quartiles; the dashed line is the paper's overall median. "
        "A rise at one end of eccentricity is the edge of the stimulus; a peak at one angle "
        "is a border that the template misplaces."
    )
    return plate(figures, "Errors across the visual field", caption, wide=True)


def fit_table(templates: Sequence[TemplateSummary]) -> Table:
    """Return how closely each template follows its aggregate."""
    rows = [
        [
            Cell(SPACE_NAMES[each.space].removesuffix(", mirrored")),
            number(len(each.participants)),
            number(each.residual_angle_deg, 1),
            number(each.residual_eccentricity_deg, 2),
            number(each.residual_vertices),
            Cell(f"{each.stiffness:.3g}", each.stiffness),
            number(each.folded_triangles),
        ]
        for each in templates
    ]
    headers = ["Template", "Participants", "Angle residual\ndeg", "Eccentricity residual\ndeg"]
    headers += ["Vertices", "Model stiffness", "Folded triangles"]
    caption = (
        "Median absolute difference between aggregate and template in V1 to V3. It shows the fit, "
        "not how well a new person is predicted. Where triangles fold, the template is ambiguous."
    )
    return Table("Fit to the aggregate", caption, headers, rows)
