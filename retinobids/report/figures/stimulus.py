"""A run's stimulus as a sheet of frames, to hold against what the scanner showed."""

import io

import numpy as np

from retinobids.report.drawing.figure import house_style, new_figure, pixels
from retinobids.retinotopy.stimulus.apertures import (
    FieldGrid,
    end_s,
    render_apertures,
    stated_radii_deg,
)
from retinobids.retinotopy.stimulus.blocks import RunStimulus, sweeps_of

ROWS, COLUMNS, FRAME_PIXELS = 4, 8, 96


@house_style
def stimulus_sheet(name: str, stimulus: RunStimulus, duration_s: float) -> bytes:
    """Return a PNG of evenly spaced frames: of two cycles of one sweep, or else of the run."""
    start_s = min(block.onset_s for block in stimulus)
    span_s = min(end_s(stimulus), max(duration_s, start_s + 1)) - start_s
    if len(stimulus) == 1 and (sweeps := sweeps_of(stimulus)):
        span_s = min(span_s, 2 * sweeps[0].period_s)
    times_s = start_s + span_s * np.arange(ROWS * COLUMNS) / (ROWS * COLUMNS)
    stated_deg = stated_radii_deg([stimulus])
    radii_deg = stated_deg or (0.0, 1.0)
    grid = FieldGrid.uniform(radii_deg[1], FRAME_PIXELS)
    frames = render_apertures(stimulus, grid, times_s, wedge_radii_deg=radii_deg)
    figure = new_figure(COLUMNS, 1.2 * ROWS + 0.5, margins_in=(0.05, 0.05, 0.05, 0.65))
    for axes, frame, time_s in zip(
        figure.subplots(ROWS, COLUMNS).flat, frames, times_s, strict=True
    ):
        axes.imshow(frame, cmap="gray", vmin=0, vmax=1, extent=(-1, 1, -1, 1))
        axes.plot(0, 0, "r+")
        axes.set_title(f"{time_s:.1f} s", fontsize=8, fontweight="normal", pad=2)
        axes.set_axis_off()
    size = f" Each square is {2 * radii_deg[1]:.1f}° wide." if stated_deg else ""
    figure.suptitle(
        f"{name}\nThe stimulus, in white, as the participant saw it. Times count from the first "
        f"stored volume.{size}",
        fontsize=9,
    )
    stream = io.BytesIO()
    pixels(figure).save(stream, "PNG")
    return stream.getvalue()
