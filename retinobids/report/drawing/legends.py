"""The colour wheel and colour bars under a map."""

import numpy as np
from matplotlib.figure import Figure

from retinobids.core.cortex import Hemi
from retinobids.report.drawing.colours import INK, MUTED
from retinobids.report.drawing.scales import Scale

LEGEND_HEIGHT_IN = 0.8


def draw_legend(
    figure: Figure, scale: Scale, hemi: Hemi, sides: tuple[str, str] = ("left field", "right field")
) -> None:
    """Fill the bottom strip of `figure`, whose coordinates here are inches."""
    width_in, height_in = figure.get_size_inches()
    axes = figure.add_axes((0, 0, 1, LEGEND_HEIGHT_IN / height_in))
    axes.set_axis_off()
    middle = width_in / 2
    if scale.kind == "angle":
        axes.imshow(wheel(scale, hemi), extent=(middle - 0.34, middle + 0.34, 0.05, 0.73))
        for side, text, align in ((-1, sides[0], "right"), (1, sides[1], "left")):
            contralateral = (side > 0) == (hemi == "L")
            colour = INK if contralateral else MUTED
            axes.text(middle + side * 0.42, 0.39, text, ha=align, va="center", color=colour)
        for height_in, text in ((0.72, "90°"), (0.06, "-90°")):
            axes.text(middle + 0.22, height_in, text, size=7, va="center", color=MUTED)
    else:
        left, length = 0.5, width_in - 1.0
        bar = scale.colormap(np.linspace(0, 1, 252))[None]
        axes.imshow(bar, extent=(left, left + length, 0.5, 0.65), interpolation="nearest")
        for value, text in scale.ticks:
            place = float(scale.position(np.array(value)))
            inwards = len(text) > 8 and place in (0, 1)
            align = ("right" if place else "left") if inwards else "center"
            axes.text(left + length * place, 0.44, text, ha=align, va="top")
    axes.set(xlim=(0, width_in), ylim=(0, LEGEND_HEIGHT_IN))


def wheel(scale: Scale, hemi: Hemi, side_pixels: int = 102) -> np.ndarray:
    """Return the visual field as an RGBA disc, top row first, in a hemisphere's angle colours."""
    steps = np.linspace(-1, 1, side_pixels)
    x, y = np.meshgrid(steps, -steps)
    rgba = scale.rgba(np.degrees(np.arctan2(y, x)), hemi)
    rgba[..., 3] = np.clip((1 - np.hypot(x, y)) * side_pixels / 2, 0, 1)
    return rgba
