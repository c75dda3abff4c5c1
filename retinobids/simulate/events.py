"""A stimulus as a list of events."""

import numpy as np

from retinobids.retinotopy.stimulus.blocks import Apertures, Ring, RunStimulus, Wedge

Event = tuple[float, float, str]


def events(stimulus: RunStimulus, stop_s: float) -> list[Event]:
    """Return onset, duration and kind of each sweep, and of each stretch of a movie not blank."""
    spans = [
        span
        for block in stimulus
        for span in (_stretches(block) if isinstance(block, Apertures) else _sweeps(block, stop_s))
    ]
    return sorted(
        (start_s, min(end_s, stop_s) - start_s, kind)
        for start_s, end_s, kind in spans
        if start_s < stop_s
    )


def _sweeps(block: Wedge | Ring, stop_s: float) -> list[Event]:
    kind = f"{type(block).__name__.lower()}_{block.direction}"
    starts_s = np.arange(block.onset_s, min(block.end_s, stop_s) - 1e-6, block.period_s)
    ends_s = np.minimum(starts_s + block.period_s - block.gap_s, block.end_s)
    return [(start, end, kind) for start, end in zip(starts_s, ends_s, strict=True)]


def _stretches(block: Apertures) -> list[Event]:
    changes = np.flatnonzero(np.diff(np.r_[False, block.frames.any(axis=(1, 2)), False]))
    times_s = block.onset_s + changes.reshape(-1, 2) * block.frame_s
    return [(start, end, "apertures") for start, end in times_s]
