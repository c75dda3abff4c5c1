"""A template on its flat patch: the aggregate, the warp, the template, and where it errs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from retinobids.atlas.template.result import TemplateSummary
from retinobids.core.mesh import Mesh
from retinobids.report.drawing import scales
from retinobids.report.drawing.colours import MUTED
from retinobids.report.drawing.figure import Plate, house_style, plate
from retinobids.report.drawing.flat_canvas import MeshRaster
from retinobids.report.drawing.flat_maps import draw_outlines, map_axes, write_area_names
from retinobids.report.drawing.legends import draw_legend
from retinobids.report.figures.border_atlas import blended_areas

SPACE_NAMES = {"L": "left", "R": "right, mirrored", "sym": "both hemispheres"}
MARGIN_RAD = 0.1
GRID_STEP_RAD = 0.06
BACKGROUND = 0.9
ASPECT = 0.7


class TemplateView:
    """A template's patch as pixels, before and after registration, cropped around its areas."""

    def __init__(self, template: TemplateSummary) -> None:
        self.template, self.name = template, SPACE_NAMES[template.space]
        self.inside = template.fitted.labels > 0
        shown = self.inside if self.inside.any() else slice(None)
        points = np.vstack([template.patch.vertices[shown], template.registered[shown]])
        low, high = points.min(axis=0) - MARGIN_RAD, points.max(axis=0) + MARGIN_RAD
        extent = (low[0], high[0], low[1], high[1])
        self.before = MeshRaster(template.patch, extent)
        self.after = MeshRaster(Mesh(template.registered, template.patch.faces), extent)

    def panel(
        self, title: str, values: np.ndarray, scale: scales.Scale, *, warped: bool = False
    ) -> Figure:
        """Return (p,) `values` under the outlines of the template's areas."""
        raster = self.after if warped else self.before
        figure, axes = map_axes(f"{title}, {self.name}", ASPECT)
        rgba = scale.rgba(values)
        raster.show(axes, np.where(rgba[:, 3:] > 0, rgba[:, :3], BACKGROUND))
        self.outline(axes, raster)
        draw_legend(figure, scale, "L", sides=("ipsilateral", "contralateral"))
        return figure

    def outline(self, axes: Axes, raster: MeshRaster) -> None:
        """Draw and name the template's areas."""
        draw_outlines(axes, raster, self.template.fitted.labels)
        write_area_names(axes, raster, self.template.fitted.labels)


@house_style
def template_plates(views: Sequence[TemplateView]) -> list[Plate]:
    """Return the aggregate, the warp and the template, with angle above eccentricity."""
    outer_deg = max(view.template.eccentricity_range_deg[1] for view in views)
    eccentricity = scales.eccentricity_scale(outer_deg)
    aggregate, fitted, warp = [], [], []
    for title, field, scale in (
        ("Polar angle", "elevation_deg", scales.ANGLE_SCALE),
        ("Eccentricity", "eccentricity_deg", eccentricity),
    ):
        for view in views:
            aggregate.append(view.panel(title, getattr(view.template.aggregate, field), scale))
            values = np.where(view.inside, getattr(view.template.fitted, field), np.nan)
            fitted.append(view.panel(title, values, scale))
    for view in views:
        angle = view.template.aggregate.elevation_deg
        warp.append(view.panel("Registered", angle, scales.ANGLE_SCALE, warped=True))
        _draw_grid(warp[-1].axes[0], view)
    return [
        plate(
            aggregate,
            "Aggregate",
            "The cohort's weighted mean on the flattened sphere, with V1 running to the right and "
            "dorsal up, under the template's borders. The stripes of angle should be distinct. If "
            "they are washed out, the spherical registrations or the participants' maps disagree.",
            raster=True,
        ),
        plate(
            warp,
            "Warp",
            "The aggregate after its registration to the model, under a grid that was square "
            "before. Reversals of angle should now lie on the borders. Pinched or crossing grid "
            "lines mean that the warp is following noise.",
            raster=True,
            wide=True,
        ),
        plate(
            fitted,
            "Template",
            "The model, carried back through the warp. Its stripes should match the aggregate's. "
            f"The colours are the aggregate's too, so they stop changing at {outer_deg:.3g}° of "
            "eccentricity, beyond which it is an extrapolation.",
            raster=True,
        ),
    ]


@house_style
def error_map_plates(views: Sequence[TemplateView]) -> list[Plate]:
    """Return the median leave-one-out error at each vertex, if there was a validation."""
    figures = []
    for title, field in (
        ("Angle error", "error_angle_deg"),
        ("Eccentricity error", "error_eccentricity_deg"),
    ):
        maps = [(view, getattr(view.template, field)) for view in views]
        known = [(view, values) for view, values in maps if values is not None]
        scale = scales.magnitude_scale(title, "°", (values for _, values in known))
        figures += [view.panel(title, values, scale) for view, values in known]
    caption = (
        "Median absolute error over the participants who were left out. Benson et al. (2014) found "
        "angle worst near the fovea and at V3's dorsal border, and eccentricity at the stimulus's "
        "rim. Large errors along one border mean that it varies between people, or is misplaced."
    )
    return [plate(figures, "Errors on the map", caption, raster=True)] if figures else []


@house_style
def label_probability_plates(views: Sequence[TemplateView]) -> list[Plate]:
    """Return how often each area lies at each vertex, if the participants had labels."""
    figures = []
    for view in views:
        if view.template.probabilities:
            figure, axes = map_axes(f"Areas, {view.name}", ASPECT)
            colours = blended_areas(view.template.probabilities, view.inside.shape)
            view.before.show(axes, colours * (1 - (1 - BACKGROUND) * colours.min(1, keepdims=True)))
            view.outline(axes, view.before)
            draw_legend(figure, scales.AREA_SCALE, "L")
            figures.append(figure)
    caption = (
        "Colours mix in proportion to the share of participants with that label, under the "
        "template's borders. Labels end where the stimulus did. Muddy colours mark where anatomy "
        "predicts the area poorly."
    )
    title = "Area probabilities on the sphere"
    return [plate(figures, title, caption, raster=True, wide=True)] if figures else []


def _draw_grid(axes: Axes, view: TemplateView) -> None:
    on_mesh = view.after.image(np.ones(len(view.inside))) > 0.5
    for coordinate in view.template.patch.vertices.T:
        image = np.where(on_mesh, view.after.image(coordinate), np.nan)
        levels = np.arange(coordinate.min(), coordinate.max(), GRID_STEP_RAD)
        _contour(axes, view.after, image, levels.tolist(), MUTED, 0.35)


def _contour(
    axes: Axes,
    raster: MeshRaster,
    image: np.ndarray,
    levels: list[float],
    colour: str,
    width: float,
) -> None:
    axes.contour(
        image,
        levels,
        extent=raster.extent,
        origin="lower",
        colors=colour,
        linewidths=width,
        linestyles="solid",
    )
