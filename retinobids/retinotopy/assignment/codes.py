"""How a sweep turns a position in the visual field into a phase.

Blocks that share a code can be summed as complex numbers, whatever their direction or period.
"""

from dataclasses import dataclass, replace

import numpy as np

from retinobids.retinotopy.stimulus.blocks import Ring, Wedge


@dataclass(frozen=True)
class Code:
    """A path that is covered, anticlockwise or outwards, in `share` of a cycle."""

    path: Wedge | Ring
    share: float

    @property
    def is_angle(self) -> bool:
        """Whether it encodes polar angle, and not eccentricity."""
        return isinstance(self.path, Wedge)

    @property
    def name(self) -> str:
        """The stimulus, as the protocol calls it."""
        return "wedge" if self.is_angle else "ring"

    @property
    def is_circular(self) -> bool:
        """Whether the path's end meets its start, so that the phase has no seam."""
        return isinstance(self.path, Wedge) and self.path.span_deg is None and self.share == 1


def code_of(block: Wedge | Ring) -> Code:
    """Return the block's code."""
    share = round(block.moving_share, 6)
    if isinstance(block, Ring):
        ring = replace(block, direction="expanding", period_s=1, onset_s=0, cycles=None)
        return Code(replace(ring, gap_s=0, duty=Ring.duty), share)
    closed = block.span_deg is None or np.isclose(block.span_deg * block.wedges, 360)
    first_deg = block.start_angle_deg - (block.travel_deg if block.sense < 0 else 0)
    wedge = Wedge(
        period_s=1,
        onset_s=0,
        direction="ccw",
        wedges=block.wedges,
        span_deg=None if closed else block.span_deg,
        start_angle_deg=0 if closed and share == 1 else round(first_deg % (360 / block.wedges), 6),
    )
    return Code(wedge, share)


def in_code(block: Wedge | Ring, values: np.ndarray) -> np.ndarray:
    """Return a block's amplitudes with the phase of its code, plus `sense` times the delay's."""
    code = code_of(block)
    turned = values if block.sense > 0 else np.conj(values)
    if isinstance(block, Wedge) and code.is_circular:
        cycles = block.start_angle_deg / block.travel_deg
    else:
        cycles = 0 if block.sense > 0 else code.share
    return turned * np.complex64(np.exp(2j * np.pi * cycles))
