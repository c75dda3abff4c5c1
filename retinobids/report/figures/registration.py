"""The registration to fsaverage: the participant's folds under the outlines of the average's."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image

from retinobids.core.cortex import HEMI_NAMES, Hemi
from retinobids.report.drawing.figure import Plate, house_style, image_picture, pixels
from retinobids.report.drawing.flat_canvas import FlatCanvas
from retinobids.report.drawing.flat_maps import HemisphereView, map_axes
from retinobids.surface.registration.folds import Registration

SULCUS_COLOUR = "#E69F00"
METHODS = {"folds": "by its folds", "sphere.reg": "by its sphere.reg"}


def registration_plate(
    views: Sequence[HemisphereView], registrations: Mapping[Hemi, Registration]
) -> Plate:
    """Return each hemisphere's whole flat patch."""
    panels = [_panel(view, registrations[view.cortex.hemi]) for view in views]
    caption = (
        "Sulcal depth on the flat occipital patch, dark in the sulci. The orange lines enclose "
        "fsaverage's sulci, carried over by the registration, and should follow the large dark "
        "bands: the calcarine sulcus runs from the centre towards the other hemisphere. Small "
        "folds differ between people. If the lines cut across the large ones, do not use the "
        "prediction."
    )
    return Plate("Folds against fsaverage", caption, tuple(map(image_picture, panels)), wide=True)


@house_style
def _panel(view: HemisphereView, registration: Registration) -> Image.Image:
    canvas = FlatCanvas(view.cortex.midthickness, registration.patch)
    figure, axes = map_axes(f"Sulcal depth, {HEMI_NAMES[view.cortex.hemi]}")
    greys = 0.6 - 0.17 * np.clip(registration.depth, -2, 2)
    canvas.show(axes, np.repeat(greys[:, None], 3, axis=1))
    expected = canvas.image(registration.average_depth)
    axes.contour(
        np.ma.masked_where(expected == 0, expected),
        [0.25],
        extent=canvas.extent,
        origin="lower",
        colors=SULCUS_COLOUR,
        linewidths=1.2,
    )
    rating = registration.rating
    text = (
        f"Registered {METHODS[registration.method]}.\n"
        f"The depths correlate at {rating.value:.2f}; below {rating.limit:g} is poor."
    )
    figure.text(0.5, 0.08, text, ha="center", va="center")
    return pixels(figure)
